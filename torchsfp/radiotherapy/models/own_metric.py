"""A user's metric, and its scale in Gy.

The planner's margins, tolerances and weights are in Gy, while a metric has any unit, and a
probability is all but flat over most doses. So it is tried on nearly even doses from low to high,
and is from then on read as the dose that gives the same value.
"""

import contextlib
import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.models.functions import (
    FAINTEST,
    UserFunction,
    gradients,
    opaque,
)

_LEVELS = np.geomspace(0.01, 1000, 400)  # Gy
_UNEVENNESS = 0.05  # or a measure of spread would have no slope
_FLAT = 1e-12
# A ratio of doses is steep, and yet changes with their level by less than this share of that.
_LEAST_SHARE_OF_SLOPE = 1e-3


class _Scale(NamedTuple):
    """`sign` times the metric is `values`, which rise, at `levels`. It is read as `grays`."""

    sign: int
    levels: np.ndarray
    values: np.ndarray
    grays: np.ndarray
    ends_flat: tuple[bool, bool] = (False, False)


class OwnMetric:
    """A function from the doses of a region's `count` voxels to one number."""

    def __init__(self, name: str, function: Any, case: Case, count: int) -> None:
        self.call, self.count = UserFunction(function, f"the metric {name!r}", case, ()), count

    def __call__(self, doses: Tensor) -> Tensor:
        with torch.no_grad():
            value = self.call(doses.detach())
        if isinstance(value, float | int | np.number):
            value = doses.new_tensor(value)
        if not isinstance(value, Tensor) or value.numel() != 1:
            got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)[:40]
            raise ValueError(f"{self.call.title} must return one number, not {got}")
        if not value.isfinite():
            where = f"for doses from {doses.min().item():.3g} to {doses.max().item():.3g} Gy"
            raise self.call.not_finite(value, where)
        return value.reshape(()).to(doses)

    def gradient(self, doses: Tensor) -> Tensor:
        found = gradients(self.call, [doses])
        if found is not None and not (found[0].isfinite().all() and doses.min() > 0):
            found = gradients(self.call, [doses.clamp(min=FAINTEST)])
        return torch.zeros_like(doses) if found is None else found[0].nan_to_num(0.0, 0.0, 0.0)

    def check_for_planning(self, doses: Tensor) -> None:
        self(doses)
        if gradients(self.call, [doses]) is None:
            raise self.call.has_no_gradient()

    @property
    def rises(self) -> bool:
        """Whether more dose gives a higher value."""
        return self._scale.sign > 0

    def level_for(self, value: float) -> float:
        """The even dose that comes nearest to this value; zero if that would grow without end."""
        scale = self._scale
        level = float(np.interp(scale.sign * value, scale.values, scale.levels))
        return level if level < _LEVELS[-1] else 0.0

    def gray_for(self, value: float) -> float:
        return self._line(value)[0]

    @opaque
    def in_gray(self, doses: Tensor, upper: bool, tie: float | None) -> Tensor:
        """The value on its scale, with its gradient. `upper` says that this is wanted lower.

        `tie` is a limit that holds if it is just reached.
        """
        scale, value = self._scale, float(self(doses))
        gray, slope = self._line(value)
        if value == tie:  # a tail rests at its limit of zero, and no plan lies a margin inside that
            gray += -1 if upper else 1
        found = torch.full_like(doses[0], gray)
        if torch.is_grad_enabled() and doses.requires_grad:
            gradient = (slope * self.gradient(doses.detach()).double()).to(doses)
            found = found + gradient @ (doses - doses.detach())
        # Where a probability has become flat on the bad side, only the dose shows the way back.
        side, end = (1, -1) if upper else (-1, 0)
        if scale.ends_flat[end] and side * (scale.sign * value - scale.values[end]) > 0:
            found = found + side * (side * (doses.mean() - scale.levels[end])).relu()
        return found

    def _line(self, value: float) -> tuple[float, float]:
        """The value in Gy, and the slope of that. Beyond its ends, the scale goes on straight."""
        sign, _, values, grays, _ = self._scale
        k = int(np.searchsorted(values, sign * value).clip(1, len(values) - 1))
        slope = (grays[k] - grays[k - 1]) / (values[k] - values[k - 1])
        return float(grays[k - 1] + slope * (sign * value - values[k - 1])), float(sign * slope)

    @functools.cached_property
    def _scale(self) -> _Scale:
        fault, pattern = self.call.fault, torch.linspace(-1, 1, self.count, dtype=torch.float64)
        pattern = 1 + _UNEVENNESS * pattern * (self.count > 1)
        values, slopes = np.array([self._tried(level * pattern) for level in _LEVELS]).T
        self.call.fault = fault  # no plan has these doses
        return _scale_of(values, slopes)

    def _tried(self, doses: Tensor) -> tuple[float, float]:
        """The value, and the most that it changes if no voxel moves by more than a Gy."""
        value, slope = math.nan, 0.0
        with contextlib.suppress(ValueError):  # a fault that matters shows on a plan's own doses
            value = float(self(doses))
            slope = float(self.gradient(doses).abs().sum())
        return value, slope


def _scale_of(values: np.ndarray, slopes: np.ndarray) -> _Scale:
    """From the longest stretch on which the metric only rises or only falls."""
    changes = np.diff(values)
    is_clear = abs(changes) > np.maximum(_FLAT * abs(values[1:]), 1e-100)
    least = np.minimum(slopes[1:], slopes[:-1])
    is_clear &= abs(changes) > _LEAST_SHARE_OF_SLOPE * least * np.diff(_LEVELS)
    steps = np.where(is_clear, np.sign(changes), 0)
    stretches = [list(run) for s, run in itertools.groupby(range(len(steps)), steps.item) if s]
    if not stretches:  # it does not change with the dose's level, as a ratio of doses does not
        k = int(np.searchsorted(_LEVELS, 50))
        value, slope = np.nan_to_num(values[k]), np.nan_to_num(slopes[k]) or 1.0
        grays = abs(value) / slope + np.array([0.0, 1.0])
        return _Scale(1, np.zeros(2), value + np.array([0, slope]), grays)
    longest = max(stretches, key=len)
    sign, used = int(steps[longest[0]]), slice(longest[0], longest[-1] + 2)
    levels, values = _LEVELS[used], sign * values[used]
    # A metric that sets voxels against each other is steeper than a change of their level shows.
    grays = np.diff(values) / np.maximum(np.diff(values) / np.diff(levels), least[longest])
    before, after = np.r_[1, steps, 1][[longest[0], longest[-1] + 2]] == 0
    return _Scale(sign, levels, values, levels[0] + np.append(0, grays.cumsum()), (before, after))
