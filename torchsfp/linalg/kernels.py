"""Numba kernels over the rows of a matrix. Import this module lazily: Numba is slow to load.

A kernel is serial and releases the GIL; `threads.run_all` supplies the parallelism. None checks
its indices. Sparse rows are `columns[starts[i]:ends[i]]`, in any order and with repeats allowed.
Unsigned counters spare each access the test for a negative index.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import uint64

from torchsfp.linalg.prefetch import prefetch
from torchsfp.linalg.row_steps import ROW_STEPS

Array = np.ndarray

# In entries: a page of memory, at whose end the processor's own prefetching may stop.
_AHEAD = 1024
_PROJECTION, _ARM = ROW_STEPS.index("projection"), ROW_STEPS.index("arm")


def kernel(*, reorder: bool = False, inline: str = "never") -> Callable[[Any], Any]:
    """Compile a function. Sums may be reordered on request; NaN and infinity always survive."""
    flags = {"contract", "reassoc"} if reorder else {"contract"}
    options: dict[str, Any] = {"nogil": True, "fastmath": flags, "inline": inline}

    def compile_function(function: Any) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # no folder to keep the cache in
            return numba.njit(**options)(function)

    return compile_function


@kernel(inline="always")
def sparse_dot(
    start: int, end: int, columns: Array, values: Array, x: Array, ahead: int = _AHEAD
) -> float:
    # Four scalar sums beat the vector gather that the compiler would choose.
    k, stop = uint64(start), uint64(end)
    one, two, three, four = uint64(1), uint64(2), uint64(3), uint64(4)
    a = b = c = d = x.dtype.type(0)
    while k + four <= stop:
        prefetch(values, k + uint64(ahead))
        prefetch(columns, k + uint64(ahead))
        a += values[k] * x[columns[k]]
        b += values[k + one] * x[columns[k + one]]
        c += values[k + two] * x[columns[k + two]]
        d += values[k + three] * x[columns[k + three]]
        k += four
    while k < stop:
        a += values[k] * x[columns[k]]
        k += one
    return (a + b) + (c + d)


@kernel(inline="always")
def sparse_add(
    start: int, end: int, columns: Array, values: Array, scale: float, out: Array
) -> None:
    for k in range(uint64(start), uint64(end)):
        out[columns[k]] += scale * values[k]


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
def sparse_product(
    starts: Array, ends: Array, columns: Array, values: Array,
    first: int, last: int, xs: Array, out: Array,
) -> None:  # fmt: skip
    for item in range(len(xs)):
        x = xs[item]
        for i in range(first, last):
            # In a choice of rows, what comes next lies elsewhere.
            following = starts[min(i + 1, last - 1)]
            ahead = following - starts[i] if following > ends[i] else _AHEAD
            out[item, i] = sparse_dot(starts[i], ends[i], columns, values, x, ahead)


@kernel()
def sparse_adjoint(
    starts: Array, ends: Array, columns: Array, values: Array, rows: Array, ys: Array, out: Array
) -> None:
    for item in range(len(ys)):
        total = out[item]
        for i in rows:
            if ys[item, i] != 0:
                sparse_add(starts[i], ends[i], columns, values, ys[item, i], total)


@kernel()
def sparse_sweep(
    starts: Array, ends: Array, columns: Array, values: Array,
    rows: Array, norms: Array, relaxation: float, rule: int,
    lower: Array, upper: Array, xs: Array, violated: Array,
) -> None:  # fmt: skip
    for item in range(len(xs)):
        x = xs[item]
        for place, i in enumerate(rows):
            if norms[i] > 0:
                value = sparse_dot(starts[i], ends[i], columns, values, x)
                step = _slab_step(value, lower[item, i], upper[item, i], norms[i], rule)
                if step != 0:
                    violated[item, place] = True
                    scale = x.dtype.type(relaxation * step)
                    sparse_add(starts[i], ends[i], columns, values, scale, x)


@kernel()
def sparse_skipping_sweep(
    starts: Array, ends: Array, columns: Array, values: Array,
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
            value = sparse_dot(starts[i], ends[i], columns, values, x)
            step = _slab_step(value, low, high, norms[i], rule)
            violated[item, place] = step != 0
            if step == 0:
                radius = _radius(value, low, high, norms[i], size + away, rounding) - away
                if not radii[item, i] > radius:
                    radii[item, i] = radius
                continue
            scale = x.dtype.type(relaxation * step)
            sparse_add(starts[i], ends[i], columns, values, scale, x)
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
def sparse_margins(
    starts: Array, ends: Array, columns: Array, values: Array,
    counts: bool, scratch: Array, by_row: Array, by_column: Array,
) -> None:  # fmt: skip
    for i in range(len(starts)):
        sparse_add(starts[i], ends[i], columns, values, 1.0, scratch)  # adds up repeated columns
        total = 0.0
        for k in range(uint64(starts[i]), uint64(ends[i])):
            j = columns[k]
            size = np.float64(scratch[j] != 0) if counts else abs(scratch[j])
            total += size
            by_column[j] += size
            scratch[j] = 0
        by_row[i] = total


@kernel()
def sparse_squared_norms(
    starts: Array, ends: Array, columns: Array, values: Array,
    first: int, last: int, scratch: Array, out: Array,
) -> None:  # fmt: skip
    for i in range(first, last):
        total, previous, ascending = 0.0, np.int64(-1), True
        for k in range(uint64(starts[i]), uint64(ends[i])):
            total += np.float64(values[k]) ** 2
            if np.int64(columns[k]) <= previous:
                ascending = False
            previous = np.int64(columns[k])
        if not ascending:
            # Going through a dense row adds up repeated columns before they are squared.
            sparse_add(starts[i], ends[i], columns, values, 1.0, scratch)
            total = 0.0
            for k in range(uint64(starts[i]), uint64(ends[i])):
                total += scratch[columns[k]] ** 2
                scratch[columns[k]] = 0
        out[i] = total


@kernel()
def sparse_fill(
    starts: Array, ends: Array, columns: Array, values: Array, first: int, last: int, out: Array
) -> None:
    for i in range(first, last):
        out[i] = 0
        sparse_add(starts[i], ends[i], columns, values, values.dtype.type(1), out[i])


@kernel()
def sparse_gram(
    starts: Array, ends: Array, columns: Array, values: Array, weights: Array, out: Array
) -> None:
    for i in range(len(starts)):
        for k in range(starts[i], ends[i]):
            scale = weights[i] * values[k]
            sparse_add(starts[i], ends[i], columns, values, scale, out[columns[k]])


@kernel(reorder=True)
def _dense_dot(row: Array, x: Array) -> float:
    total = x.dtype.type(0)
    for j in range(len(x)):
        total += row[j] * x[j]
    return total


@kernel(inline="always")
def _dense_add(row: Array, scale: float, out: Array) -> None:
    for j in range(len(out)):
        out[j] += scale * row[j]


@kernel()
def dense_product(values: Array, first: int, last: int, xs: Array, out: Array) -> None:
    for item in range(len(xs)):
        for i in range(first, last):
            out[item, i] = _dense_dot(values[i], xs[item])


@kernel()
def dense_adjoint(values: Array, rows: Array, ys: Array, out: Array) -> None:
    for item in range(len(ys)):
        for i in rows:
            if ys[item, i] != 0:
                _dense_add(values[i], ys[item, i], out[item])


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
                value = _dense_dot(values[i], x)
                step = _slab_step(value, lower[item, i], upper[item, i], norms[i], rule)
                if step != 0:
                    violated[item, place] = True
                    _dense_add(values[i], x.dtype.type(relaxation * step), x)


@kernel(reorder=True)
def two_loops(pairs: Array, diagonal: Array, free: Array, v: Array) -> None:
    """`quasi_newton.inverse_hessian_times` in place, with `free` as ones and zeros."""
    count, zero = len(pairs) // 2, v.dtype.type(0)
    curvatures, shares = np.zeros(count, v.dtype), np.zeros(count, v.dtype)
    for i in range(count - 1, -1, -1):
        step, change, curvature, along = pairs[2 * i], pairs[2 * i + 1], zero, zero
        for j in range(len(v)):
            curvature += step[j] * free[j] * change[j]
            along += step[j] * free[j] * v[j]
        if curvature > 0:
            curvatures[i], shares[i] = curvature, along / curvature
            _add_free(change, free, -shares[i], v)
    v *= diagonal
    for i in range(count):
        if curvatures[i] > 0:
            change, along = pairs[2 * i + 1], zero
            for j in range(len(v)):
                along += change[j] * free[j] * v[j]
            _add_free(pairs[2 * i], free, shares[i] - along / curvatures[i], v)


@kernel()
def _add_free(row: Array, free: Array, scale: float, out: Array) -> None:
    for j in range(len(out)):
        out[j] += scale * row[j] * free[j]
