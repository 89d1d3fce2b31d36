"""How far a Newton model is trusted: its damping, and its trust region."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsfp.linalg.arrays import Tensors, Values
from torchsfp.problem.evaluation import Evaluation


def next_damping(damping: Tensor, step_size: Tensor) -> Tensor:
    """Marquardt's rule: less after a full step, and more after a very short one."""
    eased = torch.where(step_size == 1, damping / 10 * (damping > 1e-12), damping)
    return torch.where(step_size < 0.1, (30 * damping).clamp(1e-7, 1e6), eased)


class Forecast(NamedTuple):
    decrease: Values
    """The fall along the whole direction, if the slope held: twice that of an exact model."""
    hidden_decrease: Values
    """The most that rounding hides. A direction is still good while its decrease shrinks."""
    is_fine: Values
    """Whether this one is hidden."""
    has_arrived: Values
    slack: Values
    """A rise that passes as rounding, if there is one."""


def forecast(point: Evaluation, direction: Tensor, arrays: Tensors) -> Forecast:
    eps, size, step = (
        torch.finfo(point.x.dtype).eps,
        abs(arrays.of(point.proximity)),
        arrays.of(direction),
    )
    decrease = -arrays.dot(arrays.of(point.gradient), step)
    hidden = eps**0.7 * size
    is_fine = decrease <= hidden
    if not arrays.some(is_fine):
        return Forecast(decrease, hidden, is_fine, is_fine, None)
    if point.problem.objective is None:
        is_tiny = (abs(step) <= eps**0.5 * abs(arrays.of(point.x))).all(-1)
        is_tiny = is_tiny | (decrease <= 0.01 * eps * size)
    else:  # stiff terms make much of a tiny step
        is_tiny = (abs(step) <= 4 * eps * abs(arrays.of(point.x))).all(-1)
    slack = is_fine * size * eps**0.5 if point.problem.is_curved else None
    return Forecast(decrease, hidden, is_fine, is_fine & is_tiny, slack)


class Region(NamedTuple):
    """For one item, in plain numbers."""

    radius: float = 0.0
    """The longest step, in the metric; zero until it is chosen."""
    damping: float = 0.0
    predicted_decrease: float = math.inf
    """That of the last step. Zero if that step failed, and negative once more steps are futile."""


class Step(NamedTuple):
    predicted_decrease: float
    hidden_decrease: float
    """The most that rounding hides."""
    share: float
    length: float
    fall: float


def after_step(region: Region, step: Step, is_curved: bool) -> Region:
    radius, damping, earlier_decrease = region
    is_fine = step.predicted_decrease <= step.hidden_decrease
    # The step before may have led uphill unseen.
    was_fine = is_fine or 0 < earlier_decrease <= step.hidden_decrease
    is_futile = step.predicted_decrease >= earlier_decrease and (was_fine or step.share == 0)
    if is_futile or not 0 < step.predicted_decrease < math.inf:
        return Region(radius, damping, -1.0)
    quality = 1.0 if is_fine else step.fall / step.predicted_decrease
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
