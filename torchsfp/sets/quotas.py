"""Many boxes and `PercentViolation` sets as one, whose projection takes few operations."""

import copy

import torch
from torch import Tensor

from torchsfp.sets.base import RowwiseSet
from torchsfp.sets.boxes import clamp


class Quotas(RowwiseSet):
    """Bounds on all entries. Each quota `(first, end, count)` exempts so many in its range."""

    has_only_bounds = True
    lower: Tensor
    upper: Tensor

    def __init__(self, lower: Tensor, upper: Tensor, quotas: list[tuple[int, int, int]]) -> None:
        super().__init__()
        self.hold_entries("lower", lower, infinite=True)
        self.hold_entries("upper", upper, infinite=True)
        self.quotas = quotas

    def project(self, y: Tensor) -> Tensor:
        inside = clamp(y, self.lower, self.upper)
        if not self.quotas:
            return inside
        excess = (y - inside).abs()
        exempt = [excess[a:b].topk(count, sorted=False).indices + a for a, b, count in self.quotas]
        places = torch.cat(exempt)
        return inside.index_copy_(0, places, y[places])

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
