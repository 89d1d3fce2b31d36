"""Factors of `[[P + diag(top), Aᵀ], [A, −diag(bottom)]]`, on the host and in float64.

With positive diagonals this matrix is quasi-definite: it has an `L D Lᵀ` factor in any order. So
one ordering serves every choice of binding rows, and a full row or column fills nothing in.
"""

import math
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse

from torchsfp.basics.deadline import check_deadline

Array = np.ndarray
Rows: TypeAlias = scipy.sparse.csr_array

# About 1 GB as a sparse factor.
MOST_FACTOR_ENTRIES = 2**26


def sparse_work(square: Rows | None, rows: Rows) -> float:
    """The multiplications in one factorization; infinite if the factor would not fit."""
    from torchsfp.linalg.graphs import factor_size

    upper = _pattern(square, rows)[0]
    upper.data[upper.indptr[1:] - 1] = 0  # the diagonal
    graph = upper + upper.T
    starts, neighbours = graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
    entries, work = factor_size(starts, neighbours, MOST_FACTOR_ENTRIES)
    return work + 10 * entries if entries <= MOST_FACTOR_ENTRIES else math.inf


def _pattern(square: Rows | None, rows: Rows) -> tuple[Any, Array]:
    """The upper triangle, and where its entries lie in `(diagonals, square.data, rows.data)`."""
    height, width = rows.shape
    size = height + width
    square = Rows((width, width)) if square is None else square
    own_rows = np.repeat(np.arange(width), np.diff(square.indptr))
    above = np.flatnonzero(square.indices < own_rows)
    # By symmetry, a row's entries left of the diagonal are that column's entries above it.
    counts = np.concatenate([np.bincount(own_rows[above], minlength=width), np.diff(rows.indptr)])
    ends = counts.cumsum()
    indices = np.concatenate([square.indices[above], rows.indices])
    sources = size + np.concatenate([above, square.nnz + np.arange(rows.nnz)])
    indices, sources = (np.insert(part, ends, np.arange(size)) for part in (indices, sources))
    starts = np.concatenate([[0], ends + np.arange(1, size + 1)])
    return scipy.sparse.csc_matrix((np.ones(len(indices)), indices, starts), (size, size)), sources


class SparseSaddle:
    """The first factorization finds the ordering. Later ones must have the same pattern."""

    def __init__(self, square: Rows | None, rows: Rows) -> None:
        self._upper, self._sources = _pattern(square, rows)
        self._factor: Any = None
        self.load(square, rows)

    def load(self, square: Rows | None, rows: Rows) -> None:
        """Take new values on the same pattern."""
        self.square, self.rows, self.columns = square, rows, rows.T
        self._own = 0.0 if square is None else square.diagonal()
        blank = np.zeros(self._upper.shape[0])
        values = np.concatenate([blank, () if square is None else square.data, rows.data])
        self._upper.data[:] = values[self._sources]

    def factor(self, top: Array, bottom: Array) -> bool:
        """False if a pivot vanished. A factor may also be spoilt by rounding without that."""
        import qdldl

        check_deadline()
        self._upper.data[self._upper.indptr[1:] - 1] = np.concatenate([top + self._own, -bottom])
        try:
            if self._factor is None:
                self._factor = qdldl.Solver(self._upper, upper=True)
            else:
                self._factor.update(self._upper, upper=True)
        except RuntimeError:
            return False
        return True

    def is_definite(self) -> bool:
        """Whether `P + diag(top) + Aᵀ diag(bottom)⁻¹ A` is, by the signs of the pivots."""
        return np.count_nonzero(self._factor.factors()[1] > 0) == self.rows.shape[1]

    def solve(self, upper: Array, lower: Array) -> tuple[Array, Array]:
        both = self._factor.solve(np.concatenate([upper, lower]))
        return both[: len(upper)], both[len(upper) :]


class DenseSaddle:
    """The same system, through the Cholesky factor of `P + diag(top) + Aᵀ diag(bottom)⁻¹ A`."""

    def __init__(self, square: Rows | None, rows: Rows) -> None:
        self.square = None if square is None else square.toarray()
        self.rows = rows.toarray()
        self.columns = self.rows.T

    def factor(self, top: Array, bottom: Array) -> bool:
        check_deadline()
        self._bottom, root = bottom, self.rows / np.sqrt(bottom)[:, None]
        normal = root.T @ root if self.square is None else root.T @ root + self.square
        normal[np.diag_indices_from(normal)] += top
        try:
            self._factor = scipy.linalg.cho_factor(normal, overwrite_a=True, check_finite=False)
        except np.linalg.LinAlgError:
            return False
        return True

    def solve(self, upper: Array, lower: Array) -> tuple[Array, Array]:
        right = upper + self.columns @ (lower / self._bottom)
        x = scipy.linalg.cho_solve(self._factor, right, check_finite=False)
        return x, (self.rows @ x - lower) / self._bottom


Saddle = SparseSaddle | DenseSaddle


def refined_solve(
    saddle: Saddle, top: Array, bottom: Array, upper: Array, lower: Array, rtol: float
) -> tuple[Array, Array, float]:
    """The solution after iterative refinement, and its residual relative to the right side."""
    size = math.sqrt(upper @ upper + lower @ lower) or 1.0
    x, y = saddle.solve(upper, lower)
    best = x, y, math.inf
    for _ in range(6):
        above = upper - top * x - saddle.columns @ y
        above = above if saddle.square is None else above - saddle.square @ x
        below = lower - saddle.rows @ x + bottom * y
        error, earlier = math.sqrt(above @ above + below @ below) / size, best[2]
        best = (x, y, error) if error < earlier else best
        if not rtol < error < earlier / 3:
            break
        more_x, more_y = saddle.solve(above, below)
        x, y = x + more_x, y + more_y
    return best


def equilibrate(square: Rows | None, rows: Rows) -> tuple[Array, Array]:
    """Factors for the rows and columns that bring their entries near 1.

    Geometric means come first, since they do not depend on the units that the data came in. Then
    the largest entries are made 1 (Ruiz, 2001).
    """
    height, width = rows.shape
    kept = np.flatnonzero(rows.data)
    i = width + np.repeat(np.arange(height), np.diff(rows.indptr))[kept]
    j, sizes = rows.indices[kept].astype(np.int64), abs(rows.data[kept])
    logs, shift = np.log(sizes), np.zeros(width + height)
    counts = np.bincount(np.concatenate([i, j]), minlength=len(shift)).clip(1)
    for side in (j, i) * 3:
        shift -= np.bincount(side, logs + shift[i] + shift[j], len(shift)) / counts
    scale = np.exp(shift)
    if square is not None:
        entries = square.tocoo()
        i, j = np.concatenate([i, entries.row]), np.concatenate([j, entries.col])
        sizes = np.concatenate([sizes, abs(entries.data)])
    for _ in range(4):
        scaled, largest = sizes * scale[i] * scale[j], np.zeros(len(scale))
        np.maximum.at(largest, i, scaled)
        np.maximum.at(largest, j, scaled)
        scale /= np.sqrt(np.where(largest > 0, largest, 1.0))
    return scale[width:], scale[:width]


def scaled(matrix: Rows, left: Array, right: Array) -> Rows:
    """`diag(left) matrix diag(right)`, on the same pattern."""
    values = matrix.data * np.repeat(left, np.diff(matrix.indptr)) * right[matrix.indices]
    return Rows((values, matrix.indices, matrix.indptr), matrix.shape)


def is_semidefinite(square: Rows, share: float) -> bool:
    """Whether changes of this share in its entries could leave no eigenvalue negative."""
    diagonal, size = square.diagonal(), square.shape[0]
    largest = diagonal.max(initial=0)
    if diagonal.min() < -1e-12 * largest:
        return False
    scale = 1 / np.sqrt(np.where(diagonal > 1e-12 * largest, diagonal, largest or 1.0))
    unit, no_rows = scaled(square, scale, scale), Rows((0, size))
    sums = abs(unit).sum(1)
    if (2 * unit.diagonal() >= sums).all():  # Gershgorin's discs
        return True
    lift = np.full(size, share * sums.max())
    if unit.nnz > size**2 / 20:
        return DenseSaddle(unit, no_rows).factor(lift, np.zeros(0))
    if sparse_work(unit, no_rows) == math.inf:
        from scipy.sparse.linalg import eigsh

        return bool(eigsh(unit, 1, which="SA", tol=1e-3, v0=np.cos(np.arange(size)))[0] > -lift[0])
    saddle = SparseSaddle(unit, no_rows)
    return saddle.factor(lift, np.zeros(0)) and saddle.is_definite()
