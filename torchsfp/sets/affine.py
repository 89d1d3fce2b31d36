"""Sets given by linear equations or one linear inequality."""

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
        normal, offset = self.normal.to(y), self.offset.to(y)
        return [Bounds(offset if isinstance(self, Hyperplane) else -math.inf, offset, normal.dot)]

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
    """`{y : normal · y = offset}`."""


class Halfspace(Plane):
    """`{y : normal · y ≤ offset}`."""

    def excess_at(self, y: Tensor) -> Tensor:
        return super().excess_at(y).clamp(min=0)


class AffineSubspace(VectorSet):
    """`{y : matrix y = offset}`. Rows may repeat; the matrix is held dense."""

    matrix: Tensor
    offset: Tensor
    _inverse: Tensor | None = None

    def __init__(self, matrix: Any, offset: Any = 0.0) -> None:
        super().__init__()
        is_dense_tensor = isinstance(matrix, Tensor) and matrix.layout == torch.strided
        checked = as_matrix(matrix)
        self.hold_tensor("matrix", matrix if is_dense_tensor else checked.dense(), 2)
        self.hold_tensor("offset", offset, 1)
        if self.offset.ndim and self.offset.shape[-1] not in (1, len(self.matrix)):
            raise ValueError(
                f"AffineSubspace: {len(self.matrix)} equations but {self.offset.shape[-1]} offsets"
            )
        coarsest = max(torch.finfo(tensor.dtype).eps for tensor in (self.matrix, self.offset))
        rows, offsets = self.matrix.detach(), self.offset.detach().to(self.matrix)
        nearest = self.project(rows.new_zeros(*offsets.shape[:-1], rows.shape[1])).detach()
        if ((times(rows, nearest) - offsets).abs() > coarsest**0.5 * offsets.abs().max()).any():
            raise ValueError("AffineSubspace is empty: its equations contradict each other")

    def project(self, y: Tensor) -> Tensor:
        matrix = self.matrix.to(y)
        inverse = self._inverse if self._inverse is not None else self._pseudoinverse(y)
        return y - times(inverse, times(matrix, y) - self.offset.to(y))

    def as_bounds(self, y: Tensor) -> list[Bounds]:
        return [Bounds(self.offset.to(y), self.offset.to(y), self.matrix.to(y).mv)]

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

    def check_fits(self, y: Tensor) -> None:
        if self.matrix.shape[1] != y.shape[-1]:
            raise ValueError(
                f"AffineSubspace: the matrix has {self.matrix.shape[1]} columns, "
                f"but the vector has {y.shape[-1]} entries"
            )
        if self.offset.ndim == 2 and self.offset.shape[:1] not in ((1,), y.shape[-2:-1]):
            raise ValueError(f"AffineSubspace: {len(self.offset)} offsets do not suit the batch")
