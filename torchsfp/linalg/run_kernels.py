"""Numba kernels for sparse rows whose columns come in `runs.Runs`. Import this module lazily.

A row's runs are `words[run_starts[i]:run_ends[i]]`. They cover its first entries, normally all;
what they leave is read entry by entry.
"""

import numpy as np
from numba import uint64

from torchsfp.linalg.kernels import Array, kernel, sparse_add, sparse_dot
from torchsfp.linalg.lanes import LANES, add_multiple, add_products, consecutive, no_sums, total
from torchsfp.linalg.prefetch import prefetch

_AHEAD, _LENGTH_BITS = 512, 4


@kernel(inline="always")
def _column(word: int) -> np.uint64:
    return uint64(word) >> uint64(_LENGTH_BITS)


@kernel(inline="always")
def _length(word: int) -> np.uint64:
    return uint64(word) & uint64(2**_LENGTH_BITS - 1)


@kernel()
def find(
    starts: Array, ends: Array, columns: Array, run_starts: Array, run_ends: Array, words: Array,
    first: int, last: int, offset: int, room: int,
) -> None:  # fmt: skip
    """Write at most `room` words from `offset` on. No run starts too near the arrays' end."""
    count, full = uint64(offset), uint64(offset + room)
    for i in range(first, last):
        run_starts[i] = count
        k, end, reached = uint64(starts[i]), uint64(ends[i]), uint64(0)
        stop = min(end, uint64(len(columns) - LANES))
        while k < stop and count < full:
            prefetch(columns, k + uint64(_AHEAD))
            column, length = uint64(columns[k]), min(consecutive(columns, k), end - k)
            if column < reached:  # SciPy, which shares the arrays, may sort such a row in place
                count = uint64(run_starts[i])
                break
            words[count] = column << uint64(_LENGTH_BITS) | length
            count, k, reached = count + uint64(1), k + length, column + length
        run_ends[i] = count if k >= end or _ascend(columns, k, end, reached) else run_starts[i]


@kernel()
def _ascend(columns: Array, start: int, end: int, least: int) -> bool:
    for k in range(start, end):
        if columns[k] < least:
            return False
        least = uint64(columns[k])
    return True


@kernel()
def product(
    starts: Array, ends: Array, columns: Array, run_starts: Array, run_ends: Array, words: Array,
    values: Array, first: int, last: int, xs: Array, out: Array,
) -> None:  # fmt: skip
    x, one = np.zeros(xs.shape[1] + LANES, xs.dtype), uint64(1)
    for item in range(len(xs)):
        for j in range(xs.shape[1]):
            x[j] = xs[item, j]
        for i in range(first, last):
            # In a choice of rows, what comes next lies elsewhere.
            following = min(i + 1, last - 1)
            is_apart = starts[following] > ends[i]
            ahead = uint64(starts[following] - starts[i] if is_apart else _AHEAD)
            prefetch(words, uint64(run_starts[following]))
            k, run, stop = uint64(starts[i]), uint64(run_starts[i]), uint64(run_ends[i])
            a = b = no_sums(x)
            while run < stop:
                prefetch(values, k + ahead)
                word = words[run]
                a = add_products(a, values, k, x, _column(word), _length(word))
                k += _length(word)
                word = words[run + one] if run + one < stop else words.dtype.type(0)
                if word:
                    b = add_products(b, values, k, x, _column(word), _length(word))
                    k += _length(word)
                run += one + one
            out[item, i] = total(a, b) + sparse_dot(k, ends[i], columns, values, x)


@kernel()
def adjoint(
    starts: Array, ends: Array, columns: Array, run_starts: Array, run_ends: Array, words: Array,
    values: Array, rows: Array, ys: Array, out: Array,
) -> None:  # fmt: skip
    for item in range(len(ys)):
        sums = np.zeros(out.shape[1] + LANES, out.dtype)
        for i in rows:
            if ys[item, i] != 0:
                k, y = uint64(starts[i]), ys[item, i]
                for run in range(uint64(run_starts[i]), uint64(run_ends[i])):
                    prefetch(values, k + uint64(_AHEAD))
                    word = words[run]
                    add_multiple(y, values, k, sums, _column(word), _length(word))
                    k += _length(word)
                sparse_add(k, ends[i], columns, values, y, sums)
        for j in range(out.shape[1]):
            out[item, j] += sums[j]
