"""Compiled work on one row of a matrix. Import this module lazily.

A sparse row is `columns[starts[i]:ends[i]]`, in any order and with repeats allowed. `runs` is None
or a `runs.Runs`. Those cover the row's first entries, and the rest are read one by one.
"""

from typing import Any

import numpy as np
from numba import uint64

from torchsfp.linalg.compiling import Array, kernel
from torchsfp.linalg.lanes import LANES, add_multiple, add_products, consecutive, no_sums, total
from torchsfp.linalg.prefetch import prefetch

# In entries: a page of memory, at whose end the processor's own prefetching may stop.
AHEAD = 1024
_LENGTH_BITS = 4


@kernel(inline="always")
def sparse_dot(
    i: int, starts: Array, ends: Array, columns: Array, values: Array, runs: Any,
    x: Array, ahead: int,
) -> float:  # fmt: skip
    k, a = _dot_by_runs(i, uint64(starts[i]), values, runs, x, uint64(ahead))
    # Four scalar sums beat the vector gather that the compiler would choose.
    stop, one, two, three, four = uint64(ends[i]), uint64(1), uint64(2), uint64(3), uint64(4)
    b = c = d = x.dtype.type(0)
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
    i: int, starts: Array, ends: Array, columns: Array, values: Array, runs: Any,
    scale: float, out: Array,
) -> None:  # fmt: skip
    for k in range(_add_by_runs(i, uint64(starts[i]), values, runs, scale, out), uint64(ends[i])):
        out[columns[k]] += scale * values[k]


@kernel()
def _dot_by_runs(i: int, k: Any, values: Array, runs: Any, x: Array, ahead: Any) -> Any:
    """Where the runs end, and their sum."""
    if runs is None:
        return k, x.dtype.type(0)
    run, stop, words = uint64(runs.starts[i]), uint64(runs.ends[i]), runs.words
    a = b = no_sums(x)
    while run < stop:
        prefetch(values, k + ahead)
        a = add_products(a, values, k, x, _column(words[run]), _length(words[run]))
        k, run = k + _length(words[run]), run + uint64(1)
        if run < stop:
            b = add_products(b, values, k, x, _column(words[run]), _length(words[run]))
            k, run = k + _length(words[run]), run + uint64(1)
    return k, total(a, b)


@kernel()
def _add_by_runs(i: int, k: Any, values: Array, runs: Any, scale: float, out: Array) -> Any:
    if runs is None:
        return k
    for run in range(uint64(runs.starts[i]), uint64(runs.ends[i])):
        word = runs.words[run]
        prefetch(values, k + uint64(AHEAD))
        add_multiple(scale, values, k, out, _column(word), _length(word))
        k += _length(word)
    return k


@kernel(inline="always")
def _column(word: int) -> np.uint64:
    return uint64(word) >> uint64(_LENGTH_BITS)


@kernel(inline="always")
def _length(word: int) -> np.uint64:
    return uint64(word) & uint64(2**_LENGTH_BITS - 1)


@kernel()
def find_runs(
    starts: Array, ends: Array, columns: Array, width: int, runs: Any,
    first: int, last: int, offset: int, room: int,
) -> None:  # fmt: skip
    """Write at most `room` words from `offset` on. No run's lanes pass the end of any array."""
    count, full = uint64(offset), uint64(offset + room)
    for i in range(first, last):
        k, end, reached, before = uint64(starts[i]), uint64(ends[i]), uint64(0), count
        stop = min(end, uint64(len(columns) - LANES))
        while k < stop and count < full and reached <= columns[k] <= width - LANES:
            prefetch(columns, k + uint64(AHEAD))
            column, length = uint64(columns[k]), min(consecutive(columns, k), end - k)
            runs.words[count] = column << uint64(_LENGTH_BITS) | length
            count, k, reached = count + uint64(1), k + length, column + length
        for rest in range(k, end):
            if columns[rest] < reached:  # SciPy, which shares the arrays, may sort it in place
                count = before
                break
            reached = uint64(columns[rest])
        runs.starts[i], runs.ends[i] = before, count


@kernel(reorder=True)
def dense_dot(row: Array, x: Array) -> float:
    total = x.dtype.type(0)
    for j in range(len(x)):
        total += row[j] * x[j]
    return total


@kernel(inline="always")
def dense_add(row: Array, scale: float, out: Array) -> None:
    for j in range(len(out)):
        out[j] += scale * row[j]
