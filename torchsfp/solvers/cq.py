"""The CQ method of Byrne, in its simultaneous multiple-set form (Brooke et al., 12)."""

import torch
from torch import Tensor

from torchsfp.basics.inputs import number, one_of
from torchsfp.linalg.norms import largest_eigenvalue
from torchsfp.linalg.vectors import dot, ratio, total
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.base import Solver, State
from torchsfp.solvers.descent import backtrack
from torchsfp.solvers.models.base import Model


class CQ(Solver):
    """Byrne's CQ method: a gradient step on the proximity, and a projection on to the domain.

    `x ← P_domain(x − γ Σ w Aᵀ(Ax − P(Ax)))`, with `γ = relaxation / ‖Σ w AᵀA‖`.

    `step` sets γ itself. With a nonlinear map the norm is that of the current Jacobian, and a
    step that would raise the proximity is shortened. `step="adaptive"` puts the curvature along
    each gradient in place of the norm, which for equations gives the least proximity on that line.

    Args:
        relaxation: The share of the safe step, in (0, 2). Default: 1.
        step: γ itself, or "adaptive". None derives it from `relaxation`.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> rows = torch.tensor([[1.0, 1.0], [1.0, -1.0]]).to_sparse()
        >>> problem = sfp.Problem(sfp.Constraint(sfp.Box(1.0, 2.0), rows))
        >>> sfp.solve(problem, [0.0, 0.0], sfp.CQ(1.5)).status
        <Status.FEASIBLE: 'feasible'>
    """

    def __init__(self, relaxation: float = 1.0, *, step: float | str | None = None) -> None:
        self.relaxation = number(relaxation, "CQ: relaxation", 0, 2)
        self.step_size = step
        if isinstance(step, str):
            one_of(step, "CQ: a step that is not a number", ["adaptive"])
        elif step is not None:
            self.step_size = number(step, "CQ: step", 0)

    def init(self, point: Evaluation) -> State:
        point.problem.require_euclidean(self)
        return State(point)

    def step(self, state: State) -> State:
        point, given = state.point, self.step_size
        if isinstance(given, str):
            steps = self.relaxation * _inverse_curvature(point)
        elif point.problem.is_linear:
            step = given or point.problem.remember(self, lambda: self._fixed_step(point))
            moved = point.at(torch.add(point.x, point.gradient, alpha=-step))
            return State(moved, logs={"step_size": step})
        else:
            steps = torch.full_like(point.proximity, given or self.relaxation)
            if given is None:
                steps = ratio(steps, largest_eigenvalue(Model(point).times, point.x))
        moved, share = backtrack(point, point.gradient * -steps.unsqueeze(-1))
        return State(moved, logs={"step_size": steps * share})

    def _fixed_step(self, point: Evaluation) -> float:
        one_item = point.x if point.x.ndim == 1 else point.x[0]
        size = float(largest_eigenvalue(Model(point).times, one_item.double()))
        return self.relaxation / size if size > 0 else 0.0


def _inverse_curvature(point: Evaluation) -> Tensor:
    """`‖g‖² / Σ w ‖A g‖²` for the gradient `g`, which is scaled lest its square underflow."""
    direction = ratio(point.gradient, point.gradient.abs().amax(-1, keepdim=True))
    changes = [jacobian.product(direction) for _, jacobian in point.linearized]
    terms = point.problem.terms
    curvature = total([term.weight * dot(*[changes[term.source]] * 2) for term in terms])
    return ratio(dot(direction, direction), curvature)
