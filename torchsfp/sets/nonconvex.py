"""Sets that are not convex. Where several points are nearest, each returns one of them."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from torchsfp.basics.inputs import number, whole_number
from torchsfp.basics.layout import Layout
from torchsfp.linalg.curvature import Curvature
from torchsfp.sets.base import RowwiseSet, Set, VectorSet
from torchsfp.sets.boxes import bounds_like, clamp


class PercentViolation(RowwiseSet):
    """Vectors with at most `floor(fraction · m)` of their `m` entries beyond one bound.

    The projection keeps the largest violations and moves the others on to the bound (Brooke et
    al., 69-70). Give `count` instead of `fraction` to state the number of entries itself.
    """

    has_only_bounds = True
    lower: Tensor | None
    upper: Tensor | None

    def __init__(
        self,
        lower: Any = None,
        upper: Any = None,
        fraction: float | None = None,
        *,
        count: int | None = None,
    ) -> None:
        super().__init__()
        if (lower is None) == (upper is None):
            raise ValueError("PercentViolation needs either lower or upper")
        if (fraction is None) == (count is None):
            raise ValueError("PercentViolation needs either fraction or count")
        self.hold_entries("lower", lower)
        self.hold_entries("upper", upper)
        self.fraction, self.count = fraction, count
        if count is None:
            self.fraction = number(fraction, "PercentViolation: fraction", 0, 1, closed=True)
        else:
            self.count = whole_number(count, "PercentViolation: count", least=0)

    def allowed(self, length: int) -> int:
        if self.fraction is not None and self.count is None:
            return math.floor(self.fraction * length * (1 + 1e-12))  # 0.29 * 100 is 28.999...
        return min(self.count or 0, length)

    def project(self, y: Tensor) -> Tensor:
        inside = clamp(y, self.lower, self.upper)
        return _keep_largest(y, inside, (y - inside).abs(), self.allowed(y.shape[-1]))

    def bounds_like(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return bounds_like(y, self.lower, self.upper)

    def slack_at(self, y: Tensor) -> Tensor:
        if self.lower is not None:
            return y - self.lower.to(y)
        assert self.upper is not None
        return self.upper.to(y) - y

    def for_rows(self, index: Tensor, length: int) -> RowwiseSet:
        other = copy.copy(super().for_rows(index, length))
        vars(other).update(count=self.allowed(length), fraction=None)
        return other

    def extra_repr(self) -> str:
        return f"fraction={self.fraction}" if self.count is None else f"count={self.count}"


class Sparsity(VectorSet):
    """Vectors with at most `k` non-zero entries."""

    takes_complex = True

    def __init__(self, k: int) -> None:
        super().__init__()
        self.k = whole_number(k, "Sparsity: k", least=0)

    def project(self, y: Tensor) -> Tensor:
        return _keep_largest(y, torch.zeros_like(y), y.abs(), min(self.k, y.shape[-1]))

    def laid_out(self, layout: Layout) -> Set:
        return self.by_modulus(layout) if layout.is_complex else self

    def binding_curvature(self, y: Tensor, residual: Tensor) -> Curvature:
        return Curvature((residual == y).to(y.dtype))

    def extra_repr(self) -> str:
        return f"k={self.k}"


class Complementarity(VectorSet):
    """`{(u, v) : u ≥ 0, v ≥ 0, u · v = 0}`, where `u` and `v` are the halves of the vector."""

    def project(self, y: Tensor) -> Tensor:
        self.check_fits(y)
        u, v = y.chunk(2, -1)
        keep_u = u >= v
        return torch.cat([torch.where(keep_u, u, 0.0), torch.where(keep_u, 0.0, v)], -1).relu()

    def binding_curvature(self, y: Tensor, residual: Tensor) -> Curvature:
        return Curvature((residual == y).to(y.dtype))

    def check_fits(self, y: Tensor) -> None:
        if y.shape[-1] % 2:
            raise ValueError(f"Complementarity needs two equal halves, not {y.shape[-1]} entries")


def _keep_largest(y: Tensor, moved: Tensor, size: Tensor, count: int) -> Tensor:
    """`moved`, but `y` at the `count` positions where `size` is largest."""
    kept = size.detach().topk(count, sorted=False).indices
    return moved.scatter(-1, kept, y.expand_as(moved).gather(-1, kept))
