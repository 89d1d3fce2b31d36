"""Norm balls and the simplex."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsfp.basics.layout import Layout
from torchsfp.linalg.curvature import Curvature
from torchsfp.linalg.vectors import add_scaled, dot, norm, ratio
from torchsfp.sets.base import Bounds, Set, VectorSet


class NormBall(VectorSet):
    takes_complex = True
    center: Tensor
    radius: Tensor

    def __init__(self, center: Any = 0.0, radius: Any = 1.0) -> None:
        super().__init__()
        self.hold_entries("center", center)
        self.hold_tensor("radius", radius, 0)
        if (self.radius < 0).any():
            raise ValueError(f"{type(self).__name__}: radius must not be negative")


class Ball(NormBall):
    """A Euclidean ball.

    `{y : ‖y − center‖₂ ≤ radius}`.

    Args:
        center: It broadcasts against the image, and may have a batch axis. Default: 0.
        radius: A number that is not negative, or one for each item of a batch. Default: 1.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> sfp.Ball(0.0, 1.0).project(torch.tensor([3.0, 4.0]))
        tensor([0.6000, 0.8000])
    """

    def project(self, y: Tensor) -> Tensor:
        center, radius = self.center.to(y), self.radius.to(y.real if y.is_complex() else y)
        offset = y - center
        outside = (norm(offset) > radius).unsqueeze(-1)
        # The norm has no derivative at the centre, so points inside must not reach it.
        on_sphere = add_scaled(center, radius / norm(torch.where(outside, offset, 1.0)), offset)
        return torch.where(outside, on_sphere, y)

    def as_bounds(self, y: Tensor) -> list[Bounds]:
        center, radius = self.center.to(y), self.radius.to(y).unsqueeze(-1)
        if not radius.any():
            return [Bounds(center, center)]

        def squared(v: Tensor) -> Tensor:
            """Near the sphere it changes as the distance does, and it is smooth at the centre."""
            return dot(v - center, v - center).unsqueeze(-1) / (2 * radius)

        return [Bounds(-math.inf, radius / 2, squared)]

    def binding_curvature(self, y: Tensor, residual: Tensor) -> Curvature:
        offset = y - self.center.to(y)
        length, distance = norm(offset).unsqueeze(-1), norm(residual).unsqueeze(-1)
        across = ratio(distance, length).clamp(max=1)
        return Curvature(across, spike=ratio(offset, length) * (1 - across).sqrt() * (distance > 0))


class L1Ball(NormBall):
    """A ball of the 1-norm.

    `{y : ‖y − center‖₁ ≤ radius}`.

    Args:
        center: It broadcasts against the image, and may have a batch axis. Default: 0.
        radius: A number that is not negative, or one for each item of a batch. Default: 1.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> sfp.L1Ball(0.0, 1.0).project(torch.tensor([3.0, 1.0]))
        tensor([1., 0.])
    """

    def project(self, y: Tensor) -> Tensor:
        center = self.center.to(y)
        size = (y - center).abs()
        radius = self.radius.to(size)
        outside = (size.sum(-1) > radius).unsqueeze(-1)
        return torch.where(outside, center + (y - center).sgn() * on_simplex(size, radius), y)

    def laid_out(self, layout: Layout) -> Set:
        return self.by_modulus(layout) if layout.is_complex else super().laid_out(layout)

    def binding_curvature(self, y: Tensor, residual: Tensor) -> Curvature:
        outside = (residual != 0).any(-1, keepdim=True).to(y.dtype)
        return _face((self.project(y) - self.center.to(y)).sign()).scaled(outside)


class Simplex(VectorSet):
    """Entries that are not negative, and have a given sum.

    `{y : y ≥ 0, Σ y = total}`.

    Args:
        total: A number that is not negative, or one for each item of a batch. Default: 1.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> sfp.Simplex().project(torch.tensor([1.0, 0.5, -1.0]))
        tensor([0.7500, 0.2500, 0.0000])
    """

    total: Tensor

    def __init__(self, total: Any = 1.0) -> None:
        super().__init__()
        self.hold_tensor("total", total, 0)
        if (self.total < 0).any():
            raise ValueError("Simplex: total must not be negative")

    def project(self, y: Tensor) -> Tensor:
        return on_simplex(y, self.total.to(y))

    def as_bounds(self, y: Tensor) -> list[Bounds]:
        total = self.total.to(y).unsqueeze(-1)
        return [Bounds(0.0, math.inf), Bounds(total, total, lambda v: v.sum(-1, keepdim=True))]

    def binding_curvature(self, y: Tensor, residual: Tensor) -> Curvature:
        return _face(self.project(y).sign())


def on_simplex(y: Tensor, total: Tensor) -> Tensor:
    """The excess of each entry over the level at which the excesses add up to `total`."""
    # Measured from the largest entry, those that matter are no larger than the total.
    y = y - y.detach().amax(-1, keepdim=True)
    counts = torch.arange(1, y.shape[-1] + 1, dtype=y.dtype, device=y.device)
    sums = y.sort(-1, descending=True).values.cumsum(-1)
    return (y - ((sums - total.unsqueeze(-1)) / counts).amax(-1, keepdim=True)).relu()


def _face(signs: Tensor) -> Curvature:
    """What binds on the face where some entries are zero and the others have a signed sum."""
    return Curvature((signs == 0).to(signs.dtype), spike=ratio(signs, norm(signs).unsqueeze(-1)))
