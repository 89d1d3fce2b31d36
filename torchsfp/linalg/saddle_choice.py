"""Which factor serves a saddle-point system: dense or sparse, of one item or of a batch."""

import math
from typing import Any

import numpy as np

from torchsfp.linalg.by_item import Array
from torchsfp.linalg.costs import OVERHEAD, dense_work
from torchsfp.linalg.dense_saddles import DenseSaddles
from torchsfp.linalg.item_matrices import AnyRows, ItemMatrices, rescaled
from torchsfp.linalg.item_saddles import Spares, SparseSaddles
from torchsfp.linalg.saddle import DenseSaddle, Rows, SparseSaddle, is_semidefinite, saddle_work

# Up to so many rows and columns in all, a dense factor with pivoting beats any other.
_MOST_TO_PIVOT = 120


def cheapest_saddle(square: AnyRows, rows: AnyRows, is_equation: Array) -> tuple[bool, float]:
    """Whether the factor should be dense, and its work for one item."""
    (height, width), is_batch = rows.shape, isinstance(rows, ItemMatrices)
    equations = int(np.count_nonzero(is_equation))
    dense = dense_work(height - equations, width + equations)
    entries = rows.nnz + (0 if square is None else square.nnz)
    is_full = 10 * entries > (height + width) * width
    if height + width <= _MOST_TO_PIVOT or (is_full and dense < math.inf):
        return True, dense
    if is_batch:  # sparse factors are made in turn
        sparse = saddle_work(square and square.stacked(), rows.stacked())
        return (True, dense) if dense < sparse + OVERHEAD else (False, sparse)
    sparse = saddle_work(square, rows)
    # Squaring the rows costs digits, which only a clear gain in time is worth.
    return (True, dense) if sparse > max(1e6, 3 * dense) else (False, sparse)


def saddle_for(
    square: AnyRows, rows: AnyRows, is_equation: Array, *, dense: bool, spares: Spares | None = None
) -> Any:
    """`spares` holds sparse factors that are out of use, with their orderings."""
    spares = {} if spares is None else spares
    if isinstance(rows, ItemMatrices):
        return (
            DenseSaddles(square, rows, is_equation)
            if dense
            else SparseSaddles(square, rows, spares)
        )
    if dense:
        return DenseSaddle(square, rows, is_equation | (sum(rows.shape) <= _MOST_TO_PIVOT))
    return SparseSaddle(square, rows)


def are_semidefinite(square: AnyRows, share: float) -> bool:
    """As `is_semidefinite`, for every item."""
    if not isinstance(square, ItemMatrices) or not len(square.values):
        return is_semidefinite(getattr(square, "shared", square), share)
    diagonal, size = square.diagonal(), square.shape[0]
    largest = diagonal.max(0)
    if (diagonal < -1e-12 * largest).any() or square.places.is_diagonal:
        return not (diagonal < -1e-12 * largest).any()
    scale = (
        np.where(diagonal > 1e-12 * largest, diagonal, np.where(largest > 0, largest, 1)) ** -0.5
    )
    unit, none = rescaled(square, scale, scale), np.zeros(0, bool)
    no_rows = ItemMatrices.shared_by(len(largest), Rows((0, size))).scaled(scale[:0], scale)
    saddles = saddle_for(unit, no_rows, none, dense=cheapest_saddle(unit, no_rows, none)[0])
    lift = np.full(scale.shape, share * np.diff(square.places.pattern.indptr).max())
    return bool((saddles.factor(lift, scale[:0]) & saddles.is_definite()).all())
