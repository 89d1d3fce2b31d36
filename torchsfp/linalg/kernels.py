"""Compiled passes over the rows of a matrix, or of L-BFGS's pairs. Import this module lazily."""

from typing import Any

import numpy as np
from numba import uint64

from torchsfp.linalg.compiling import Array, kernel
from torchsfp.linalg.row_kernels import AHEAD, dense_add, dense_dot, sparse_add, sparse_dot


@kernel()
def sparse_product(
    starts: Array, ends: Array, columns: Array, values: Array, runs: Any,
    first: int, last: int, xs: Array, out: Array,
) -> None:  # fmt: skip
    for item in range(len(xs)):
        x = xs[item]
        for i in range(first, last):
            # In a choice of rows, what comes next lies elsewhere.
            following = starts[min(i + 1, last - 1)]
            ahead = following - starts[i] if following > ends[i] else AHEAD
            out[item, i] = sparse_dot(i, starts, ends, columns, values, runs, x, ahead)


@kernel()
def sparse_adjoint(
    starts: Array, ends: Array, columns: Array, values: Array, runs: Any,
    rows: Array, ys: Array, out: Array,
) -> None:  # fmt: skip
    for item in range(len(ys)):
        total = out[item]
        for i in rows:
            if ys[item, i] != 0:
                sparse_add(i, starts, ends, columns, values, runs, ys[item, i], total)


@kernel()
def sparse_margins(
    starts: Array, ends: Array, columns: Array, values: Array,
    counts: bool, scratch: Array, by_row: Array, by_column: Array,
) -> None:  # fmt: skip
    for i in range(len(starts)):
        sparse_add(i, starts, ends, columns, values, None, 1.0, scratch)  # adds up repeated columns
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
            sparse_add(i, starts, ends, columns, values, None, 1.0, scratch)
            total = 0.0
            for k in range(uint64(starts[i]), uint64(ends[i])):
                total += scratch[columns[k]] ** 2
                scratch[columns[k]] = 0
        out[i] = total


@kernel()
def sparse_fill(
    starts: Array, ends: Array, columns: Array, values: Array,
    first: int, last: int, out: Array,
) -> None:  # fmt: skip
    for i in range(first, last):
        out[i] = 0
        sparse_add(i, starts, ends, columns, values, None, values.dtype.type(1), out[i])


@kernel()
def sparse_gram(
    starts: Array, ends: Array, columns: Array, values: Array,
    weights: Array, out: Array,
) -> None:  # fmt: skip
    for i in range(len(starts)):
        for k in range(starts[i], ends[i]):
            scale = weights[i] * values[k]
            sparse_add(i, starts, ends, columns, values, None, scale, out[columns[k]])


@kernel()
def dense_product(values: Array, first: int, last: int, xs: Array, out: Array) -> None:
    for item in range(len(xs)):
        for i in range(first, last):
            out[item, i] = dense_dot(values[i], xs[item])


@kernel()
def dense_adjoint(values: Array, rows: Array, ys: Array, out: Array) -> None:
    for item in range(len(ys)):
        for i in rows:
            if ys[item, i] != 0:
                dense_add(values[i], ys[item, i], out[item])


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
