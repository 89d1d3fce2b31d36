"""How far a Newton model is trusted: its damping, and its trust region."""

import math
from typing import NamedTuple

import torch
from torch import Tensor


def next_damping(damping: Tensor, step_size: Tensor) -> Tensor:
    """Marquardt's rule: less after a full step, and more after a very short one."""
    eased = torch.where(step_size == 1, damping / 10 * (damping > 1e-12), damping)
    return torch.where(step_size < 0.1, (30 * damping).clamp(1e-7, 1e6), eased)


class Region(NamedTuple):
    """For one item, in plain numbers."""

    radius: float = 0.0
    """The longest step, in the metric; zero until it is chosen."""
    damping: float = 0.0
    predicted_decrease: float = math.inf
    """That of the last step. Zero if that step failed, and negative once more steps are futile."""


class Step(NamedTuple):
    predicted_decrease: float
    """The fall along the whole direction, if the slope held: twice that of an exact model."""
    is_fine: bool
    """Whether so small a fall is hidden by rounding."""
    was_fine: bool
    """Whether that holds of this step or the one before, which may have led uphill unseen."""
    share: float
    length: float
    fall: float


def after_step(region: Region, step: Step, is_curved: bool) -> Region:
    radius, damping, earlier_decrease = region
    is_futile = step.predicted_decrease >= earlier_decrease and (step.was_fine or step.share == 0)
    if is_futile or not 0 < step.predicted_decrease < math.inf:
        return Region(radius, damping, -1.0)
    quality = 1.0 if step.is_fine else step.fall / step.predicted_decrease
    decrease = step.predicted_decrease if step.share else 0.0
    if not is_curved:  # only a row or a bound that the model left out can cut its step short
        return Region(radius, damping, decrease)
    if step.share < 1:
        radius = step.length
    elif quality < 0.125:
        radius = step.length / 2
    elif quality > 0.375:
        radius = max(radius, 2 * step.length)
    return Region(radius, damping, decrease)
