"""Limited-memory BFGS on the proximity function."""

import torch
from torch import Tensor

from torchsfp.basics.inputs import whole_number
from torchsfp.linalg.quasi_newton import inverse_hessian_times
from torchsfp.linalg.threads import on_host
from torchsfp.linalg.vectors import add_scaled, dot, every, ratio
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.base import Solver, State
from torchsfp.solvers.descent import backtrack, first_step, free_entries, has_curved_domain


class LBFGS(Solver):
    """Quasi-Newton steps from the last `memory` changes of the gradient, within a box domain.

    On any other domain the projected gradient `(x − P(x − γ ∇f)) / γ` takes the gradient's place.
    The rest of the gradient is normal to the domain, and presses each step against it.

    Args:
        memory: How many changes of the gradient it keeps. Default: 10.

    Examples:
        >>> import torchsfp as sfp
        >>> problem = sfp.Problem(sfp.Constraint(sfp.Point(8.0), lambda x: x**3))
        >>> sfp.solve(problem, [1.0], sfp.LBFGS()).x.round(decimals=4)
        tensor([2.], dtype=torch.float64)
    """

    patience = 5
    lowers_objectives = True

    def __init__(self, memory: int = 10) -> None:
        self.memory = whole_number(memory, "LBFGS: memory", least=1)

    def init(self, point: Evaluation) -> State:
        x = point.x
        pairs = x.new_zeros(*x.shape[:-1], 0, x.shape[-1])  # steps and changes, alternating
        return State(point, {"pairs": pairs, "scale": x.new_zeros(x.shape[:-1])})

    def step(self, state: State) -> State:
        point, pairs, scale = state.point, state.memory["pairs"], state.memory["scale"]
        known, metric = scale > 0, point.problem.metric
        slope = point.gradient if metric is None else metric * point.gradient
        if not (on_host(known) and every(known)):  # on a device, asking would cost more
            # After negative curvature or a failed search, start afresh with a step that needs no
            # choice of units.
            pairs = torch.where(known[..., None, None], pairs, 0.0)
            scale = torch.where(known, scale, first_step(point, slope))
        free = free_entries(point, scale, slope)
        diagonal = scale.unsqueeze(-1) if metric is None else scale.unsqueeze(-1) * metric
        compiled = point.problem.is_compiled_for(point.x)
        is_curved, gradient = has_curved_domain(point), point.gradient
        if is_curved:
            gradient = _projected_gradient(point, scale)
        direction = inverse_hessian_times(-gradient, pairs, diagonal, free, compiled=compiled)
        if is_curved:
            direction = add_scaled(direction, scale, gradient - point.gradient)
        moved, step_size = backtrack(point, direction)

        step = moved.x - point.x
        change = (_projected_gradient(moved, scale) if is_curved else moved.gradient) - gradient
        weighed = change if free is None else change * free
        weighed = weighed if metric is None else weighed * metric
        scale = ratio(dot(step, change), dot(weighed, change))
        kept = pairs[..., 2:, :] if pairs.shape[-2] == 2 * self.memory else pairs
        pairs = torch.cat([kept, step.unsqueeze(-2), change.unsqueeze(-2)], -2)
        return State(moved, {"pairs": pairs, "scale": scale}, {"step_size": step_size})


def _projected_gradient(point: Evaluation, step: Tensor) -> Tensor:
    moved = add_scaled(point.x, -step, point.gradient).nan_to_num(0.0, 0.0, 0.0)
    return ratio(point.x - point.problem.into_domain(moved), step.unsqueeze(-1))
