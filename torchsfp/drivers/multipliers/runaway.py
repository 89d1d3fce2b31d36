"""Iterates that run away, and whether that shows an objective with no lower bound."""

import torch
from torch import Tensor

from torchsfp.objectives.envelope import Kinked
from torchsfp.problem.evaluation import Evaluation, total


def far_limit(units: Tensor) -> Tensor:
    return units * torch.finfo(units.dtype).eps ** -0.7


def falls_for_ever(objective: Kinked, point: Evaluation, limit: Tensor) -> Tensor:
    """Whether the objective keeps falling, within the constraints, as the large entries grow."""
    x, eps = point.x, torch.finfo(point.x.dtype).eps
    ray = x.where(x.abs() > eps**0.4 * limit * (x.abs() / limit).amax(-1, keepdim=True), 0.0)
    value, fall = objective.value(x), torch.zeros_like(point.proximity)
    falls = ray.any(-1)
    for stretch in (1.0, 1e4, 1e8):
        further = point.at(x + stretch * ray)
        pairs = zip(further.residuals, further.magnitudes, strict=True)
        outside = total([(r.abs() > eps**0.45 * size).sum(-1) for r, size in pairs])
        earlier, fall = fall, value - objective.value(further.x)
        falls &= (outside == 0) & (fall > 1.5 * earlier)
    return falls
