"""Compiled sweeps over the rows of a matrix, and a `Clearance`'s books. Import this lazily."""

import math
from typing import Any

import numpy as np

from torchsfp.linalg.compiling import Array, kernel
from torchsfp.linalg.row_kernels import AHEAD, dense_add, dense_dot, sparse_add, sparse_dot
from torchsfp.linalg.row_steps import ROW_STEPS

_PROJECTION, _ARM = ROW_STEPS.index("projection"), ROW_STEPS.index("arm")


@kernel(inline="always")
def _slab_step(value: float, lower: float, upper: float, squared_norm: float, rule: int) -> float:
    """The multiple of a row that moves its value as `row_steps.ROW_STEPS[rule]` does."""
    if not (value > upper or value < lower):
        return 0.0
    change = np.float64((upper if value > upper else lower) - value)
    if rule != _PROJECTION:
        outside, half_width = abs(change), (upper - lower) / 2
        if rule == _ARM:
            change *= 1 - outside / (outside + half_width) / 2
        else:
            change += math.copysign(min(outside, half_width), change)
    return change / squared_norm


@kernel(inline="always")
def _radius(
    value: float, lower: float, upper: float, squared_norm: float, size: float, rounding: float
) -> float:
    """How far from a point, whose norm is at most `size`, a row is sure to be found satisfied."""
    if not lower < value < upper:
        return 0.0
    if squared_norm == 0:
        return math.inf
    depth = min(np.float64(value) - lower, upper - np.float64(value)) / math.sqrt(squared_norm)
    return (1 - rounding) * depth - rounding * size


@kernel(reorder=True)
def _distance(x: Array, anchor: Array) -> float:
    total = 0.0
    for j in range(len(x)):
        total += (x[j] - anchor[j]) ** 2
    return math.sqrt(total)


@kernel()
def sparse_sweep(
    starts: Array, ends: Array, columns: Array, values: Array, runs: Any,
    rows: Array, norms: Array, relaxation: float, rule: int,
    lower: Array, upper: Array, xs: Array, violated: Array,
) -> None:  # fmt: skip
    for item in range(len(xs)):
        x = xs[item]
        for place, i in enumerate(rows):
            if norms[i] > 0:
                value = sparse_dot(i, starts, ends, columns, values, runs, x, AHEAD)
                step = _slab_step(value, lower[item, i], upper[item, i], norms[i], rule)
                if step != 0:
                    violated[item, place] = True
                    scale = x.dtype.type(relaxation * step)
                    sparse_add(i, starts, ends, columns, values, runs, scale, x)


@kernel()
def sparse_skipping_sweep(
    starts: Array, ends: Array, columns: Array, values: Array, runs: Any,
    rows: Array, norms: Array, relaxation: float, rule: int, rounding: float,
    lower: Array, upper: Array, xs: Array, violated: Array, anchors: Array, radii: Array,
) -> None:  # fmt: skip
    """`sparse_sweep` with the books of a `Clearance`.

    Strings on other threads may share `radii`. Whichever writes last, what it writes is true.
    """
    eps = np.finfo(xs.dtype).eps
    for item in range(len(xs)):
        x, anchor = xs[item], anchors[item]
        size = _distance(np.zeros_like(x), anchor)
        away, unmeasured = _distance(x, anchor), 0  # `away` is never below the true distance
        for place, i in enumerate(rows):
            if radii[item, i] > away or not norms[i] > 0:
                continue
            low, high = lower[item, i], upper[item, i]
            value = sparse_dot(i, starts, ends, columns, values, runs, x, AHEAD)
            step = _slab_step(value, low, high, norms[i], rule)
            violated[item, place] = step != 0
            if step == 0:
                radius = _radius(value, low, high, norms[i], size + away, rounding) - away
                if not radii[item, i] > radius:
                    radii[item, i] = radius
                continue
            scale = x.dtype.type(relaxation * step)
            sparse_add(i, starts, ends, columns, values, runs, scale, x)
            unmeasured += ends[i] - starts[i]
            if unmeasured >= len(x):  # by now a measurement costs little beside the steps
                away, unmeasured = _distance(x, anchor), 0
            else:
                away += abs(scale) * math.sqrt(norms[i])
                away += 2 * eps * (size + away)


@kernel()
def renew_radii(
    rows: Array, values: Array, norms: Array, lower: Array, upper: Array,
    anchors: Array, radii: Array, rounding: float, excess: Array,
) -> None:  # fmt: skip
    """From the `values` of some rows at the anchors, their radii and `excess` over the bounds."""
    for item in range(len(values)):
        size = _distance(np.zeros(anchors.shape[1], values.dtype), anchors[item])
        for place, i in enumerate(rows):
            value, low, high = values[item, place], lower[item, i], upper[item, i]
            radii[item, i] = _radius(value, low, high, norms[i], size, rounding)
            excess[item, i] = value - min(max(value, low), high)


@kernel()
def dense_sweep(
    values: Array,
    rows: Array, norms: Array, relaxation: float, rule: int,
    lower: Array, upper: Array, xs: Array, violated: Array,
) -> None:  # fmt: skip
    for item in range(len(xs)):
        x = xs[item]
        for place, i in enumerate(rows):
            if norms[i] > 0:
                value = dense_dot(values[i], x)
                step = _slab_step(value, lower[item, i], upper[item, i], norms[i], rule)
                if step != 0:
                    violated[item, place] = True
                    dense_add(values[i], x.dtype.type(relaxation * step), x)
