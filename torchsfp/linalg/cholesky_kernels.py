"""Cholesky factors of many small matrices, with neighbouring items in the lanes of a vector.

LAPACK takes them in turn, at a fraction of its speed. A factor's tile has `LANES` items, and holds
the lower triangle row by row, with the reciprocals of its diagonal.
"""

import math
from typing import Any

import numpy as np
from numba import int64, uint64

from torchsfp.linalg.compiling import Array, kernel
from torchsfp.linalg.lanes import LANES, add_products, add_scaled, no_sums, settle


@kernel(inline="always")
def _products(a: Array, i: int, b: Array, j: int, count: int) -> tuple[Any, Any]:
    """Of `count` entries from `a[i]` and `b[j]` on, in two sums that do not wait for each other."""
    even, odd = no_sums(a), no_sums(a)
    for k in range(0, LANES * (count - 1), 2 * LANES):
        even = add_products(even, a, i + k, b, j + k, LANES)
        odd = add_products(odd, a, i + k + LANES, b, j + k + LANES, LANES)
    if count % 2:
        last = LANES * (count - 1)
        even = add_products(even, a, i + last, b, j + last, LANES)
    return even, odd


@kernel(inline="always")
def _add_gram(columns: Array, scaled: Array, j: int, tile: Array, ones: Array) -> None:
    """To column `j` of the tile. `scaled` is minus that column times the weights."""
    width, none = uint64(len(columns)), no_sums(tile)
    for i in range(uint64(j), width, uint64(4)):  # four rows share each load
        end = width - uint64(1)
        rows = i, min(i + uint64(1), end), min(i + uint64(2), end), min(i + uint64(3), end)
        a, b, c, d = none, none, none, none
        for k in range(uint64(columns.shape[1])):  # type: ignore[call-overload]
            place = k * uint64(LANES)
            a = add_scaled(a, columns[rows[0], k], scaled, place)
            b = add_scaled(b, columns[rows[1], k], scaled, place)
            c = add_scaled(c, columns[rows[2], k], scaled, place)
            d = add_scaled(d, columns[rows[3], k], scaled, place)
        row = int64(i)
        for sums in (a, b, c, d):
            if row < len(columns):
                settle(sums, none, tile, LANES * (row * (row + 1) // 2 + j), ones, 0)
            row += 1


@kernel()
def factor_tiles(
    start: Array,
    diagonal: Array,
    columns: Array,
    weights: Array,
    tiles: Array,
    first: int,
    last: int,
) -> None:
    """Of `start + diag(diagonal) + columns diag(weights) columnsᵀ`, all but `columns` in tiles.

    `start` may be one tile for all. An item that is not definite gets NaN.
    """
    (width, height), ones = columns.shape, np.ones(LANES)
    scaled = np.empty(height * LANES)
    for t in range(first, last):
        tile, own, source = tiles[t], weights[t], start[t % len(start)]
        for entry in range(uint64(len(tile))):
            tile[entry] = source[entry]
        for j in range(width):
            for lane in range(LANES):
                tile[LANES * (j * (j + 3) // 2) + lane] += diagonal[t, LANES * j + lane]
            for k in range(uint64(height)):  # type: ignore[call-overload]
                for lane in range(k * uint64(LANES), (k + uint64(1)) * uint64(LANES)):
                    scaled[lane] = -columns[j, k] * own[lane]
            _add_gram(columns, scaled, j, tile, ones)
        for i in range(width):
            row = LANES * (i * (i + 1) // 2)
            for j in range(i):
                other = LANES * (j * (j + 1) // 2)
                even, odd = _products(tile, row, tile, other, j)
                settle(even, odd, tile, row + LANES * j, tile, other + LANES * j)
            even, odd = _products(tile, row, tile, row, i)
            settle(even, odd, tile, row + LANES * i, ones, 0)
            for place in range(row + LANES * i, row + LANES * (i + 1)):
                tile[place] = 1 / math.sqrt(tile[place]) if tile[place] > 0 else math.nan


@kernel()
def solve_tiles(tiles: Array, vectors: Array, first: int, last: int) -> None:
    """In place, for `vectors` of shape (width, items)."""
    width = len(vectors)
    x = np.zeros(width * LANES)
    for t in range(first, last):
        tile, used = tiles[t], min(LANES, vectors.shape[1] - t * LANES)
        for i in range(width):
            row = LANES * (i * (i + 1) // 2)
            for lane in range(used):
                x[LANES * i + lane] = vectors[i, t * LANES + lane]
            even, odd = _products(tile, row, x, 0, i)
            settle(even, odd, x, LANES * i, tile, row + LANES * i)
        for i in range(width - 1, -1, -1):
            sums = no_sums(x)
            for k in range(i + 1, width):
                sums = add_products(sums, tile, LANES * (k * (k + 1) // 2 + i), x, LANES * k, LANES)
            settle(sums, no_sums(x), x, LANES * i, tile, LANES * (i * (i + 3) // 2))
            for lane in range(used):
                vectors[i, t * LANES + lane] = x[LANES * i + lane]
