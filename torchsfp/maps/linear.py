"""A matrix as a map that every kind of torch differentiation can pass through."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchsfp.basics.inputs import as_finite, as_tensor
from torchsfp.basics.layout import as_pairs, from_pairs
from torchsfp.linalg.convert import (
    as_matrix,
    check_adjoint,
    is_complex,
    is_linear_operator,
    on_real_vectors,
)
from torchsfp.linalg.dense import Dense
from torchsfp.linalg.matrix import Matrix
from torchsfp.linalg.operator import Operator
from torchsfp.linalg.sharded import Sharded
from torchsfp.maps.of_items import MatrixOfEachItem


def is_function(value: Any) -> bool:
    return callable(value) and not isinstance(value, Matrix) and not is_linear_operator(value)


class Linear(nn.Module):
    """`x ↦ A x` along the last axis, in the dtype of `x`.

    Args:
        matrix: A torch, NumPy or SciPy matrix of shape (m, n), or (B, m, n) for one for each item;
            or a SciPy or PyLops linear operator. A sparse one stays sparse, and if all items share
            it gets no gradient. It may also be a torch function of the unknowns, which is hereby
            declared linear: a solve checks that, gets its adjoint from autograd, and treats it as a
            matrix without storing one.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> sfp.Linear([[1.0, 2.0], [0.0, 1.0]]).adjoint(torch.ones(2))
        tensor([1., 3.])
    """

    matrix: Matrix
    function: Any
    is_real_matrix = True
    """Otherwise there is no `matrix`, but a `function`, whose size a solve finds out."""
    shapes: tuple[tuple[int, ...], tuple[int, ...]] | None = None
    """Those of a PyLops operator's input and output."""

    def __init__(self, matrix: Any) -> None:
        super().__init__()
        if isinstance(matrix, Linear):
            self.shapes = matrix.shapes
            matrix = matrix.matrix if matrix.is_real_matrix else matrix.function
        if hasattr(matrix, "dimsd") and is_linear_operator(matrix):
            self.shapes = (tuple(map(int, matrix.dims)), tuple(map(int, matrix.dimsd)))
        if isinstance(matrix, list | tuple):
            matrix = as_tensor(matrix, "the matrix")
        if len(getattr(matrix, "shape", ())) == 3 and not is_function(matrix):
            matrix = MatrixOfEachItem(matrix)
        if is_function(matrix):
            self.function, self.is_real_matrix = matrix, False
        elif is_complex(matrix):
            self.function, self.is_real_matrix = _ComplexMatrix(matrix), False
        else:
            self.matrix = as_matrix(matrix)

    @property
    def takes_vectors(self) -> bool:
        """Whether it gets the unknowns as the vector of their entries, and not in their form."""
        return self.is_real_matrix or isinstance(self.function, _ComplexMatrix | MatrixOfEachItem)

    @classmethod
    def sharded(cls, rows: Any) -> "Linear":
        """The matrix that stacks every rank's `rows`, in rank order. All ranks must call this."""
        return cls(Sharded.in_rank_order(as_matrix(rows)))

    @property
    def shape(self) -> tuple[int, int]:
        if self.is_real_matrix:
            return self.matrix.shape
        return (self.function if self.takes_vectors else self._complex_matrix("shape")).shape

    def forward(self, x: Any, *item: Any) -> Any:
        return self._times(x, transposed=False) if self.is_real_matrix else self.function(x, *item)

    def adjoint(self, y: Tensor) -> Tensor:
        """`Aᵀ y`, or for a complex matrix `Aᴴ y`."""
        if self.is_real_matrix:
            return self._times(y, transposed=True)
        if isinstance(self.function, MatrixOfEachItem):
            return self.function.adjoint(y)
        return self._complex_matrix("adjoint").adjoint(y)

    def _complex_matrix(self, wanted: str) -> "_ComplexMatrix":
        if not isinstance(self.function, _ComplexMatrix):
            raise TypeError(f"Linear(function) has no {wanted}: only a solve knows its input")
        return self.function

    def _times(self, x: Tensor, *, transposed: bool) -> Tensor:
        matrix = self.matrix
        if isinstance(x, Tensor) and x.is_complex():
            return torch.complex(*(self._times(p, transposed=transposed) for p in (x.real, x.imag)))
        if not isinstance(x, Tensor) or not x.is_floating_point():
            raise TypeError(f"Linear needs a floating-point tensor, not {x!r:.60}")
        if x.shape[-1:] != (matrix.shape[not transposed],):
            raise ValueError(_misfit(matrix.shape, x))
        if isinstance(matrix, Operator):
            is_seen = matrix.recorded and not transposed
            return matrix.times(x) if is_seen else _Product.apply(x, matrix, transposed)
        if x.device != matrix.values.device:
            raise ValueError(f"the matrix is on {matrix.values.device} and x on {x.device}")
        if isinstance(matrix, Dense) and (
            matrix.values.requires_grad or not matrix.is_compiled_for(x)
        ):
            values = matrix.values.to(x.dtype)
            return x @ (values if transposed else values.T)
        return _Product.apply(x, matrix, transposed)


class LargestEntry:
    """What a `Linear` means as an objective."""

    batched = True

    def __init__(self, linear: Linear) -> None:
        self.linear = linear

    def __call__(self, x: Tensor) -> Tensor:
        return self.linear(x).amax(-1)


def largest_entry(objective: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    return LargestEntry(objective) if isinstance(objective, Linear) else objective


def real_matrix(matrix: Any) -> Matrix:
    """For a use that needs the size, or the rows, of whatever `Linear` takes."""
    linear = Linear(matrix)
    if not linear.is_real_matrix:
        raise TypeError(f"the matrix must be a real matrix or linear operator, not {matrix!r:.60}")
    return linear.matrix


def start_for(linear: Linear, x0: Any) -> Any:
    """An array or list goes to the matrix's device, which a solve cannot see inside a function."""
    values = linear.matrix.values
    if values.is_cpu or isinstance(x0, Tensor):
        return x0
    return as_finite(x0, "x0").to(values.device)


class _ComplexMatrix(nn.Module):
    """A dense one is left to torch. Any other acts on pairs of real numbers."""

    values: Tensor

    def __init__(self, matrix: Any) -> None:
        super().__init__()
        if len(matrix.shape) != 2 or matrix.shape[1] == 0:
            raise ValueError(f"a matrix needs rows and columns, not shape {tuple(matrix.shape)}")
        self.shape = (int(matrix.shape[0]), int(matrix.shape[1]))
        if hasattr(matrix, "tocsr") and not is_linear_operator(matrix):
            from scipy.sparse.linalg import aslinearoperator

            matrix = aslinearoperator(matrix)
        self.is_dense = not is_linear_operator(matrix)
        if not self.is_dense:
            # An operator such as a real FFT may refuse complex input.
            self.on_real = on_real_vectors(matrix)
            self.on_pairs = on_real_vectors(matrix, takes_pairs=True)
            check_adjoint(self.on_real)
        elif isinstance(matrix, Tensor) and matrix.layout != torch.strided:
            raise TypeError("a complex sparse matrix must be SciPy's")
        elif isinstance(matrix, nn.Parameter):
            self.values = as_finite(matrix, "the matrix")
        else:
            self.register_buffer("values", as_finite(matrix, "the matrix"))

    def forward(self, x: Tensor) -> Tensor:
        return self._times(x, transposed=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._times(y.to(y.dtype.to_complex()), transposed=True)

    def _times(self, x: Tensor, *, transposed: bool) -> Tensor:
        if x.shape[-1:] != (self.shape[not transposed],):
            raise ValueError(_misfit(self.shape, x))
        if self.is_dense:
            values = self.values.to(x.device, x.dtype.to_complex())
            return x.to(values.dtype) @ (values.conj() if transposed else values.T)
        operator = self.on_pairs if x.is_complex() else self.on_real
        vector = as_pairs(x) if x.is_complex() else x
        return from_pairs(_Product.apply(vector, operator, transposed))


def _misfit(shape: tuple[int, int], x: Tensor) -> str:
    return f"a {shape[0]} x {shape[1]} matrix cannot act on shape {tuple(x.shape)}"


class _Product(torch.autograd.Function):
    """Each derivative is another product, so derivatives of any order work."""

    @staticmethod
    def forward(x: Tensor, matrix: Matrix, transposed: bool) -> Tensor:
        return matrix.adjoint(x) if transposed else matrix.product(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.matrix, ctx.transposed = inputs

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(cotangent, ctx.matrix, not ctx.transposed), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _Product.apply(tangent, ctx.matrix, ctx.transposed)

    @staticmethod
    def vmap(_: Any, axes: tuple[Any, ...], x: Tensor, *rest: Any) -> tuple[Tensor, int]:
        return _Product.apply(x.movedim(axes[0], 0), *rest), 0
