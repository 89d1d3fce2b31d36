"""Dense saddle-point systems of a batch, in the null space of the equations that all share."""

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg.batched_factors import BatchedFactors, Blocks, Diagonals
from torchsfp.linalg.by_item import Array, PerItem, as_slice
from torchsfp.linalg.item_matrices import ItemMatrices, times, without_factors
from torchsfp.linalg.item_saddles import ItemSaddles
from torchsfp.linalg.null_space import null_space
from torchsfp.linalg.tiled_cholesky import TiledCholesky

# Up to so many rows and columns in all, every row stays in the pivoted factor.
_MOST_TO_PIVOT = 30


class DenseSaddles(ItemSaddles):
    """Rows are kept or folded in, as in `DenseSaddle`. The basis, and the products of the other
    shared rows with it, are found once."""

    def __init__(self, square: ItemMatrices | None, rows: ItemMatrices, is_equation: Array) -> None:
        shared, is_left = rows.shared_dense, np.ones(len(is_equation), bool)
        equations = np.flatnonzero(is_equation[: len(shared)])
        self._space = null_space(shared[equations])
        if self._space is not None:
            self.exact_rows, is_left[equations] = as_slice(equations), False
        is_kept = is_equation | (sum(rows.shape) <= _MOST_TO_PIVOT)
        kept, folded = (np.flatnonzero(is_left & m) for m in (is_kept, ~is_kept))
        self._kept, self._folded, self._count = as_slice(kept), as_slice(folded), len(kept)
        (shared_kept, own_kept), (shared_folded, own_folded) = (
            np.split(index, [np.searchsorted(index, len(shared))]) for index in (kept, folded)
        )
        self._own_places = own_folded - len(shared), own_kept - len(shared)
        self._shared_folded = shared[shared_folded]
        # The diagonal on the unknowns weighs the rows of the basis, as `bottom` does the others.
        weighed = self._reduced(self._shared_folded)
        weighed = weighed if self._space is None else torch.cat([weighed, self._space.basis])
        self._width, items = weighed.shape[1], rows.values.shape[1]
        self._factors: TiledCholesky | BatchedFactors
        if not (len(kept) or len(own_folded)) and TiledCholesky.pays(self._width, items):
            self._factors = TiledCholesky(weighed, items)
        else:
            self._factors = BatchedFactors(weighed, self._reduced(shared[shared_kept]), items)
        self._is_usable, self._weights = np.zeros(items, bool), np.ones((len(folded), items))
        self._top = np.zeros((rows.shape[1], items))
        self.load(square, rows)

    def _reduced(self, rows: Tensor) -> Tensor:
        return rows if self._space is None else rows @ self._space.basis

    def load(self, square: ItemMatrices | None, rows: ItemMatrices) -> None:
        super().load(square, rows)
        self._diagonal: Array | float = 0.0
        self._square: Tensor | None = None
        if square is not None and square.nnz:
            if len(square.values) and square.places.is_diagonal:
                self._diagonal = without_factors(rows.right, square.diagonal(), 2)
            else:
                dense = square.own_dense if len(square.values) else square.shared_dense
                self._square = self._reduced(self._reduced(dense).mT)
        own = [rows.own_dense[:, as_slice(at)] if len(at) else None for at in self._own_places]
        self._own_folded = own[0]
        reduced = (None if part is None else self._reduced(part) for part in own)
        self._factors.load(Blocks(self._square, *reduced))

    def _factor(self, top: Array, bottom: Array, index: Array) -> Array:
        if not len(index):
            return self._is_usable
        chosen = slice(None) if len(index) == len(self._is_usable) else index
        self._top[:, chosen] = (top + self._diagonal)[:, chosen]
        self._weights[:, chosen] = 1 / bottom[self._folded][:, chosen]
        weights, own_weights = np.split(self._weights, [len(self._shared_folded)])
        added: Array | None = self._top[: self._width]
        # The basis is orthonormal, so a multiple of the identity remains one.
        if self._space is not None and not (self._top == self._top[:1]).all():
            weights, added = np.concatenate([weights, self._top]), None
        diagonals = Diagonals(weights, added, own_weights, bottom[self._kept])
        self._is_usable = self._factors.factor(diagonals, index)
        return self._is_usable

    def is_definite(self) -> Array:
        return self._factors.is_definite()

    def _solve(self, upper: Array, lower: Array, items: PerItem) -> tuple[Array, Array]:
        y, right, x, space = np.empty(lower.shape), upper, None, self._space
        on_folded, on_kept = lower[self._folded], lower[self._kept]
        if space is not None:  # a point that meets the shared equations comes first
            x = times(space.inverse, lower[self.exact_rows])
            right, on_folded = upper - self._curved(x), on_folded - self._folded_times(x)
            on_kept = on_kept - self.rows.plain_times(x)[self._kept] if self._count else on_kept
        right = right + self._folded_transposed(on_folded * self._weights)
        right = right if space is None else times(space.basis.T, right)
        both = self._factors.solve(np.concatenate([right, on_kept]) if self._count else right)
        step, y[self._kept] = both[: self._width], both[self._width :]
        x = step if space is None else x + times(space.basis, step)
        y[self._folded] = on_folded = (self._folded_times(x) - lower[self._folded]) * self._weights
        if space is not None:
            y[self.exact_rows] = 0
            pushed = (
                self.rows.plain_transposed_times(y)
                if self._count
                else self._folded_transposed(on_folded)
            )
            y[self.exact_rows] = times(space.inverse.T, upper - self._curved(x) - pushed)
        return x, y

    def _folded_times(self, x: Array) -> Array:
        product = times(self._shared_folded, x)
        return (
            product
            if self._own_folded is None
            else np.concatenate([product, times(self._own_folded, x)])
        )

    def _folded_transposed(self, y: Array) -> Array:
        shared, own = np.split(y, [len(self._shared_folded)])
        product = times(self._shared_folded.T, shared)
        return product if self._own_folded is None else product + times(self._own_folded.mT, own)

    def _curved(self, x: Array) -> Array:
        if self.square is None or self._square is None:
            return self._top * x
        return self._top * x + self.square.plain_times(x)
