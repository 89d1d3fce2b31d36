"""LAPACK's factors of `[[square + diag(d) + Aᵀ diag(w) A, Kᵀ], [K, −diag(bottom)]]`, for a batch.

The rows of `A` are folded in, and those of `K` are kept. The items share the first rows of each.
With no `K` the factor is Cholesky's, and otherwise Bunch and Kaufman's.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg.by_item import Array
from torchsfp.linalg.saddle import positive_eigenvalues


class Blocks(NamedTuple):
    """The matrices that change from step to step. The rows are the items' own."""

    square: Tensor | None
    """One for all items, or one for each."""
    folded: Tensor | None = None
    kept: Tensor | None = None


class Diagonals(NamedTuple):
    weights: Array
    """Of the shared rows of `A`, or only of the first of them."""
    added: Array | None
    own_weights: Array
    bottom: Array


class BatchedFactors:
    """`folded` and `kept` are the shared rows."""

    def __init__(self, folded: Tensor, kept: Tensor, items: int) -> None:
        self._folded, self._kept, self._width = folded, kept, folded.shape[1]
        self._factors: tuple[Tensor, ...] = ()
        self._is_usable = np.zeros(items, bool)

    def load(self, blocks: Blocks) -> None:
        self._blocks = blocks

    def factor(self, diagonals: Diagonals, index: Array) -> Array:
        """Anew for the items at `index`. Returns which of all items have a factor."""
        count = len(self._is_usable)
        chosen: Any = slice(None) if len(index) == count else index
        own = [v if v is None else torch.from_numpy(v[:, chosen]).T for v in diagonals]
        matrix = self._gram(chosen, *own[:3])  # type: ignore[arg-type]
        if len(diagonals.bottom):
            matrix = self._bordered(chosen, matrix, own[3])  # type: ignore[arg-type]
            *factors, failed = torch.linalg.ldl_factor_ex(matrix.nan_to_num_(0.0, 0.0, 0.0))
        else:
            *factors, failed = torch.linalg.cholesky_ex(matrix)
        if len(index) == count:
            self._factors = tuple(factors)
        else:
            blanks = (f[:1].repeat_interleave(count, 0) for f in factors)
            self._factors = self._factors or tuple(blanks)
            for whole, part in zip(self._factors, factors, strict=True):
                whole[index] = part
        self._is_usable[index] = failed.numpy() == 0
        return self._is_usable

    def _gram(
        self, chosen: Any, weights: Tensor, added: Tensor | None, own_weights: Tensor
    ) -> Tensor:
        rows, (square, own, _) = self._folded[: weights.shape[1]], self._blocks
        matrix = rows.T @ (weights.unsqueeze(-1) * rows)
        if added is not None:
            matrix.diagonal(0, 1, 2).add_(added)
        if square is not None:
            matrix += square if square.ndim == 2 else square[chosen]
        if own is not None:
            own = own[chosen]
            matrix.baddbmm_(own.mT, own * own_weights.unsqueeze(-1))
        return matrix

    def _bordered(self, chosen: Any, matrix: Tensor, bottom: Tensor) -> Tensor:
        """Only the lower triangle is read."""
        width, own, size = self._width, self._blocks.kept, self._width + bottom.shape[1]
        whole = matrix.new_zeros(len(matrix), size, size)
        whole[:, :width, :width] = matrix
        whole[:, width : width + len(self._kept), :width] = self._kept
        if own is not None:
            whole[:, -own.shape[1] :, :width] = own[chosen]
        whole.diagonal(0, 1, 2)[:, width:] = -bottom
        return whole

    def is_definite(self) -> Array:
        """Whether the matrix is, once the kept rows are folded in too."""
        if len(self._factors) < 2:
            return self._is_usable
        return positive_eigenvalues(*(part.numpy() for part in self._factors)) == self._width

    def solve(self, right: Array) -> Array:
        if not self._factors:
            return right * np.nan
        columns, factor = torch.from_numpy(right).T.contiguous().unsqueeze(-1), self._factors[0]
        if len(self._factors) == 2:
            columns = torch.linalg.ldl_solve(*self._factors, columns)
        else:
            columns = torch.linalg.solve_triangular(factor, columns, upper=False)
            columns = torch.linalg.solve_triangular(factor.mT, columns, upper=True)
        return columns.squeeze(-1).T.contiguous().numpy()
