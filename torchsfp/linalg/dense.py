"""A matrix held as one tensor."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchsfp.linalg.matrix import Matrix, RowReader, find_kernel
from torchsfp.linalg.threads import on_host

# From this size on, a kernel's gain over BLAS repays loading Numba.
_COMPILED_FROM_ENTRIES = 2**20
# And from this size on, calling it.
_COMPILED_ONCE_LOADED = 2**16


class Dense(Matrix):
    _transposed: Tensor | None = None

    def __init__(self, values: Tensor, *, kernels_loaded: bool = False) -> None:
        super().__init__()
        self.shape = (values.shape[0], values.shape[1])
        least = _COMPILED_ONCE_LOADED if kernels_loaded else _COMPILED_FROM_ENTRIES
        self._is_large = self.entries >= least
        if isinstance(values, nn.Parameter):
            self.values = values
        else:
            self.register_buffer("values", values)

    @property
    def entries(self) -> int:
        return self.shape[0] * self.shape[1]

    def is_compiled_for(self, x: Tensor) -> bool:
        """Kernels skip zero rows and mix precisions without a copy; BLAS is best for batches."""
        return self._is_large and x.ndim == 1 and on_host(x)

    def product(self, x: Tensor) -> Tensor:
        if self.is_compiled_for(x):
            return self.compiled_product(x)
        values = self._values_like(x)
        return values @ x if x.ndim == 1 else x @ values.T

    def adjoint(self, y: Tensor) -> Tensor:
        if self.is_compiled_for(y):
            return self.compiled_adjoint(y)
        if y.ndim == 1 and self._transposed is not None and self._transposed.dtype == y.dtype:
            return self._transposed @ y
        return y @ self._values_like(y)

    def _values_like(self, x: Tensor) -> Tensor:
        values = self.values
        return values if values.dtype == x.dtype else values.to(x.dtype)

    def rows(self, index: Tensor) -> "Dense":
        return Dense(self.values.detach()[index])

    def above(self, other: Matrix) -> "Dense | None":
        if isinstance(other, Dense) and self.entries + other.entries < _COMPILED_FROM_ENTRIES:
            return Dense(torch.cat([self.dense(), other.dense()]))
        return None

    def dense(self) -> Tensor:
        return self.values.detach()

    def squared_row_norms(self) -> Tensor:
        return torch.linalg.vector_norm(self.dense(), dim=1, dtype=torch.float64) ** 2

    def like(self, x: Tensor) -> "Dense":
        compiled, values = self.is_compiled_for(x), self.dense()
        values = values.to(x.device).contiguous() if compiled else values.to(x)
        bound = Dense(values, kernels_loaded=compiled)
        # For a small matrix, looking up a buffer or making a view takes as long as the product.
        vars(bound).update(values=values, _transposed=values.T)
        return bound

    def row_reader(self, dtype: torch.dtype) -> RowReader:
        values = self.dense().to(dtype)
        return lambda i: (None, values[i])

    def kernel(self, name: str) -> Callable[..., None]:
        return functools.partial(find_kernel(f"dense_{name}"), self.dense().numpy())
