"""Majorization-minimization with Gauss-Newton steps (Xu et al., Algorithms 1 and 2)."""

import torch
from torch import Tensor

from torchsfp.basics.inputs import one_of
from torchsfp.linalg.vectors import dot, ratio
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.base import Solver, State
from torchsfp.solvers.descent import backtrack, free_entries, has_curved_domain
from torchsfp.solvers.models.base import Model
from torchsfp.solvers.models.choice import MODELS, choose, is_constant
from torchsfp.solvers.models.domain import least_in_domain
from torchsfp.solvers.trust import next_damping


class MM(Solver):
    """Fix each projection, take a Newton step on what is left, and backtrack until it descends.

    The direction is `−(Σ w Jᵀ ∇²φ J)⁻¹ ∇f`. `linear_solver` is "direct", "woodbury", "cg", or
    "auto" to choose by size. Where the matrix is constant its factor is reused. A singular
    matrix is damped, and more so after a step that had to be cut short.

    Args:
        linear_solver: "direct", "woodbury", "cg", or "auto" to choose by size. Default: "auto".

    Examples:
        >>> import torchsfp as sfp
        >>> problem = sfp.Problem(sfp.Constraint(sfp.Point(8.0), lambda x: x**3))
        >>> sfp.solve(problem, [1.0], sfp.MM()).x.round(decimals=4)
        tensor([2.], dtype=torch.float64)
    """

    patience = 3

    def __init__(self, linear_solver: str = "auto") -> None:
        self.linear_solver = one_of(linear_solver, "MM: linear_solver", ["auto", *MODELS])

    def init(self, point: Evaluation) -> State:
        return State(point, {"damping": point.x.new_zeros(point.x.shape[:-1])})

    def step(self, state: State) -> State:
        point, damping = state.point, state.memory["damping"]
        kind = self.linear_solver
        if kind == "auto":
            kind = point.problem.remember("MM: kind", lambda: choose(point))
        if is_constant(point):
            model = point.problem.remember(("MM", kind), lambda: MODELS[kind](point))
            # This model lies above the proximity, so only bounds can cut its steps short.
            direction = _direction(model, point, None if point.problem.domain is None else damping)
        else:
            direction = _direction(MODELS[kind](point), point, damping)
        moved, step_size = backtrack(point, direction)
        return State(moved, {"damping": next_damping(damping, step_size)}, {"step_size": step_size})


def _direction(model: Model, point: Evaluation, damping: Tensor | None) -> Tensor:
    if has_curved_domain(point):
        return least_in_domain(model, point) - point.x
    free = free_entries(point, 0.0)
    if free is None:
        return -model.solve(point, None, damping)
    slope = point.gradient * free
    cauchy_step = ratio(dot(slope, slope), dot(slope, model.times(slope)))
    free = free_entries(point, cauchy_step)
    assert free is not None
    downhill = point.gradient * cauchy_step.unsqueeze(-1)
    return -torch.where(free, model.solve(point, free, damping), downhill)
