"""Sparse Jacobians from a few backward passes (Curtis, Powell and Reid, 1974).

Rows that share no column get one colour, and one pass gives all rows of a colour. A full column
would give every row its own colour, so such columns come from forward products instead.
"""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from torchsfp.derivatives.vectorized import BLOCK_ENTRIES
from torchsfp.linalg.convert import with_values

Array = np.ndarray

_BRANCHES = 4
_FEWEST_BUCKETS, _MOST_BUCKETS = 32, 512
_MOST_FULL_COLUMNS = 64
_COLOURS_PER_COLUMN = 4  # colours share a batched pass
_MOST_COLOURS = 512


class Probed(Protocol):
    """A Jacobian that is known only by its products."""

    shape: tuple[int, int]

    @property
    def precision(self) -> float: ...

    def sums_of_rows(self, weights: Iterator[Array]) -> Iterator[Array]:
        """For each block of weights (sums, rows), one of shape (items, sums, columns)."""

    def column(self, j: int) -> Array: ...


def grouped(groups: Array, weights: Array | float, width: int) -> Iterator[Array]:
    """The weights that sum each group's rows, in blocks that suit a Jacobian so wide."""
    count, block = int(groups.max()) + 1, max(1, BLOCK_ENTRIES // max(width, len(groups)))
    for first in range(0, count, block):
        yield (np.arange(first, min(first + block, count))[:, None] == groups) * weights


class Pattern:
    """What is known of one map's pattern. Entries are added as they show, and never dropped."""

    def __init__(self, label: str, given: Any) -> None:
        self.label, self.pattern = label, given
        self.is_given, self.is_dense = given is not None, False
        self.passes = 0
        """How many products one Jacobian takes."""

    def check_shape(self, shape: tuple[int, int]) -> None:
        if self.is_given and self.pattern.shape != shape:
            raise ValueError(f"sparsity has shape {self.pattern.shape}, but the Jacobian {shape}")

    def matrices(self, jacobian: Probed) -> list[Any] | None:
        """The Jacobian of each item, or None once the map has proved not to be sparse."""
        values = self.values(jacobian)
        return None if values is None else [with_values(self.pattern, own) for own in values]

    def values(self, jacobian: Probed) -> Array | None:
        """The same as an array of shape (items, entries)."""
        if self.is_dense:
            return None
        if self.pattern is not None:
            if not self.passes:
                self._colour()
            if self.is_dense:
                return None
            values, is_whole = self._filled(jacobian)
            if is_whole:
                return values
            if self.is_given:
                message = f"{self.label}: sparsity lacks entries of the Jacobian; they are added"
                warnings.warn(message, RuntimeWarning, stacklevel=1)
                self.is_given = False
        found = _detect(jacobian)
        self.is_dense = found is None
        if found is not None:
            self.pattern = found if self.pattern is None else self.pattern + found
            self._colour()
        return None if self.is_dense else self._filled(jacobian)[0]

    def _colour(self) -> None:
        import scipy.sparse

        from torchsfp.linalg.graphs import colour_rows

        pattern = self.pattern
        pattern.sort_indices()
        counts = np.bincount(pattern.indices, minlength=pattern.shape[1])
        self._full = _full_columns(counts)
        thin = pattern.copy()
        thin.data[np.isin(thin.indices, self._full)] = False
        thin.eliminate_zeros()
        by_column = thin.tocsc()
        self.is_dense = np.diff(by_column.indptr).max() > _MOST_COLOURS
        if not self.is_dense:
            parts = (thin.indptr, thin.indices, by_column.indptr, by_column.indices)
            self._colours = colour_rows(*(part.astype(np.int64) for part in parts))
            self._rows = np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))
            self.passes = int(self._colours.max()) + 1 + len(self._full)
            self.is_dense = self.passes > _MOST_COLOURS
            self._mixture = np.random.default_rng(0).uniform(1, 2, pattern.shape[0])
            mixing = self._mixture[self._rows], pattern.indices, np.arange(pattern.nnz + 1)
            self._mixing = scipy.sparse.csc_array(mixing, (pattern.shape[1], pattern.nnz))

    def _filled(self, jacobian: Probed) -> tuple[Array, bool]:
        """One more sum, of all rows, shows an entry that the pattern lacks, wherever colouring has
        put it. The flag says that it showed none."""
        pattern, colours, width = self.pattern, self._colours, jacobian.shape[1]
        blocks = grouped(colours, 1.0, width)
        seeds = itertools.chain([np.vstack([self._mixture, next(blocks)])], blocks)
        sums = np.concatenate(list(jacobian.sums_of_rows(seeds)), 1)
        values = sums[:, 1 + colours[self._rows], pattern.indices].astype(np.float64)
        for j in self._full.tolist():
            here = pattern.indices == j
            values[:, here] = jacobian.column(j)[:, self._rows[here]]
        claimed, size = self._mixing @ values.T, self._mixing @ abs(values.T)
        rounding = jacobian.precision**0.5 * size + 10 * jacobian.precision * size.max(0)
        return values, not (abs(claimed - sums[:, 0].T) > rounding).any()


def _full_columns(counts: Array) -> Array:
    """Those whose own pass costs less than the colours that they would need."""
    order = np.argsort(-counts, kind="stable")[:_MOST_FULL_COLUMNS]
    colours = np.append(counts[order], 0 if len(order) == len(counts) else counts[order[-1]])
    return order[: np.argmin(colours + _COLOURS_PER_COLUMN * np.arange(len(colours)))]


def _detect(jacobian: Probed) -> Any:
    """The pattern at this point, or None if it is not sparse, by group testing.

    Blocks of rows are dealt into buckets, and one pass for each bucket shows the columns that it
    touches. A block stays a candidate for a column while its bucket does. Then the blocks are
    split and dealt anew, until they are single rows. So the passes grow as the rows' logarithm.
    """
    import scipy.sparse

    height, width = jacobian.shape
    random, buckets, size = np.random.default_rng(0), _FEWEST_BUCKETS, 1
    while size * buckets < height:
        size *= _BRANCHES

    def touched(bucket_of: Array) -> Array:
        groups = bucket_of[np.arange(height) // size]
        sums = jacobian.sums_of_rows(grouped(groups, random.uniform(1, 2, height), width))
        return np.concatenate([(block != 0).any(0) for block in sums])

    blocks, columns = np.nonzero(touched(np.arange(-(-height // size))))
    while size > 1 and len(blocks):
        size //= _BRANCHES
        count, parents = -(-height // size), np.bincount(columns, minlength=width)
        blocks = (_BRANCHES * blocks[:, None] + np.arange(_BRANCHES)).ravel()
        blocks, columns = blocks[blocks < count], np.repeat(columns, _BRANCHES)[blocks < count]
        # With fewer buckets, false candidates would multiply faster than they are found out.
        usual = np.quantile(parents, 0.9)
        while buckets < 2 * _BRANCHES * usual:
            buckets *= 2
        if buckets > _MOST_BUCKETS or len(blocks) > _MOST_BUCKETS * (height + width):
            return None
        for _ in range(1 if size > 1 else 4):
            bucket_of = random.permutation(count) % buckets
            kept = touched(bucket_of)[bucket_of[blocks], columns]
            blocks, columns = blocks[kept], columns[kept]
            if count <= buckets or kept.mean() > 0.99 if len(kept) else True:
                break
    return scipy.sparse.csr_array((np.ones(len(blocks), bool), (blocks, columns)), (height, width))
