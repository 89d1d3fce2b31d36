"""A matrix as a map that every kind of torch differentiation can pass through."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchsfp.linalg.convert import as_matrix
from torchsfp.linalg.dense import Dense
from torchsfp.linalg.matrix import Matrix
from torchsfp.linalg.sharded import Sharded


class Linear(nn.Module):
    """`x ↦ A x` along the last axis, in the dtype of `x`.

    `matrix` is a torch (dense or sparse), NumPy or SciPy matrix. A sparse one stays sparse.
    Only a dense torch matrix can itself receive a gradient.
    """

    def __init__(self, matrix: Any) -> None:
        super().__init__()
        self.matrix: Matrix = matrix.matrix if isinstance(matrix, Linear) else as_matrix(matrix)

    @classmethod
    def sharded(cls, rows: Any) -> "Linear":
        """The matrix that stacks every rank's `rows`, in rank order. All ranks must call this."""
        return cls(Sharded.in_rank_order(as_matrix(rows)))

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape

    def forward(self, x: Tensor) -> Tensor:
        return self._times(x, transposed=False)

    def adjoint(self, y: Tensor) -> Tensor:
        """`Aᵀ y`."""
        return self._times(y, transposed=True)

    def _times(self, x: Tensor, *, transposed: bool) -> Tensor:
        matrix = self.matrix
        if not isinstance(x, Tensor) or not x.is_floating_point():
            raise TypeError(f"Linear needs a floating-point tensor, not {x!r:.60}")
        if x.shape[-1:] != (matrix.shape[not transposed],):
            raise ValueError(
                f"a {matrix.shape[0]} x {matrix.shape[1]} matrix cannot act on shape "
                f"{tuple(x.shape)}"
            )
        if x.device != matrix.values.device:
            raise ValueError(f"the matrix is on {matrix.values.device} and x on {x.device}")
        if isinstance(matrix, Dense) and (
            matrix.values.requires_grad or not matrix.is_compiled_for(x)
        ):
            values = matrix.values.to(x.dtype)
            return x @ (values if transposed else values.T)
        return _Product.apply(x, matrix, transposed)


def largest_entry(objective: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """What a `Linear` means as an objective. Any other stays as it is."""
    return (lambda x: objective(x).amax(-1)) if isinstance(objective, Linear) else objective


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
