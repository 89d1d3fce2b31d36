"""A matrix for each item of a batch, on the host, and what they have in common with a lone one."""

import functools
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchsfp.linalg.by_item import Array, Index, PerItem, zeros
from torchsfp.linalg.convert import with_values
from torchsfp.linalg.saddle import Rows, row_of_each_entry, scaled

# With so many places to each entry or fewer, a dense product is the quicker.
_PLACES_PER_ENTRY = 8


def times(matrix: Tensor, vectors: Array) -> Array:
    """By torch, whose threads would otherwise fight those of NumPy's BLAS."""
    x = torch.from_numpy(vectors)
    if matrix.ndim == 2:
        return (matrix @ x).numpy()
    return (x.T.contiguous().unsqueeze(1) @ matrix.mT).squeeze(1).T.contiguous().numpy()


class Places:
    """Where the entries lie that each item has for its own."""

    def __init__(self, pattern: Rows) -> None:
        self.pattern, self.columns = pattern, pattern.indices

    @functools.cached_property
    def rows(self) -> Array:
        return row_of_each_entry(self.pattern)

    @functools.cached_property
    def is_diagonal(self) -> bool:
        return bool((self.rows == self.columns).all())

    @functools.cached_property
    def sums(self) -> tuple[Any, Any]:
        """Of the entries in each row, and in each column."""
        count = len(self.rows)
        return tuple(
            scipy.sparse.csc_array((np.ones(count), index, np.arange(count + 1)), (length, count))
            for index, length in zip((self.rows, self.columns), self.pattern.shape, strict=True)
        )


class ItemMatrices:
    """`diag(left) [shared; own] diag(right)`. The own rows have `values` at their `places`.

    The factors are kept apart, so that the items still share their rows after each is scaled.
    """

    left: Array | None = None
    right: Array | None = None

    def __init__(self, shared: Rows, places: Places, values: Array) -> None:
        self.shared, self.places, self.values = shared, places, values
        self.shape = (shared.shape[0] + places.pattern.shape[0], shared.shape[1])
        self.nnz = shared.nnz + len(values)

    @classmethod
    def shared_by(cls, count: int, matrix: Rows) -> "ItemMatrices":
        return cls(matrix, Places(Rows((0, matrix.shape[1]))), np.zeros((0, count)))

    def for_items(self, index: Index) -> "AnyRows":
        if isinstance(index, int):
            assert self.left is None and self.right is None
            return self.stacked(self.values[:, index])
        other = ItemMatrices(self.shared, self.places, self.values[:, index])
        other.left, other.right = (v if v is None else v[:, index] for v in (self.left, self.right))
        return other

    def stacked(self, own: Array | None = None) -> Rows:
        """One matrix of the whole pattern, by default with the largest of the items' entries."""
        own = abs(self.values).max(1, initial=0) if own is None else own
        parts = [self.shared, with_values(self.places.pattern, own)]
        starts = np.concatenate([parts[0].indptr, parts[0].nnz + parts[1].indptr[1:]])
        data, indices = (np.concatenate([vars(p)[n] for p in parts]) for n in ("data", "indices"))
        return Rows((data, indices, starts), self.shape)

    def scaled(self, left: Array, right: Array) -> "ItemMatrices":
        """The first item's factors go into the entries, which keeps these of a usual size."""
        assert self.left is None and self.right is None
        above, places = self.shared.shape[0], self.places
        factors = left[above + places.rows, :1] * right[places.columns, :1]
        shared = scaled(self.shared, left[:above, 0], right[:, 0])
        other = ItemMatrices(shared, places, self.values * factors)
        other.left, other.right = _relative(left), _relative(right)
        return other

    @functools.cached_property
    def shared_dense(self) -> Tensor:
        return torch.from_numpy(self.shared.toarray())

    @functools.cached_property
    def own_dense(self) -> Tensor:
        """With the items first."""
        values, places = torch.from_numpy(self.values).T, self.places
        dense = values.new_zeros(len(values), *places.pattern.shape)
        dense[:, torch.from_numpy(places.rows), torch.from_numpy(places.columns)] = values
        return dense

    def __matmul__(self, x: Array) -> Array:
        return with_factors(self.left, self.plain_times(with_factors(self.right, x)))

    def plain_times(self, x: Array) -> Array:
        """Without the factors."""
        parts = []
        if self.shared.shape[0] or not self.shape[0]:
            parts.append(times(self.shared_dense, x) if _is_full(self.shared) else self.shared @ x)
        if (places := self.places).pattern.shape[0] and _is_full(places.pattern):
            parts.append(times(self.own_dense, x))
        elif places.pattern.shape[0]:
            parts.append(places.sums[0] @ (self.values * x[places.columns]))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def plain_transposed_times(self, y: Array) -> Array:
        places, (above, below) = self.places, np.split(y, [self.shared.shape[0]])
        if _is_full(self.shared):
            product = times(self.shared_dense.T, above)
        else:
            product = self.shared.T @ above if len(above) else zeros(self.shape[1], y)
        if len(self.values) and _is_full(places.pattern):
            product += times(self.own_dense.mT, below)
        elif len(self.values):
            product += places.sums[1] @ (self.values * below[places.rows])
        return product

    @property
    def T(self) -> "_Transposed":
        return _Transposed(self)

    def diagonal(self) -> Array:
        """Of square matrices, which are wholly shared or wholly the items' own."""
        places, found = self.places, zeros(self.shape[0], self.values)
        if self.shared.shape[0]:
            found += self.shared.diagonal()[:, None]
        on_it = places.rows == places.columns
        found[places.rows[on_it]] = self.values[on_it]
        return with_factors(self.left, with_factors(self.right, found))


class _Transposed:
    def __init__(self, matrices: ItemMatrices) -> None:
        self._matrices = matrices

    def __matmul__(self, y: Array) -> Array:
        own = self._matrices
        return with_factors(own.right, own.plain_transposed_times(with_factors(own.left, y)))


AnyRows: TypeAlias = Any  # SciPy's rows for a lone item, and `ItemMatrices` for a batch


def with_factors(factors: Array | None, vectors: Array) -> Array:
    return vectors if factors is None else factors * vectors


def without_factors(factors: Array | None, vectors: Array, power: int = 1) -> Array:
    return vectors if factors is None else vectors / factors**power


def rescaled(matrix: AnyRows, left: Array, right: Array) -> AnyRows:
    """`diag(left) matrix diag(right)`."""
    if isinstance(matrix, ItemMatrices):
        return matrix.scaled(left, right)
    return scaled(matrix, left, right)


def without_values(matrix: AnyRows) -> AnyRows:
    """Zeros, on the same pattern."""
    if not isinstance(matrix, ItemMatrices):
        return with_values(matrix, 0 * matrix.data)
    return ItemMatrices(without_values(matrix.shared), matrix.places, 0 * matrix.values)


def transposed_times(matrix: AnyRows, y: Array) -> Array:
    if isinstance(matrix, ItemMatrices):
        return matrix.T @ y
    terms = matrix.data * np.repeat(y, np.diff(matrix.indptr))  # SciPy's transpose takes longer
    return np.bincount(matrix.indices, terms, matrix.shape[1])


def largest_in_rows(matrix: AnyRows) -> Array:
    if not isinstance(matrix, ItemMatrices):
        return _largest_in_rows(matrix, matrix.data)
    parts = []
    for pattern, values in (
        (matrix.shared, matrix.shared.data[:, None]),
        (matrix.places.pattern, matrix.values),
    ):
        values = values if matrix.right is None else values * matrix.right[pattern.indices]
        parts.append(_largest_in_rows(pattern, values) + zeros(1, matrix.values))
    return with_factors(matrix.left, np.concatenate(parts))


def row_norms(matrix: AnyRows, units: Array) -> Array:
    """With each column times its unit. Shared rows take one product for all items."""
    if not isinstance(matrix, ItemMatrices):
        return np.sqrt(with_values(matrix, matrix.data**2) @ units**2)
    squares = ItemMatrices(
        with_values(matrix.shared, matrix.shared.data**2), matrix.places, matrix.values**2
    )
    return np.sqrt(squares @ units**2)


def largest_entry(matrix: AnyRows) -> PerItem:
    return largest_in_rows(matrix).max(0, initial=0)


def _largest_in_rows(pattern: Rows, values: Array) -> Array:
    found, filled = zeros(pattern.shape[0], values), np.flatnonzero(np.diff(pattern.indptr))
    found[filled] = np.maximum.reduceat(abs(values), pattern.indptr[filled])
    return found


def _relative(factors: Array) -> Array | None:
    first = factors[:, :1]
    if (factors == first).all():
        return None
    return np.divide(factors, first, out=np.ones(factors.shape), where=first != 0)


def _is_full(pattern: Rows) -> bool:
    return _PLACES_PER_ENTRY * pattern.nnz > pattern.shape[0] * pattern.shape[1]
