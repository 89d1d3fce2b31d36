"""Nesterov's momentum for a projection method, with restarts."""

from dataclasses import replace

import torch

from torchsfp.linalg.vectors import add_scaled, dot
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.base import State, Wrapper


class Momentum(Wrapper):
    """Takes the step of `solver` from `x + k/(k + 3) · v`, where `v` is the last move.

    `k` counts the moves since a step last opposed its move. Projections creep along the narrow
    valleys between almost parallel sets, and this gathers speed there. It has no proof of
    convergence, and over-relaxed steps make it swing, so `solver` should not be relaxed.

    Args:
        solver: A projection method, such as `StringAveraging()`.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> rows = torch.tensor([[1.0, 1.0], [1.0, -1.0]]).to_sparse()
        >>> problem = sfp.Problem(sfp.Constraint(sfp.Box(1.0, 2.0), rows))
        >>> sfp.solve(problem, [0.0, 0.0], sfp.Momentum(sfp.StringAveraging())).status
        <Status.FEASIBLE: 'feasible'>
    """

    def init(self, point: Evaluation) -> State:
        return self.solver.init(point)

    def step(self, state: State) -> State:
        # The memory extends that of `solver`, so that a run which began without it can go on.
        point, memory = state.point, dict(state.memory)
        velocity = memory.pop("velocity", torch.zeros_like(point.x))
        streak = memory.pop("streak", point.x.new_zeros(point.x.shape[:-1]))
        ahead = point.at(add_scaled(point.x, streak / (streak + 3), velocity))
        inner = self.solver.step(replace(state, point=ahead, memory=memory))
        velocity = inner.point.x - point.x
        streak = (streak + 1) * (dot(inner.point.x - ahead.x, velocity) >= 0)
        return replace(inner, memory={**inner.memory, "velocity": velocity, "streak": streak})
