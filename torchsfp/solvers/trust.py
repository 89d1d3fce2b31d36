"""How far a Newton model is trusted. These rules are for one item, in plain numbers."""

import math
from typing import NamedTuple


class Region(NamedTuple):
    radius: float = 0.0
    """The longest step, in the metric; zero until it is chosen."""
    damping: float = 0.0
    promise: float = math.inf
    """That of the last step. Zero if that step failed, and negative once more steps are futile."""


class Step(NamedTuple):
    promise: float
    """The fall along the whole direction, if the slope held: twice that of an exact model."""
    is_fine: bool
    """Whether so small a fall is hidden by rounding."""
    was_fine: bool
    """Whether that holds of this step or the one before, which may have led uphill unseen."""
    share: float
    length: float
    fall: float


def after_step(region: Region, step: Step, is_curved: bool) -> Region:
    radius, damping, earlier_promise = region
    is_futile = step.promise >= earlier_promise and (step.was_fine or step.share == 0)
    if is_futile or not 0 < step.promise < math.inf:
        return Region(radius, damping, -1.0)
    quality = 1.0 if step.is_fine else step.fall / step.promise
    if not is_curved:  # only a row or a bound that the model left out can cut its step short
        damping = min(max(100 * damping, 1e-8), 1.0) if step.share < 0.1 else damping
    elif step.share < 1:
        radius = step.length
    elif quality < 0.125:
        radius = step.length / 2
    elif quality > 0.375:
        radius = max(radius, 2 * step.length)
    return Region(radius, damping, step.promise if step.share else 0.0)
