"""The factors of `saddle.py`, for each item of a batch.

They are factors of the system without the items' own scaling, where all may share their rows.
"""

import weakref
from typing import Any

import numpy as np

from torchsfp.basics.deadline import check_deadline
from torchsfp.linalg.by_item import Array, PerItem, zeros
from torchsfp.linalg.item_matrices import ItemMatrices, without_factors
from torchsfp.linalg.saddle import SparseFactor, upper_triangle

Spares = dict[Any, list[SparseFactor]]


class ItemSaddles:
    """`square` has the same factors on both sides as `rows` has on its right."""

    exact_rows: Any = slice(0)
    """Those whose `bottom` is taken for zero."""

    def load(self, square: ItemMatrices | None, rows: ItemMatrices) -> None:
        """Take new values for the items' own entries."""
        self.square, self.rows, self.columns = square, rows, rows.T

    def factor(self, top: Array, bottom: Array, items: PerItem = None) -> Array:
        """Anew for `items`, or all. False for those where a pivot vanished."""
        check_deadline()
        rows = self.rows
        top, bottom = without_factors(rows.right, top, 2), without_factors(rows.left, bottom, 2)
        is_finite = np.isfinite(top.sum(0) + bottom.sum(0))
        items = is_finite if items is None else items & is_finite
        return is_finite & self._factor(top, bottom, np.flatnonzero(items))

    def solve(self, upper: Array, lower: Array, items: PerItem = np.True_) -> tuple[Array, Array]:
        """For the other items than these, the answer may be anything."""
        left, right = self.rows.left, self.rows.right
        x, y = self._solve(without_factors(right, upper), without_factors(left, lower), items)
        return without_factors(right, x), without_factors(left, y)

    def _factor(self, top: Array, bottom: Array, index: Array) -> Array:
        raise NotImplementedError

    def _solve(self, upper: Array, lower: Array, items: PerItem) -> tuple[Array, Array]:
        raise NotImplementedError


class SparseSaddles(ItemSaddles):
    """One pattern, and a factor for each item."""

    def __init__(self, square: ItemMatrices | None, rows: ItemMatrices, spares: Spares) -> None:
        self._upper, self._sources = upper_triangle(square and square.stacked(), rows.stacked())
        count = rows.values.shape[1]
        key = self._upper.indptr.tobytes(), self._upper.indices.tobytes()
        spare = spares.setdefault(key, [])
        self._factors = [spare.pop() if spare else SparseFactor() for _ in range(count)]
        weakref.finalize(self, spare.extend, self._factors)
        self._is_usable, self._is_definite = np.zeros((2, count), bool)
        self._is_unjudged = np.zeros(count, bool)
        self.load(square, rows)

    def load(self, square: ItemMatrices | None, rows: ItemMatrices) -> None:
        super().load(square, rows)
        parts = [zeros(self._upper.shape[0], rows.values)]
        for matrices in (rows,) if square is None else (square, rows):
            parts += [matrices.shared.data[:, None] + zeros(1, rows.values), matrices.values]
        self._entries = np.ascontiguousarray(np.concatenate(parts)[self._sources].T)
        self._own = 0.0 if square is None else without_factors(rows.right, square.diagonal(), 2)

    def _factor(self, top: Array, bottom: Array, index: Array) -> Array:
        diagonal = np.concatenate([top + self._own, -bottom])
        self._entries[:, self._upper.indptr[1:] - 1] = diagonal.T
        for k in index:
            self._upper.data[:] = self._entries[k]
            self._is_usable[k] = self._factors[k].update(self._upper)
        self._is_unjudged[index] = self._is_usable[index]
        return self._is_usable

    def is_definite(self) -> Array:
        for k in np.flatnonzero(self._is_unjudged):
            self._is_definite[k] = self._factors[k].positive_pivots() == self.rows.shape[1]
        self._is_unjudged[:] = False
        return self._is_definite

    def _solve(self, upper: Array, lower: Array, items: PerItem) -> tuple[Array, Array]:
        both = np.ascontiguousarray(np.concatenate([upper, lower]).T)
        both[~self._is_usable] = np.nan
        for k in np.flatnonzero(self._is_usable & items):
            both[k] = self._factors[k].solve(both[k])
        both = np.ascontiguousarray(both.T)
        return both[: len(upper)], both[len(upper) :]
