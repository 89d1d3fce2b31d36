"""A sparse matrix held by rows. A choice of its rows shares the entries."""

import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg.dense import Dense
from torchsfp.linalg.matrix import Matrix, RowReader
from torchsfp.linalg.threads import on_host

# A dense row streams about four times as fast as a sparse one, entry for entry.
_DENSE_FROM_FILL = 0.25
_LARGEST_DENSE_COPY = 2**26
_BLAS_SPEED_UP = 25


class Sparse(Matrix):
    """Row `i` has `values[starts[i]:ends[i]]` at `columns[starts[i]:ends[i]]`."""

    starts: Tensor
    ends: Tensor
    columns: Tensor

    def __init__(
        self, starts: Tensor, ends: Tensor, columns: Tensor, values: Tensor, width: int
    ) -> None:
        super().__init__()
        self.shape = (len(starts), width)
        self.register_buffer("starts", starts)
        self.register_buffer("ends", ends)
        self.register_buffer("columns", columns)
        self.register_buffer("values", values)
        self._derived: dict[Any, Any] = {}

    def _remember(self, key: Any, build: Callable[[], Any]) -> Any:
        """Something worked out from the entries, kept until they are moved, cast or reloaded."""
        values = self.values
        stamp = (values.data_ptr(), 0 if values.is_inference() else values._version)
        if self._derived.get("stamp") != stamp:
            self._derived = {"stamp": stamp}
        if key not in self._derived:
            self._derived[key] = build()
        return self._derived[key]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_derived": {}}

    @property
    def entries(self) -> int:
        return self._remember("entries", lambda: int((self.ends - self.starts).sum()))

    def product(self, x: Tensor) -> Tensor:
        if on_host(x):
            return self.compiled_product(x)
        return _csr_times(self._csr(x.dtype, transposed=False), x)

    def adjoint(self, y: Tensor) -> Tensor:
        if on_host(y):
            return self.compiled_adjoint(y)
        return _csr_times(self._csr(y.dtype, transposed=True), y)

    def rows(self, index: Tensor) -> "Sparse":
        return Sparse(self.starts[index], self.ends[index], *self._entries_and_width())

    def _entries_and_width(self) -> tuple[Tensor, Tensor, int]:
        return self.columns, self.values, self.shape[1]

    def dense(self) -> Tensor:
        if not on_host(self.values):
            return self._coo().to_dense()
        out = self.values.new_empty(self.shape)
        kernel, array = self.kernel("fill"), out.numpy()
        self.over_rows(lambda first, last: kernel(first, last, array))
        return out

    def host_rows(self) -> list[Any]:
        return self._remember("host rows", self._host_rows)

    def _host_rows(self) -> list[Any]:
        import scipy.sparse

        starts, ends, columns, values = (
            t.numpy(force=True) for t in (self.starts, self.ends, self.columns, self.values)
        )
        offsets = np.append(0, np.cumsum(ends - starts))
        places = np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], ends - starts)
        parts = (values[places].astype(np.float64), columns[places], offsets)
        rows = scipy.sparse.csr_array(parts, self.shape)
        rows.sum_duplicates()
        return [rows]

    def packed(self) -> Matrix:
        size = self.shape[0] * self.shape[1]
        if size <= _LARGEST_DENSE_COPY and self.entries >= _DENSE_FROM_FILL * size:
            return Dense(self.dense(), kernels_loaded=True)
        return self

    def squared_row_norms(self) -> Tensor:
        return self._remember("norms", self._squared_row_norms)

    def _squared_row_norms(self) -> Tensor:
        out = self.values.new_zeros(self.shape[0], dtype=torch.float64)
        if not on_host(self.values):
            coo = self._coo()
            return out.index_add_(0, coo.indices()[0], coo.values().double() ** 2)
        kernel, array = self.kernel("squared_norms"), out.numpy()
        self.over_rows(lambda first, last: kernel(first, last, np.zeros(self.shape[1]), array))
        return out

    def gram(self, weights: Tensor) -> Tensor:
        pairs = float(((self.ends - self.starts).double() ** 2).sum())
        if not on_host(weights) or pairs * _BLAS_SPEED_UP > self.shape[0] * self.shape[1] ** 2:
            return super().gram(weights)
        out = np.zeros((self.shape[1], self.shape[1]))
        self.kernel("gram")(weights.double().contiguous().numpy(), out)
        return torch.from_numpy(out)

    def like(self, x: Tensor) -> "Sparse":
        if self.values.device == x.device:
            return self
        return Sparse(self.starts, self.ends, *self._entries_and_width()).to(x.device)

    def row_reader(self, dtype: torch.dtype) -> RowReader:
        csr = self._csr(dtype, transposed=False)
        offsets = self._remember("offsets", csr.crow_indices().tolist)
        columns, values = csr.col_indices(), csr.values()
        return lambda i: (columns[offsets[i] : offsets[i + 1]], values[offsets[i] : offsets[i + 1]])

    def kernel(self, name: str) -> Callable[..., None]:
        return self._remember(("kernel", name), lambda: self._kernel(name))

    def _kernel(self, name: str) -> Callable[..., None]:
        from torchsfp.linalg import kernels

        columns = self.columns.numpy()
        return functools.partial(
            getattr(kernels, f"sparse_{name}"),
            self.starts.numpy(),
            self.ends.numpy(),
            columns.view(f"u{columns.itemsize}"),
            self.values.numpy(),
        )

    def row_ranges(self, count: int) -> list[tuple[int, int]]:
        def split() -> list[tuple[int, int]]:
            work = np.cumsum(self.ends.numpy() - self.starts.numpy())
            cuts = np.searchsorted(work, self.entries * np.arange(1, count) / count)
            return list(itertools.pairwise([0, *cuts.tolist(), self.shape[0]]))

        return self._remember(("ranges", count), split)

    def _coo(self) -> Tensor:
        """The matrix as torch holds it, with sorted indices and repeats added up."""
        lengths = self.ends - self.starts
        rows = torch.repeat_interleave(lengths, output_size=self.entries)
        shift = self.starts - (lengths.cumsum(0) - lengths)
        positions = torch.arange(self.entries, device=rows.device) + shift[rows]
        indices = torch.stack([rows, self.columns[positions].long()])
        return torch.sparse_coo_tensor(
            indices, self.values[positions], self.shape, device=rows.device, check_invariants=False
        ).coalesce()

    def _csr(self, dtype: torch.dtype, *, transposed: bool) -> Tensor:
        """torch's CSR form. The transpose is stored too: torch would redo it in each product."""

        def build() -> Tensor:
            coo = self._coo().t().coalesce() if transposed else self._coo()
            index = torch.int32 if max(self.entries, *self.shape) < 2**31 else torch.int64
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
                csr = coo.to_sparse_csr()
                return torch.sparse_csr_tensor(
                    csr.crow_indices().to(index),
                    csr.col_indices().to(index),
                    csr.values().to(dtype),
                    csr.shape,
                    device=csr.device,
                    check_invariants=False,
                )

        return self._remember(("csr", dtype, transposed), build)


def _csr_times(csr: Tensor, x: Tensor) -> Tensor:
    if x.ndim == 1:
        return torch.mv(csr, x.contiguous())
    columns = x.reshape(-1, x.shape[-1]).T.contiguous()
    return torch.mm(csr, columns).T.reshape(*x.shape[:-1], csr.shape[0])
