"""Iterates that run away, and whether that shows an objective with no lower bound or minimum."""

import torch
from torch import Tensor

from torchsfp.linalg.vectors import dot, ratio, total
from torchsfp.methods.progress import Verdict
from torchsfp.objectives.envelope import Nonsmooth
from torchsfp.problem.evaluation import Evaluation, gradient_of

# An exponential overflows before its argument has run away.
BOTTOM = {torch.float64: -1e75, torch.float32: -1e28}


def far_limit(units: Tensor) -> Tensor:
    return (
        units.maximum(units.median(-1, keepdim=True).values) * torch.finfo(units.dtype).eps ** -0.7
    )


def falls_for_ever(objective: Nonsmooth, point: Evaluation, limit: Tensor) -> Tensor:
    """Whether the objective keeps falling, within the constraints, as the large entries grow."""
    x, eps = point.x, torch.finfo(point.x.dtype).eps
    ray = x.where(x.abs() > eps**0.4 * limit * (x.abs() / limit).amax(-1, keepdim=True), 0.0)
    value, fall = objective.value(x), torch.zeros_like(point.proximity)
    falls = ray.any(-1)
    for stretch in (1.0, 1e4, 1e8):
        further = point.at(x + stretch * ray)
        earlier, fall = fall, value - objective.value(further.x)
        falls &= _stays_inside(further) & (fall > 1.5 * earlier)
    return falls


def without_minimum(objective: Nonsmooth, point: Evaluation, step: Tensor, seen: Tensor) -> Tensor:
    """A `Verdict` for each item whose objective falls along the last `step` and never rises again.

    Steps shrink towards a minimiser. So only entries count whose steps are still long, and have
    made them as large as they have been `seen`.
    """
    x, eps = point.x, torch.finfo(point.x.dtype).eps
    ray = step.where((step.abs() > 1e-3 * x.abs()) & (x.abs() >= 0.99 * seen), 0.0)
    falls, none = ray.any(-1), torch.zeros_like(point.proximity, dtype=torch.long)
    if not falls.any():
        return none
    ray = ray * ratio((x * (ray != 0)).abs().amax(-1), ray.abs().amax(-1)).unsqueeze(-1)
    value = objective.value(x)
    for stretch in (0.1, 0.2, 1.0, *(eps**-power for power in (0.06, 0.12, 0.25, 0.5, 1, 1.5))):
        further = point.at(x + stretch * ray)
        earlier, value = value, objective.value(further.x)
        if stretch < 1:  # an objective that is level from here on has its minimum here
            falls &= (value < earlier) | (value == earlier) & (
                _slope(objective, further.x, ray) < 0
            )
        else:  # a ratio of vanished exponentials is NaN, which shows no rise
            value = value.where(~value.isnan(), earlier)
            falls &= value <= earlier + 10 * eps * earlier.abs()
        falls &= (further.x == x + stretch * ray).all(-1) & _stays_inside(further)
        if not falls.any():
            return none
    is_endless = falls_for_ever(objective, point, x.abs())
    return torch.where(is_endless, Verdict.UNBOUNDED, Verdict.NO_MINIMUM).where(falls, none)


@torch.enable_grad()
def _slope(objective: Nonsmooth, x: Tensor, ray: Tensor) -> Tensor:
    """It shows a fall that rounding hides in the value."""
    leaf = x.detach().requires_grad_()
    return dot(gradient_of(objective.value(leaf), leaf), ray)


def _stays_inside(point: Evaluation) -> Tensor:
    share = torch.finfo(point.x.dtype).eps ** 0.45
    pairs = zip(point.residuals, point.magnitudes, strict=True)
    return total([(r.abs() > share * size).sum(-1) for r, size in pairs]) == 0
