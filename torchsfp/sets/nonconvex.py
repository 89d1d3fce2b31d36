"""Sets that are not convex. Where several points are nearest, each returns one of them."""

import copy
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.basics.inputs import number, whole_number
from torchsfp.basics.layout import Layout
from torchsfp.linalg.curvature import Curvature
from torchsfp.sets.base import RowwiseSet, Set, VectorSet
from torchsfp.sets.boxes import Box, bounds_like, clamp


class PercentViolation(RowwiseSet):
    """Vectors with at most `floor(fraction · m)` of their `m` entries beyond one bound.

    The projection keeps the largest violations and moves the others on to the bound (Brooke et
    al., 69-70). Give `count` instead of `fraction` to state the number of entries itself.

    Args:
        lower: The bound from below, which broadcasts against the image.
        upper: Or the bound from above. Give one of the two.
        fraction: The share of the entries that may lie beyond it, from 0 to 1.
        count: Or their number. Give one of the two.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> sfp.PercentViolation(upper=1.0, count=1).project(torch.tensor([5.0, 2.0, 0.5]))
        tensor([5.0000, 1.0000, 0.5000])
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
    """Vectors with at most `k` non-zero entries.

    Args:
        k: The most entries that are not zero.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> sfp.Sparsity(1).project(torch.tensor([1.0, -3.0]))
        tensor([ 0., -3.])
    """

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


class GroupSparsity(VectorSet):
    """Vectors in which at most `k` groups have a non-zero entry.

    The projection keeps the `k` groups with the largest norms.

    Args:
        k: The most groups with a non-zero entry.
        groups: A list of groups, each with the positions of its entries in C order; or a label for
            each entry; or the size of groups that follow each other. An entry in no group is free.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> sfp.GroupSparsity(1, [[0, 1], [2]]).project(torch.tensor([3.0, 4.0, 4.5]))
        tensor([3., 4., 0.])
    """

    takes_complex = True
    positions: Tensor
    labels: Tensor

    def __init__(self, k: int, groups: Any) -> None:
        super().__init__()
        self.k = whole_number(k, "GroupSparsity: k", least=0)
        self.size: int | None = None
        self.length: int | None = None
        """Of the vector, if `groups` tells."""
        positions = labels = np.zeros(0, int)
        if isinstance(groups, Iterable):
            positions, labels, self.length = _members(groups)
        else:
            self.size = whole_number(groups, "GroupSparsity: a size of groups", least=1)
        self.count, self.last = int(labels.max(initial=-1)) + 1, int(positions.max(initial=0))
        self.register_buffer("positions", torch.as_tensor(positions, dtype=torch.long))
        self.register_buffer("labels", torch.as_tensor(labels, dtype=torch.long))

    def project(self, y: Tensor) -> Tensor:
        self.check_fits(y)
        if self.size is None:
            positions, labels = self.positions.to(y.device), self.labels.to(y.device)
            count = self.count
        else:
            positions = torch.arange(y.shape[-1], device=y.device)
            labels, count = positions // self.size, y.shape[-1] // self.size
        squares = y.detach().abs().square()[..., positions]
        sums = squares.new_zeros(*y.shape[:-1], count).index_add(-1, labels, squares)
        kept = _keep_largest(torch.ones_like(sums), 0 * sums, sums, min(self.k, count))
        return y * torch.ones_like(y.real).index_copy(-1, positions, kept[..., labels])

    def laid_out(self, layout: Layout) -> Set:
        return self.by_modulus(layout) if layout.is_complex else self

    def binding_curvature(self, y: Tensor, residual: Tensor) -> Curvature:
        return Curvature((residual == y).to(y.dtype))

    def check_fits(self, y: Tensor) -> None:
        length = y.shape[-1]
        if self.length not in (None, length) or self.last >= length or length % (self.size or 1):
            given = f"groups of {self.size}" if self.size else f"groups up to entry {self.last}"
            raise ValueError(f"GroupSparsity: {given} do not suit a vector of {length} entries")

    def extra_repr(self) -> str:
        return f"k={self.k}" + f", size={self.size}" * (self.size is not None)


def _members(groups: Any) -> tuple[np.ndarray, np.ndarray, int | None]:
    """The positions that are in a group, their groups from 0 on, and how many were labelled."""
    rows = [np.asarray(g.cpu() if isinstance(g, Tensor) else g) for g in groups]
    if not rows or any(row.dtype.kind not in "iu" or not row.size for row in rows):
        raise ValueError("GroupSparsity: groups must hold whole numbers, and none may be empty")
    flat = np.concatenate([row.ravel() for row in rows])
    repeats = len(np.unique(flat)) < len(flat)
    if all(row.ndim == 0 for row in rows) or (repeats and hasattr(groups, "shape")):
        return np.arange(len(flat)), np.unique(flat, return_inverse=True)[1], len(flat)
    if repeats or flat.min() < 0:
        raise ValueError("GroupSparsity: groups must not overlap, or have a negative position")
    return flat, np.repeat(np.arange(len(rows)), [row.size for row in rows]), None


class SemiContinuous(VectorSet):
    """`{y : each yᵢ = 0, or leastᵢ ≤ yᵢ ≤ mostᵢ}`, as for a machine that is off or above idle.

    The bounds broadcast against `y`, and may be infinite. The projection takes the nearer choice.

    Args:
        least: The lower bound of an entry that is not zero.
        most: Its upper bound. Default: inf.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> sfp.SemiContinuous(1.0, 2.0).project(torch.tensor([0.4, 0.6, 3.0]))
        tensor([0., 1., 2.])
    """

    least: Tensor
    most: Tensor

    def __init__(self, least: Any, most: Any = math.inf) -> None:
        super().__init__()
        most = math.inf if most is None else most
        try:
            Box(least, most)
        except (TypeError, ValueError) as error:
            raise type(error)(f"SemiContinuous: its bounds make no interval: {error}") from error
        self.hold_entries("least", -math.inf if least is None else least, infinite=True)
        self.hold_entries("most", most, infinite=True)

    def project(self, y: Tensor) -> Tensor:
        between = clamp(y, self.least, self.most)
        return between.masked_fill(y.abs() < (y - between).abs(), 0.0)

    def binding_curvature(self, y: Tensor, residual: Tensor) -> Curvature:
        return Curvature(((residual != 0) | (y == 0)).to(y.dtype))


class Complementarity(VectorSet):
    """Pairs of vectors that are not negative, and are orthogonal.

    `{(u, v) : u ≥ 0, v ≥ 0, u · v = 0}`, where `u` and `v` are the halves of the vector.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> sfp.Complementarity().project(torch.tensor([3.0, 1.0]))
        tensor([3., 0.])
    """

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
