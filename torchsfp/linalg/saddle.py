"""Factors of `[[P + diag(top), Aᵀ], [A, −diag(bottom)]]`, on the host and in float64.

With positive diagonals this matrix is quasi-definite: it has an `L D Lᵀ` factor in any order. So
one ordering serves every choice of binding rows, and a full row or column fills nothing in.
"""

import math
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import torch
from scipy.linalg import lapack

from torchsfp.basics.deadline import check_deadline
from torchsfp.linalg.by_item import Array, PerItem, each, inner, merged, some
from torchsfp.linalg.convert import with_values
from torchsfp.linalg.costs import sparse_work

Rows: TypeAlias = scipy.sparse.csr_array


def row_of_each_entry(matrix: Rows) -> Array:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def saddle_work(square: Rows | None, rows: Rows) -> float:
    """The work of a sparse factor."""
    upper = upper_triangle(square, rows)[0]
    upper.data[upper.indptr[1:] - 1] = 0  # the diagonal
    return sparse_work(upper + upper.T)


def upper_triangle(square: Rows | None, rows: Rows) -> tuple[Any, Array]:
    """The upper triangle, and where its entries lie in `(diagonals, square.data, rows.data)`."""
    height, width = rows.shape
    size = height + width
    square = Rows((width, width)) if square is None else square
    own_rows = row_of_each_entry(square)
    above = np.flatnonzero(square.indices < own_rows)
    # By symmetry, a row's entries left of the diagonal are that column's entries above it.
    counts = np.concatenate([np.bincount(own_rows[above], minlength=width), np.diff(rows.indptr)])
    ends = counts.cumsum()
    indices = np.concatenate([square.indices[above], rows.indices])
    sources = size + np.concatenate([above, square.nnz + np.arange(rows.nnz)])
    indices, sources = (np.insert(part, ends, np.arange(size)) for part in (indices, sources))
    starts = np.concatenate([[0], ends + np.arange(1, size + 1)])
    return scipy.sparse.csc_matrix((np.ones(len(indices)), indices, starts), (size, size)), sources


class SparseFactor:
    """`L D Lᵀ`. The first factorization finds the ordering; later ones must have its pattern."""

    _solver: Any = None

    def update(self, upper: Any) -> bool:
        """False if a pivot vanished. A factor may also be spoilt by rounding without that."""
        import qdldl

        try:
            if self._solver is None:
                self._solver = qdldl.Solver(upper, upper=True)
            else:
                self._solver.update(upper, upper=True)
        except RuntimeError:
            return False
        return True

    def positive_pivots(self) -> int:
        return int(np.count_nonzero(self._solver.factors()[1] > 0))

    def solve(self, right: Array) -> Array:
        return self._solver.solve(right)


class SparseSaddle:
    exact_rows = slice(0)

    def __init__(self, square: Rows | None, rows: Rows) -> None:
        self._upper, self._sources = upper_triangle(square, rows)
        self._factor = SparseFactor()
        self.columns = rows.T
        self.load(square, rows)

    def load(self, square: Rows | None, rows: Rows) -> None:
        """Take new values on the same pattern."""
        self.square, self.rows, self.columns = square, rows, with_values(self.columns, rows.data)
        self._own = 0.0 if square is None else square.diagonal()
        blank = np.zeros(self._upper.shape[0])
        values = np.concatenate([blank, () if square is None else square.data, rows.data])
        self._upper.data[:] = values[self._sources]

    def factor(self, top: Array, bottom: Array, _: PerItem = None) -> bool:
        check_deadline()
        self._upper.data[self._upper.indptr[1:] - 1] = np.concatenate([top + self._own, -bottom])
        return self._factor.update(self._upper)

    def is_definite(self) -> bool:
        """Whether `P + diag(top) + Aᵀ diag(bottom)⁻¹ A` is, by the signs of the pivots."""
        return self._factor.positive_pivots() == self.rows.shape[1]

    def solve(self, upper: Array, lower: Array, _: PerItem = None) -> tuple[Array, Array]:
        both = self._factor.solve(np.concatenate([upper, lower]))
        return both[: len(upper)], both[len(upper) :]


class DenseSaddle:
    """The same system. The rows that are not `kept` are added to `P`, as `Aᵀ diag(bottom)⁻¹ A`.

    The factor of the rest is Bunch and Kaufman's, or Cholesky's if no row is kept. torch makes it,
    since the threads of SciPy's LAPACK would fight torch's for the cores.
    """

    exact_rows = slice(0)

    def __init__(self, square: Rows | None, rows: Rows, kept: Array) -> None:
        self._kept, self._folded = np.flatnonzero(kept), np.flatnonzero(~kept)
        self.load(square, rows)

    def load(self, square: Rows | None, rows: Rows) -> None:
        self.square = None if square is None else square.toarray()
        self.rows = rows.toarray()
        self.columns, width = self.rows.T, rows.shape[1]
        self._folded_rows = self.rows[self._folded] if len(self._kept) else self.rows
        self._lower = np.zeros((width + len(self._kept),) * 2, order="F")
        self._lower[width:, :width] = self.rows[self._kept]
        self._lower[:width, :width] = 0.0 if self.square is None else self.square

    def factor(self, top: Array, bottom: Array, _: PerItem = None) -> bool:
        check_deadline()
        matrix, width, self._bottom = self._lower.copy("F"), len(top), bottom[self._folded]
        if len(self._folded):
            root = torch.from_numpy(self._folded_rows / np.sqrt(self._bottom)[:, None])
            matrix[:width, :width] += (root.T @ root).numpy().T
        matrix.flat[:: len(matrix) + 1] += np.concatenate([top, -bottom[self._kept]])
        if len(self._kept):
            factor, pivots, failed = torch.linalg.ldl_factor_ex(torch.from_numpy(matrix))
            self._pivots = pivots.numpy()
        else:
            factor, failed = torch.linalg.cholesky_ex(torch.from_numpy(matrix))
        self._factor = factor.numpy()
        return not failed

    def is_definite(self) -> bool:
        if not len(self._kept):
            return True
        return positive_eigenvalues(self._factor, self._pivots) == self.rows.shape[1]

    def solve(self, upper: Array, lower: Array, _: PerItem = None) -> tuple[Array, Array]:
        width, y = len(upper), np.empty(len(lower))
        if len(self._folded):
            upper = upper + (lower[self._folded] / self._bottom) @ self._folded_rows
        if len(self._kept):
            right = np.concatenate([upper, lower[self._kept]])
            both = lapack.dsytrs(self._factor, self._pivots, right, 1)[0]
            x, y[self._kept] = both[:width], both[width:]
        else:
            x = lapack.dpotrs(self._factor, upper, lower=1)[0]
        if len(self._folded):
            y[self._folded] = (self._folded_rows @ x - lower[self._folded]) / self._bottom
        return x, y


def positive_eigenvalues(factor: Array, pivots: Array) -> PerItem:
    """How many, from Bunch and Kaufman's factor. A batch has its items first."""
    is_single = pivots > 0  # each other block has one eigenvalue of each sign
    return (is_single & (factor.diagonal(0, -2, -1) > 0)).sum(-1) + (~is_single).sum(-1) // 2


def refined_solve(
    saddle: Any,
    top: Array,
    bottom: Array,
    upper: Array,
    lower: Array,
    rtol: float,
    items: PerItem = np.True_,
) -> tuple[Array, Array, PerItem]:
    """The solution after iterative refinement, and its residual relative to the right side.

    Of a batch, only `items` need one.
    """
    size = np.sqrt(inner(upper, upper) + inner(lower, lower))
    size, going = size + (size == 0), items
    x, y = saddle.solve(upper, lower, going)
    best = x, y, each(math.inf, upper)
    for _ in range(6):
        above = upper - top * x - saddle.columns @ y
        above = above if saddle.square is None else above - saddle.square @ x
        below = lower - saddle.rows @ x + bottom * y
        error, earlier = np.sqrt(inner(above, above) + inner(below, below)) / size, best[2]
        best = merged(going & (error < earlier), (x, y, error), best)
        going = going & (rtol < error) & (error < earlier / 3)
        if not some(going):
            break
        more_x, more_y = saddle.solve(above, below, going)
        x, y = x + more_x, y + more_y
    return best


def equilibrate(square: Rows | None, rows: Rows) -> tuple[Array, Array]:
    """Factors for the rows and columns that bring their entries near 1.

    Geometric means come first, since they do not depend on the units that the data came in. Then
    the largest entries are made 1 (Ruiz, 2001).
    """
    height, width = rows.shape
    kept = np.flatnonzero(rows.data)
    i = width + row_of_each_entry(rows)[kept]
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
    return with_values(matrix, values)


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
        return DenseSaddle(unit, no_rows, np.zeros(0, bool)).factor(lift, np.zeros(0))
    if saddle_work(unit, no_rows) == math.inf:
        from scipy.sparse.linalg import eigsh

        return bool(eigsh(unit, 1, which="SA", tol=1e-3, v0=np.cos(np.arange(size)))[0] > -lift[0])
    saddle = SparseSaddle(unit, no_rows)
    return saddle.factor(lift, np.zeros(0)) and saddle.is_definite()
