"""Sets given by linear equations or one linear inequality."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from torchsfp.basics.layout import Layout
from torchsfp.linalg.convert import as_matrix
from torchsfp.linalg.curvature import Curvature
from torchsfp.linalg.vectors import add_scaled, dot, norm, times
from torchsfp.sets.base import Bounds, Set, VectorSet

_LARGEST_FULL_CURVATURE = 2000


def _real_dot(a: Tensor, b: Tensor) -> Tensor:
    return dot(a.conj(), b).real if b.is_complex() else dot(a, b)


class Plane(VectorSet):
    """What a hyperplane and a half-space share."""

    takes_complex = True
    normal: Tensor
    offset: Tensor

    def __init__(self, normal: Any, offset: Any = 0.0) -> None:
        super().__init__()
        self.hold_entries("normal", normal)
        self.hold_tensor("offset", offset, 0)
        if self.normal.ndim == 0 or not self.normal.any():
            raise ValueError(f"{type(self).__name__}: normal must be a non-zero vector")

    def excess_at(self, y: Tensor) -> Tensor:
        """How far `normal · y` is from the nearest value that the set allows."""
        product = _real_dot(self.normal.to(y), y)
        return product - self.offset.to(product)

    def project(self, y: Tensor) -> Tensor:
        normal = self.normal.to(y)
        return add_scaled(y, -self.excess_at(y) / _real_dot(normal, normal), normal)

    def as_bounds(self, y: Tensor) -> list[Bounds]:
        normal, offset = self.normal.to(y), self.offset.to(y).unsqueeze(-1)
        lower = offset if isinstance(self, Hyperplane) else -math.inf
        return [Bounds(lower, offset, lambda v: dot(normal, v).unsqueeze(-1))]

    def binding_curvature(self, y: Tensor, residual: Tensor) -> Curvature:
        normal = self.normal.to(y)
        binds = (self.excess_at(y) != 0) | isinstance(self, Hyperplane)
        return Curvature(y.new_zeros(()), spike=normal * (binds / norm(normal)).unsqueeze(-1))

    def check_fits(self, y: Tensor) -> None:
        super().check_fits(y)
        name = type(self).__name__
        if self.normal.shape[-1] != y.shape[-1]:
            raise ValueError(f"{name}: normal has 1 entry, but the vector has {y.shape[-1]}")
        # Only now is it known that its rows are a batch, and not those of one image.
        if self.normal.ndim == 2 and not self.normal.any(-1).all():
            raise ValueError(f"{name}: normal must be a non-zero vector for each item")


class Hyperplane(Plane):
    """One linear equation.

    `{y : normal · y = offset}`.

    Args:
        normal: Not zero, and of the image's shape. It may have a batch axis.
        offset: A number, or one for each item of a batch. Default: 0.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> sfp.Hyperplane([1.0, 1.0], 2.0).project(torch.zeros(2))
        tensor([1., 1.])
    """


class Halfspace(Plane):
    """One linear inequality.

    `{y : normal · y ≤ offset}`.

    Args:
        normal: Not zero, and of the image's shape. It may have a batch axis.
        offset: A number, or one for each item of a batch. Default: 0.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> sfp.Halfspace([1.0, 1.0], 2.0).project(torch.tensor([3.0, 1.0]))
        tensor([2., 0.])
    """

    def excess_at(self, y: Tensor) -> Tensor:
        return super().excess_at(y).clamp(min=0)


class AffineSubspace(VectorSet):
    """The solutions of linear equations.

    `{y : matrix y = offset}`. Rows may repeat. The matrix is held dense, and may be a batch.

    Args:
        matrix: Of shape (m, n), or (B, m, n) for a batch.
        offset: A number, or of shape (m,) or (B, m). Default: 0.

    Raises:
        ValueError: If the equations contradict each other.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> sfp.AffineSubspace([[1.0, 1.0]], 2.0).project(torch.zeros(2))
        tensor([1., 1.])
    """

    matrix: Tensor
    offset: Tensor
    _inverse: Tensor | None = None

    def __init__(self, matrix: Any, offset: Any = 0.0) -> None:
        super().__init__()
        is_dense_tensor = isinstance(matrix, Tensor) and matrix.layout == torch.strided
        if getattr(matrix, "ndim", 2) != 3:
            checked = as_matrix(matrix)
            matrix = matrix if is_dense_tensor else checked.dense()
        self.hold_tensor("matrix", matrix, 2)
        self.hold_tensor("offset", offset, 1)
        equations = self.matrix.shape[-2]
        if self.offset.ndim and self.offset.shape[-1] not in (1, equations):
            raise ValueError(
                f"AffineSubspace: {equations} equations but {self.offset.shape[-1]} offsets"
            )
        if self.matrix.ndim == 3 and self.offset.shape[:-1] not in (
            (),
            (1,),
            self.matrix.shape[:1],
        ):
            raise ValueError(
                f"AffineSubspace: {len(self.matrix)} matrices but offsets for {len(self.offset)}"
            )
        coarsest = max(torch.finfo(tensor.dtype).eps for tensor in (self.matrix, self.offset))
        rows, offsets = self.matrix.detach(), self.offset.detach().to(self.matrix)
        nearest = self.project(rows.new_zeros(*offsets.shape[:-1], rows.shape[-1])).detach()
        if ((times(rows, nearest) - offsets).abs() > coarsest**0.5 * offsets.abs().max()).any():
            raise ValueError("AffineSubspace is empty: its equations contradict each other")

    def project(self, y: Tensor) -> Tensor:
        matrix = self.matrix.to(y)
        inverse = self._inverse if self._inverse is not None else self._pseudoinverse(y)
        return y - times(inverse, times(matrix, y) - self.offset.to(y))

    def as_bounds(self, y: Tensor) -> list[Bounds]:
        return [
            Bounds(
                self.offset.to(y), self.offset.to(y), functools.partial(times, self.matrix.to(y))
            )
        ]

    def binding_curvature(self, y: Tensor, residual: Tensor) -> Curvature:
        if y.shape[-1] > _LARGEST_FULL_CURVATURE:
            return Curvature(y.new_ones(()))
        inverse = self._inverse if self._inverse is not None else self._pseudoinverse(y)
        return Curvature(inverse @ self.matrix.to(y), full=True)

    def laid_out(self, layout: Layout) -> Set:
        if layout.is_complex:
            raise TypeError("AffineSubspace needs real numbers; put the matrix in the map instead")
        return self

    def _pseudoinverse(self, y: Tensor) -> Tensor:
        return torch.linalg.pinv(self.matrix).to(y)  # the rank is judged in the matrix's precision

    def cast_like(self, x: Tensor) -> "AffineSubspace":
        other = super().cast_like(x)
        vars(other)["_inverse"] = self._pseudoinverse(x).detach()
        return other

    def for_items(self, index: Tensor | int) -> "AffineSubspace":
        other = super().for_items(index)
        if self._inverse is not None and self._inverse.ndim == 3:
            vars(other)["_inverse"] = self._inverse[index if len(self._inverse) > 1 else 0]
        return other

    def check_fits(self, y: Tensor) -> None:
        if self.matrix.ndim == 3 and (y.ndim == 1 or len(self.matrix) not in (1, y.shape[-2])):
            raise ValueError(f"AffineSubspace: {len(self.matrix)} matrices do not suit the batch")
        if self.matrix.shape[-1] != y.shape[-1]:
            raise ValueError(
                f"AffineSubspace: the matrix has {self.matrix.shape[-1]} columns, "
                f"but the vector has {y.shape[-1]} entries"
            )
        if self.offset.ndim == 2 and self.offset.shape[:1] not in ((1,), y.shape[-2:-1]):
            raise ValueError(f"AffineSubspace: {len(self.offset)} offsets do not suit the batch")
