"""A sparse matrix held by rows. A choice of its rows shares the entries."""

import copy
import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg.csr import Copies, Csr
from torchsfp.linalg.dense import Dense
from torchsfp.linalg.matrix import Matrix, RowReader, find_kernel
from torchsfp.linalg.runs import Runs
from torchsfp.linalg.threads import on_host, thread_count

# A dense row streams about four times as fast as a sparse one, entry for entry.
_DENSE_FROM_FILL = 0.25
_LARGEST_DENSE_COPY = 2**26
_BLAS_SPEED_UP = 25
_BY_RUNS = ("product", "adjoint", "sweep", "skipping_sweep")
_LARGEST_COPIED_SHARE = 0.125


class Sparse(Matrix):
    """Row `i` has `values[starts[i]:ends[i]]` at `columns[starts[i]:ends[i]]`."""

    starts: Tensor
    ends: Tensor
    columns: Tensor
    _copies: Copies | None = None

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
        csr, index = self._multiplier()
        image = csr.times(x, self._copies)
        return image if index is None else image[..., index]

    def adjoint(self, y: Tensor) -> Tensor:
        if on_host(y):
            return self.compiled_adjoint(y)
        csr, index = self._multiplier()
        if index is not None:
            y = y.new_zeros(*y.shape[:-1], csr.shape[0]).index_add_(-1, index, y)
        return csr.transposed.times(y, self._copies)

    def is_compiled_for(self, x: Tensor) -> bool:
        return on_host(x)

    def rows(self, index: Tensor) -> "Sparse":
        chosen = Sparse(self.starts[index], self.ends[index], *self._entries_and_width())
        whole, own = self._origin()
        chosen._remember("origin", lambda: (whole, index.clone() if own is None else own[index]))
        return chosen

    def _origin(self) -> tuple["Sparse", Tensor | None]:
        """The matrix that these rows were first chosen from, and their numbers in it."""
        return self._remember("origin", lambda: None) or (self, None)

    def above(self, other: Matrix) -> "Sparse | None":
        if not isinstance(other, Sparse):
            return None
        (whole, own), (others_whole, others) = self._origin(), other._origin()
        if whole is not others_whole or own is None or others is None:
            return None
        return whole.rows(torch.cat([own, others]))

    def _entries_and_width(self) -> tuple[Tensor, Tensor, int]:
        return self.columns, self.values, self.shape[1]

    def dense(self) -> Tensor:
        if not on_host(self.values):
            return self._own_rows().dense()
        out = self.values.new_empty(self.shape)
        kernel, array = self.kernel("fill"), out.numpy()
        self.over_rows(lambda first, last: kernel(first, last, array))
        return out

    def host_rows(self) -> list[Any]:
        return self._remember("host rows", self._host_rows)

    def _host_rows(self) -> list[Any]:
        import scipy.sparse

        held = self.starts, self.ends, self.columns, self.values
        if not on_host(self.values):  # only these rows' entries need cross to the host
            own = self._own_rows()
            held = own.offsets[:-1], own.offsets[1:], own.columns, own.values
        starts, ends, columns, values = (t.numpy(force=True) for t in held)
        offsets = np.append(0, np.cumsum(ends - starts))
        places = np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], ends - starts)
        parts = (values[places].astype(np.float64), columns[places], offsets)
        rows = scipy.sparse.csr_array(parts, self.shape)
        rows.sum_duplicates()
        return [rows]

    def packed(self) -> Matrix:
        size = self.shape[0] * self.shape[1]
        is_filled = size <= _LARGEST_DENSE_COPY and self.entries >= _DENSE_FROM_FILL * size
        if is_filled and not (on_host(self.values) and self._runs()):
            return Dense(self.dense(), kernels_loaded=True)
        return self

    def squared_row_norms(self) -> Tensor:
        return self._remember("norms", self._squared_row_norms)

    def _squared_row_norms(self) -> Tensor:
        if not on_host(self.values):
            csr, index = self._multiplier()
            return csr.squared_row_norms()[... if index is None else index]
        out = self.values.new_zeros(self.shape[0], dtype=torch.float64)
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
        bound = self
        if self.values.device != x.device:
            bound = Sparse(self.starts, self.ends, *self._entries_and_width()).to(x.device)
        if (
            on_host(x)
            or x.dtype.itemsize <= self.values.dtype.itemsize
            or bound._copies is not None
        ):
            return bound
        bound._remember("origin", lambda: None)  # so that the two share all that is derived
        other = copy.copy(bound)
        vars(other).update(_derived=bound._derived, _copies={})
        return other

    def row_reader(self, dtype: torch.dtype) -> RowReader:
        spans = self._remember(
            "spans", lambda: list(map(slice, self.starts.tolist(), self.ends.tolist()))
        )
        columns, values = self.columns, self.values
        return lambda i: (columns[spans[i]], values[spans[i]].to(dtype))

    def kernel(self, name: str) -> Callable[..., None]:
        return self._remember(("kernel", name), lambda: self._kernel(name))

    def _kernel(self, name: str) -> Callable[..., None]:
        held = *self._index_arrays(), self.values.numpy()
        kernel = functools.partial(find_kernel(f"sparse_{name}"), *held)
        return functools.partial(kernel, self._runs()) if name in _BY_RUNS else kernel

    def _index_arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        columns = self.columns.numpy()[: len(self.values)]
        return self.starts.numpy(), self.ends.numpy(), columns.view(f"u{columns.itemsize}")

    def _runs(self) -> Runs | None:
        return self._remember("runs", self._find_runs)

    def _find_runs(self) -> Runs | None:
        """A choice of rows shares the whole matrix's, so a row's sum is the same in both."""
        whole, index = self._origin()
        if index is not None:
            return (runs := whole._runs()) and runs.rows(index.numpy())
        starts, ends, columns = self._index_arrays()
        if not Runs.would_pay(columns, self.entries, self.shape):
            return None
        ranges = self.row_ranges(thread_count(self.entries))
        return Runs.find(starts, ends, columns, self.shape[1], ranges)

    def row_ranges(self, count: int) -> list[tuple[int, int]]:
        def split() -> list[tuple[int, int]]:
            work = np.cumsum(self.ends.numpy() - self.starts.numpy())
            cuts = np.searchsorted(work, self.entries * np.arange(1, count) / count)
            return list(itertools.pairwise([0, *cuts.tolist(), self.shape[0]]))

        return self._remember(("ranges", count), split)

    def _source(self) -> tuple[Csr, Tensor | None]:
        """`_origin`, as a device multiplies it."""
        whole, index = self._origin()
        parts = whole.starts, whole.ends, *whole._entries_and_width()
        return whole._remember("csr", lambda: Csr.of_rows(*parts)), index

    def _own_rows(self) -> Csr:
        whole, index = self._source()
        return whole if index is None else whole.rows(index)

    def _multiplier(self) -> tuple[Csr, Tensor | None]:
        """A few rows are copied. Many are multiplied with all the others, which takes no memory."""
        whole, index = self._source()
        if self.entries > _LARGEST_COPIED_SHARE * len(whole.values):
            return whole, index
        return self._remember("copy", self._own_rows), None
