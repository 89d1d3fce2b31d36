"""Many boxes and `PercentViolation` sets as one, whose projection takes few operations."""

import copy
import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsfp.basics.inputs import whole_number
from torchsfp.sets.base import Bounds, RowwiseSet
from torchsfp.sets.boxes import Intervals, clamp
from torchsfp.sets.nonconvex import PercentViolation


class Quotas(RowwiseSet):
    """Boxes and `PercentViolation` sets side by side, each on its own stretch of one vector.

    `{(y₁, y₂, …) : yₖ ∈ sets[k]}`. As one constraint on a stacked matrix, many goals cost about as
    much in a step as one, and a `WorkingSet` chooses among all their rows.

    Args:
        sets: Each a `Box`, a `Point` or a `PercentViolation`, with no batch axis.
        sizes: The number of entries in each stretch.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> sets = [sfp.Box(upper=0.0), sfp.PercentViolation(upper=1.0, count=1)]
        >>> sfp.Quotas(sets, [1, 2]).project(torch.tensor([2.0, 3.0, 4.0]))
        tensor([0., 1., 4.])
    """

    has_only_bounds = True
    lower: Tensor
    upper: Tensor

    def __init__(self, sets: Sequence[Intervals | PercentViolation], sizes: Sequence[int]) -> None:
        super().__init__()
        sizes = [whole_number(size, "Quotas: a size", least=0) for size in sizes]
        if not sets or len(sets) != len(sizes):
            raise ValueError(f"Quotas needs a size for each set, not {len(sizes)} for {len(sets)}")
        bounds, self.quotas = [], []
        for part, size, end in zip(sets, sizes, itertools.accumulate(sizes), strict=False):
            if not isinstance(part, Intervals | PercentViolation):
                raise TypeError(f"Quotas takes Box, Point and PercentViolation, not {part!r:.60}")
            like = getattr(part, part.names_of_rank(1)[0]).new_empty(size, dtype=torch.float64)
            part.check_fits(like)
            bounds.append([bound.expand(size) for bound in part.bounds_like(like)])
            if isinstance(part, PercentViolation) and (count := part.allowed(size)):
                self.quotas.append((end - size, end, count))
        for name, parts in zip(("lower", "upper"), zip(*bounds, strict=True), strict=True):
            self.hold_checked(name, torch.cat(parts), 1)

    def as_bounds(self, y: Tensor) -> list[Bounds] | None:
        return None if self.quotas else [Bounds(self.lower.to(y), self.upper.to(y))]

    def project(self, y: Tensor) -> Tensor:
        inside = clamp(y, self.lower, self.upper)
        if not self.quotas:
            return inside
        excess = (y - inside).abs()
        exempt = [excess[..., a:b].topk(k, sorted=False).indices + a for a, b, k in self.quotas]
        places = torch.cat(exempt, -1)
        return inside.scatter(-1, places, y.gather(-1, places))

    def slack_at(self, y: Tensor) -> Tensor:
        return torch.minimum(y - self.lower, self.upper - y)

    def for_rows(self, index: Tensor, length: int) -> RowwiseSet:
        other = copy.copy(super().for_rows(index, length))
        ends = index.new_tensor([quota[:2] for quota in self.quotas])
        pairs = zip(torch.searchsorted(index, ends).tolist(), self.quotas, strict=True)
        vars(other).update(quotas=[(a, b, min(count, b - a)) for (a, b), (*_, count) in pairs])
        return other

    def extra_repr(self) -> str:
        return f"quotas={self.quotas}"
