"""What the solvers ask of a matrix, whatever its storage."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchsfp.basics.deadline import check_deadline
from torchsfp.linalg.threads import run_all, thread_count

# The most entries that one temporary dense block may have.
BLOCK_ENTRIES = 2**22

RowReader = Callable[[int], tuple[Tensor | None, Tensor]]


class Matrix(nn.Module):
    """Products act along the last axis, answer in the vector's dtype and record no graph."""

    shape: tuple[int, int]
    values: Tensor
    has_kernels = True

    @property
    def entries(self) -> int:
        """The number of stored entries."""
        raise NotImplementedError

    @property
    def work(self) -> int:
        """The cost of one product, in multiplications."""
        return self.entries

    def product(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def adjoint(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def rows(self, index: Tensor) -> "Matrix":
        raise NotImplementedError

    def dense(self) -> Tensor:
        raise NotImplementedError

    def squared_row_norms(self) -> Tensor:
        raise NotImplementedError

    def host_rows(self) -> list[Any]:
        """A float64 copy in SciPy's CSR form, as a list of one: a batch's items share it."""
        import scipy.sparse

        return [scipy.sparse.csr_array(self.dense().numpy(force=True).astype(np.float64))]

    def like(self, x: Tensor) -> "Matrix":
        """The same matrix, outside any graph and ready for many products with `x`."""
        raise NotImplementedError

    def kernel(self, name: str) -> Callable[..., None]:
        """The compiled kernel `name` for this storage, with the matrix filled in."""
        raise NotImplementedError

    def row_reader(self, dtype: torch.dtype) -> RowReader:
        """A function from a row's number to its columns (None for all) and values."""
        raise NotImplementedError

    def packed(self) -> "Matrix":
        """The same matrix in the storage that makes its products quickest."""
        return self

    def is_compiled_for(self, x: Tensor) -> bool:
        """Whether a product with `x` runs in a kernel."""
        return False

    def above(self, other: "Matrix") -> "Matrix | None":
        """These rows and then the other's, if that needs no large copy."""
        return None

    def row_blocks(self) -> tuple[Tensor, ...]:
        """The rows, in groups small enough to be held dense."""
        every_row = torch.arange(self.shape[0], device=self.values.device)
        return every_row.split(max(1, BLOCK_ENTRIES // self.shape[1]))

    def gram(self, weights: Tensor) -> Tensor:
        """`Aᵀ diag(weights) A`, summed in float64 so that it stays positive semidefinite."""
        total = weights.new_zeros(self.shape[1], self.shape[1], dtype=torch.float64)
        for index in self.row_blocks():
            check_deadline()
            block = self.rows(index).dense().double()
            total.addmm_(block.T * weights[index], block)
        return total

    def same_as(self, other: Self) -> bool:
        if type(self) is not type(other) or self.shape != other.shape:
            return False
        pairs = zip(self.state_dict().values(), other.state_dict().values(), strict=True)
        return all(
            a.dtype == b.dtype and a.device == b.device and torch.equal(a, b) for a, b in pairs
        )

    def extra_repr(self) -> str:
        return f"shape={self.shape}, entries={self.entries}"

    def row_ranges(self, count: int) -> list[tuple[int, int]]:
        """`count` ranges of rows with about equal work."""
        return even_ranges(self.shape[0], count)

    def over_rows(self, kernel: Callable[[int, int], Any]) -> None:
        threads = thread_count(self.entries)
        run_all([functools.partial(kernel, *r) for r in self.row_ranges(threads)], threads)

    def compiled_product(self, x: Tensor) -> Tensor:
        xs = as_rows(x, self.shape[1])
        out = np.empty((len(xs), self.shape[0]), xs.dtype)
        kernel = self.kernel("product")
        if len(xs) == 1:
            self.over_rows(lambda first, last: kernel(first, last, xs, out))
        else:
            self._over_items(functools.partial(kernel, 0, self.shape[0]), xs, out)
        return torch.from_numpy(out.reshape(*x.shape[:-1], self.shape[0]))

    def compiled_adjoint(self, y: Tensor) -> Tensor:
        """Rows whose entry of `y` is zero cost nothing, and near a solution most are."""
        ys = as_rows(y, self.shape[0])
        kernel = self.kernel("adjoint")
        if len(ys) == 1:
            rows = np.flatnonzero(ys[0] != 0)
            threads = thread_count(len(rows) * self.entries / max(1, self.shape[0]))
            # Each part has its own sum, so the result does not depend on the threads' timing.
            sums = np.zeros((threads, 1, self.shape[1]), ys.dtype)
            parts = zip(even_ranges(len(rows), threads), sums, strict=True)
            run_all([functools.partial(kernel, rows[a:b], ys, s) for (a, b), s in parts], threads)
            out = sums.sum(0)
        else:
            out = np.zeros((len(ys), self.shape[1]), ys.dtype)
            self._over_items(functools.partial(kernel, np.arange(self.shape[0])), ys, out)
        return torch.from_numpy(out.reshape(*y.shape[:-1], self.shape[1]))

    def _over_items(self, kernel: Callable[..., None], inputs: np.ndarray, out: np.ndarray) -> None:
        threads = thread_count(self.entries * len(inputs))
        ranges = even_ranges(len(inputs), threads)
        run_all([functools.partial(kernel, inputs[a:b], out[a:b]) for a, b in ranges], threads)


def find_kernel(name: str) -> Callable[..., None]:
    from torchsfp.linalg import kernels, sweep_kernels

    return getattr(sweep_kernels if name.endswith("sweep") else kernels, name)


def even_ranges(length: int, count: int) -> list[tuple[int, int]]:
    return list(itertools.pairwise(length * part // count for part in range(count + 1)))


def as_rows(vectors: Tensor, length: int) -> np.ndarray:
    """Vectors as the rows of a contiguous array. The kernels rely on this check of the length."""
    if vectors.shape[-1:] != (length,):
        raise ValueError(f"the matrix needs {length} entries, not shape {tuple(vectors.shape)}")
    array = np.ascontiguousarray(vectors.numpy(force=True))
    return array.reshape(vectors.shape[:-1].numel(), length)
