"""Iterates that run away, and whether that shows an objective with no lower bound."""

import torch
from torch import Tensor

from torchsfp.linalg.vectors import total
from torchsfp.objectives.envelope import Nonsmooth
from torchsfp.problem.evaluation import Evaluation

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


def has_no_minimum(objective: Nonsmooth, point: Evaluation, step: Tensor, seen: Tensor) -> Tensor:
    """Whether the objective falls along the last `step` and never rises again, far beyond `x`.

    Newton's steps shrink towards a minimiser, so only entries count whose steps are still long,
    and have made them as large as they have been `seen`.
    """
    x, eps = point.x, torch.finfo(point.x.dtype).eps
    ray = step.where((step.abs() > 1e-3 * x.abs()) & (x.abs() >= 0.99 * seen), 0.0)
    falls = ray.any(-1)
    if not falls.any():
        return falls
    first = value = objective.value(x - ray)
    ray = ray * ((x * (ray != 0)).abs().amax(-1) / ray.abs().amax(-1)).nan_to_num(0.0)[..., None]
    for stretch in (0.0, 1.0, *(eps**-power for power in (0.06, 0.12, 0.25, 0.5, 1, 1.5))):
        further = point.at(x + stretch * ray)
        earlier, value = value, objective.value(further.x)
        # A logarithm of a vanished exponential is NaN, which shows no rise.
        value = value.where(~value.isnan() | (stretch <= 1), earlier)
        falls &= _stays_inside(further) & (value <= earlier + 10 * eps * earlier.abs())
        falls &= (further.x == x + stretch * ray).all(-1)
        if not falls.any():
            break
    return falls & (value < first)


def _stays_inside(point: Evaluation) -> Tensor:
    share = torch.finfo(point.x.dtype).eps ** 0.45
    pairs = zip(point.residuals, point.magnitudes, strict=True)
    return total([(r.abs() > share * size).sum(-1) for r, size in pairs]) == 0
