"""Quasi-Newton acceleration of a fixed-point iteration (Zhou, Alexander and Lange, 2011)."""

import torch

from torchsfp.basics.inputs import whole_number
from torchsfp.linalg.vectors import norm, ratio, times
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.base import Solver, State, Wrapper


class Accelerated(Wrapper):
    """Takes two steps `ψ` of `solver`, then a Newton step on `x = ψ(x)` from the last `secants`.

    That point is kept only if its proximity is no higher than that of `ψ(ψ(x))` (Xu et al.,
    Proposition 3). So over a solver that descends, the proximity never rises.

    Args:
        solver: The solver whose steps are accelerated.
        secants: How many of the latest pairs of steps model `ψ`. Default: 2.

    Examples:
        >>> import torchsfp as sfp
        >>> problem = sfp.Problem([sfp.Constraint(sfp.Ball()), sfp.Constraint(sfp.Box(0.5))])
        >>> sfp.solve(problem, [2.0, 0.0], sfp.Accelerated(sfp.MM())).status
        <Status.FEASIBLE: 'feasible'>
    """

    def __init__(self, solver: Solver, secants: int = 2) -> None:
        super().__init__(solver)
        self.secants = whole_number(secants, "Accelerated: secants", least=1)

    @property
    def lowers_objectives(self) -> bool:  # type: ignore[override]
        return self.solver.lowers_objectives

    def init(self, point: Evaluation) -> State:
        inner = self.solver.init(point)
        pairs = point.x.new_zeros(*point.x.shape[:-1], 0, 2, point.x.shape[-1])
        return State(inner.point, {"inner": inner, "pairs": pairs}, inner.logs, inner.busy)

    def step(self, state: State) -> State:
        once = self.solver.step(state.memory["inner"].at(state.point))
        twice = self.solver.step(once)
        first, second = once.point.x - state.point.x, twice.point.x - once.point.x
        # Secants of unit length keep the small system well scaled as the steps shrink.
        latest = ratio(torch.stack([first, second], -2), norm(first)[..., None, None])
        pairs = torch.cat([state.memory["pairs"], latest.unsqueeze(-3)], -3)
        pairs = pairs[..., -min(self.secants, first.shape[-1]) :, :, :]
        before, after = pairs.unbind(-2)
        system = (before @ (before - after).mT).nan_to_num(0.0, 0.0, 0.0)
        weights = times(torch.linalg.pinv(system), times(before, first))
        guess = once.point.x + times(after.mT, weights)
        leap = twice.point.at(guess.where(guess.isfinite(), twice.point.x))
        accepted = leap.proximity <= twice.point.proximity
        logs = {**twice.logs, "accelerated": accepted}
        memory = {"inner": twice, "pairs": pairs}
        return State(leap.where(accepted, twice.point), memory, logs, twice.busy, twice.stuck)
