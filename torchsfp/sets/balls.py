"""Norm balls and the simplex."""

from typing import Any

import torch
from torch import Tensor

from torchsfp.linalg.vectors import add_scaled, norm
from torchsfp.sets.base import Set


class NormBall(Set):
    batched = True
    center: Tensor
    radius: Tensor

    def __init__(self, center: Any = 0.0, radius: Any = 1.0) -> None:
        super().__init__()
        self.hold_tensor("center", center, 1)
        self.hold_tensor("radius", radius, 0)
        if (self.radius < 0).any():
            raise ValueError(f"{type(self).__name__}: radius must not be negative")


class Ball(NormBall):
    """`{y : ‖y − center‖₂ ≤ radius}`."""

    def project(self, y: Tensor) -> Tensor:
        center, radius = self.center.to(y), self.radius.to(y)
        offset = y - center
        outside = (norm(offset) > radius).unsqueeze(-1)
        # The norm has no derivative at the centre, so points inside must not reach it.
        on_sphere = add_scaled(center, radius / norm(torch.where(outside, offset, 1.0)), offset)
        return torch.where(outside, on_sphere, y)


class L1Ball(NormBall):
    """`{y : ‖y − center‖₁ ≤ radius}`."""

    def project(self, y: Tensor) -> Tensor:
        center = self.center.to(y)
        size = (y - center).abs()
        level = _level_for_total(size, self.radius.to(y))
        return torch.where(level > 0, center + (y - center).sign() * (size - level).relu(), y)


class Simplex(Set):
    """`{y : y ≥ 0, Σ y = total}`."""

    batched = True
    total: Tensor

    def __init__(self, total: Any = 1.0) -> None:
        super().__init__()
        self.hold_tensor("total", total, 0)
        if (self.total < 0).any():
            raise ValueError("Simplex: total must not be negative")

    def project(self, y: Tensor) -> Tensor:
        return (y - _level_for_total(y, self.total.to(y))).relu()


def _level_for_total(y: Tensor, total: Tensor) -> Tensor:
    """The level above which the entries of `y` have a combined excess of `total`."""
    counts = torch.arange(1, y.shape[-1] + 1, dtype=y.dtype, device=y.device)
    sums = y.sort(-1, descending=True).values.cumsum(-1)
    return ((sums - total.unsqueeze(-1)) / counts).amax(-1, keepdim=True)
