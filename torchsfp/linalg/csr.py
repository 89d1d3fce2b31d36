"""Sparse rows in torch's own operations, for devices that the compiled kernels do not serve.

Whatever needs memory for each entry works on one block of rows at a time.
"""

import contextlib
import functools
import itertools
import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

# Sorting a block takes about eight times the block's own memory.
_BLOCKS, _SMALLEST_BLOCK = 32, 2**16
_LARGEST_INT32 = 2**31 - 1
_PRODUCTS_TO_COPY = 3


class _Block(NamedTuple):
    rows: slice
    entries: slice


class _Copy:
    products = 0
    matrix: Tensor | None = None


Copies = dict["Csr", _Copy]
"""A solve's float64 copies of float32 matrices. They are freed with it."""


class Csr:
    """Row `i` has the entries `offsets[i]:offsets[i + 1]`. Its columns ascend, as torch demands."""

    def __init__(self, offsets: Tensor, columns: Tensor, values: Tensor, width: int) -> None:
        self.offsets, self.columns, self.values = offsets, columns, values
        self.shape = (len(offsets) - 1, width)
        self._all = _Block(slice(0, self.shape[0]), slice(0, None))
        self._copy: Callable[[], _Copy | None] = lambda: None

    @classmethod
    def of_rows(
        cls, starts: Tensor, ends: Tensor, columns: Tensor, values: Tensor, width: int
    ) -> "Csr":
        """From rows in any order. It shares their entries if those are in order already."""
        if len(starts) and torch.equal(starts[1:], ends[:-1]):
            used = slice(int(starts[0]), int(ends[-1]))
            offsets = torch.cat([starts, ends[-1:]]) - used.start
            rows = cls(offsets, columns[used], values[used], width)
            return rows if rows._is_ordered() else rows._ordered(in_place=False)
        rows = _gathered(starts, ends, columns, values, width)
        return rows if rows._is_ordered() else rows._ordered(in_place=True)

    def rows(self, index: Tensor) -> "Csr":
        """A copy."""
        starts, ends = self.offsets[:-1][index], self.offsets[1:][index]
        return _gathered(starts, ends, self.columns, self.values, self.shape[1])

    def times(self, x: Tensor, copies: "Copies | None" = None) -> Tensor:
        """Along the last axis, in the finer of the two precisions, and in the dtype of `x`.

        With `copies`, the values are not cast anew for every product.
        """
        vectors = x.to(torch.promote_types(x.dtype, self.values.dtype))
        vectors = (vectors if x.ndim == 1 else vectors.flatten(0, -2).T).contiguous()
        whole = None
        if len(self.values) <= _LARGEST_INT32:
            whole = self._whole if vectors.dtype == self.values.dtype else self._in_float64(copies)
        if whole is not None:
            images = whole @ vectors
        else:
            images = torch.cat([self._in_torch(b, vectors.dtype) @ vectors for b in self._blocks])
        images = images if x.ndim == 1 else images.T.reshape(*x.shape[:-1], self.shape[0])
        return images.to(x.dtype)

    def _in_float64(self, copies: "Copies | None") -> Tensor | None:
        """A few products do not repay its memory, and it may not fit."""
        if copies is None:
            return None
        if self not in copies:
            copies[self] = self._copy() or _Copy()
            self._copy = weakref.ref(copies[self])
        own = copies[self]
        own.products += 1
        if own.products == _PRODUCTS_TO_COPY:
            with contextlib.suppress(torch.OutOfMemoryError):
                own.matrix = self._in_torch(self._all, torch.float64)
        return own.matrix

    @functools.cached_property
    def transposed(self) -> "Csr":
        """By a counting sort. It is kept, since torch would redo it in each product."""
        height, width = self.shape
        counts = self.offsets.new_zeros(width)
        for block in self._blocks:
            columns = self.columns[block.entries]
            counts.index_add_(0, columns, counts.new_ones(1).expand(len(columns)))
        offsets = _offsets(counts)
        dtype = torch.int32 if height <= _LARGEST_INT32 else torch.int64
        new_columns = torch.empty_like(self.columns, dtype=dtype)
        new_values, free = torch.empty_like(self.values), offsets[:-1].clone()
        for rows, columns, values in self._entries():
            columns, order = columns.sort(stable=True)
            places = free[columns] - torch.searchsorted(columns, columns)
            places += torch.arange(len(places), device=places.device)
            new_columns[places], new_values[places] = rows.to(dtype)[order], values[order]
            free.index_add_(0, columns, free.new_ones(1).expand(len(columns)))
        return Csr(offsets, new_columns, new_values, height)

    def dense(self) -> Tensor:
        out = self.values.new_zeros(self.shape)
        for rows, columns, values in self._entries():
            out[rows, columns] = values
        return out

    def squared_row_norms(self) -> Tensor:
        out = self.values.new_zeros(self.shape[0], dtype=torch.float64)
        for rows, _, values in self._entries():
            out.index_add_(0, rows, values.double() ** 2)
        return out

    @functools.cached_property
    def _blocks(self) -> list[_Block]:
        return _in_blocks(self.offsets, len(self.values))

    def _entries(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """The row, column and value of each entry, a block at a time."""
        for block in self._blocks:
            rows = _row_numbers(self.offsets, block)
            yield rows, self.columns[block.entries], self.values[block.entries]

    def _is_ordered(self) -> bool:
        ordered = [
            ((columns.diff() > 0) | (rows.diff() > 0)).all() for rows, columns, _ in self._entries()
        ]
        return bool(torch.stack(ordered).all())

    def _ordered(self, *, in_place: bool) -> "Csr":
        """With each row sorted, and its repeats added up."""
        new_columns, new_values = (
            part if in_place else torch.empty_like(part) for part in (self.columns, self.values)
        )
        lengths, end, width = self.offsets.new_zeros(self.shape[0]), 0, self.shape[1]
        for rows, columns, values in self._entries():
            cells, cell_of = (rows * width + columns).unique(return_inverse=True)
            start, end = end, end + len(cells)
            new_values[start:end] = values.new_zeros(len(cells)).index_add_(0, cell_of, values)
            new_columns[start:end] = cells % width
            lengths.index_add_(0, cells // width, torch.ones_like(cells))
        return Csr(_offsets(lengths), new_columns[:end], new_values[:end], width)

    @functools.cached_property
    def _whole(self) -> Tensor:
        return self._in_torch(self._all, self.values.dtype)

    def _in_torch(self, block: _Block, dtype: torch.dtype) -> Tensor:
        offsets = self.offsets[block.rows.start : block.rows.stop + 1] - block.entries.start
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
            return torch.sparse_csr_tensor(
                offsets.to(self.columns.dtype),
                self.columns[block.entries],
                self.values[block.entries].to(dtype),
                (len(offsets) - 1, self.shape[1]),
                device=offsets.device,
                check_invariants=False,
            )


def _offsets(lengths: Tensor) -> Tensor:
    return torch.cat([lengths.new_zeros(1), lengths.cumsum(0)])


def _in_blocks(offsets: Tensor, entries: int) -> list[_Block]:
    """Ranges of whole rows with about equal entries."""
    cuts, size = [(0, 0)], max(_SMALLEST_BLOCK, entries // _BLOCKS + 1)
    if entries > size:
        rows = torch.searchsorted(offsets, torch.arange(size, entries, size, device=offsets.device))
        inner = torch.stack([rows, offsets[rows]], 1).tolist()
        cuts += dict.fromkeys((row, entry) for row, entry in inner if entry < entries)
    pairs = itertools.pairwise([*cuts, (len(offsets) - 1, entries)])
    return [_Block(slice(first, last), slice(start, end)) for (first, start), (last, end) in pairs]


def _row_numbers(offsets: Tensor, block: _Block) -> Tensor:
    lengths = offsets[block.rows.start : block.rows.stop + 1].diff()
    count = block.entries.stop - block.entries.start
    return torch.repeat_interleave(lengths, output_size=count).add_(block.rows.start)


def _gathered(starts: Tensor, ends: Tensor, columns: Tensor, values: Tensor, width: int) -> Csr:
    offsets = _offsets(ends - starts)
    count, shifts = int(offsets[-1]), starts - offsets[:-1]
    new_columns, new_values = columns.new_empty(count), values.new_empty(count)
    for block in _in_blocks(offsets, count):
        places = shifts[_row_numbers(offsets, block)]
        places += torch.arange(block.entries.start, block.entries.stop, device=places.device)
        new_columns[block.entries], new_values[block.entries] = columns[places], values[places]
    return Csr(offsets, new_columns, new_values, width)
