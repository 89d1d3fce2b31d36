"""The CQ method of Byrne, in its simultaneous multiple-set form (Brooke et al., 12)."""

import torch

from torchsfp.basics.inputs import number
from torchsfp.linalg.norms import largest_eigenvalue
from torchsfp.linalg.vectors import ratio
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.base import Solver, State
from torchsfp.solvers.descent import backtrack
from torchsfp.solvers.models.base import Model


class CQ(Solver):
    """`x ← P_domain(x − γ Σ w Aᵀ(Ax − P(Ax)))`, with `γ = relaxation / ‖Σ w AᵀA‖`.

    `step` sets γ itself. With a nonlinear map the norm is that of the current Jacobian, and a
    step that would raise the proximity is shortened.
    """

    def __init__(self, relaxation: float = 1.0, *, step: float | None = None) -> None:
        self.relaxation = number(relaxation, "CQ: relaxation", 0, 2)
        self.step_size = None if step is None else number(step, "CQ: step", 0)

    def init(self, point: Evaluation) -> State:
        point.problem.require_euclidean(self)
        return State(point)

    def step(self, state: State) -> State:
        point = state.point
        if point.problem.is_linear:
            step = self.step_size or point.problem.remember(self, lambda: self._fixed_step(point))
            moved = point.at(torch.add(point.x, point.gradient, alpha=-step))
            return State(moved, logs={"step_size": step})
        steps = torch.full_like(point.proximity, self.step_size or self.relaxation)
        if self.step_size is None:
            steps = ratio(steps, largest_eigenvalue(Model(point).times, point.x))
        moved, share = backtrack(point, point.gradient * -steps.unsqueeze(-1))
        return State(moved, logs={"step_size": steps * share})

    def _fixed_step(self, point: Evaluation) -> float:
        one_item = point.x if point.x.ndim == 1 else point.x[0]
        size = float(largest_eigenvalue(Model(point).times, one_item.double()))
        return self.relaxation / size if size > 0 else 0.0
