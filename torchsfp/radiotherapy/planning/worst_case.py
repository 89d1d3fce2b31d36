"""The set of a robust dose-volume goal, which exempts a voxel in all scenarios at once."""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchsfp.sets.boxes import Box
from torchsfp.sets.nonconvex import PercentViolation
from torchsfp.sets.quotas import Quotas


class Exemption(NamedTuple):
    """The entries `rows` belong to the voxels `owners`, of which `allowed` may violate."""

    rows: Tensor
    owners: Tensor
    voxels: int
    allowed: int

    @classmethod
    def of_stretch(cls, first: int, voxels: int, scenarios: int, allowed: int) -> "Exemption":
        entries = torch.arange(voxels * scenarios)
        return cls(first + entries, entries % voxels, voxels, allowed)


class WorstCaseQuotas(Quotas):
    """`Quotas`, whose boxes may have `exemptions`. Each scenario's dose stays a linear row of its
    own, so a working set reads only the few scenarios that bind in each voxel.

    The projection leaves those voxels as they are whose squared violations sum to the most.
    """

    def __init__(
        self,
        sets: Sequence[Box | PercentViolation],
        sizes: Sequence[int],
        exemptions: Sequence[Exemption],
    ) -> None:
        super().__init__(sets, sizes)
        self.exemptions = list(exemptions)

    def as_bounds(self, y: Tensor) -> None:
        return None

    def project(self, y: Tensor) -> Tensor:
        inside = super().project(y)
        for rows, owners, voxels, allowed in self._on(y.device):
            own, moved = y[..., rows], inside[..., rows]
            costs = y.new_zeros(*y.shape[:-1], voxels).index_add(-1, owners, (own - moved) ** 2)
            worst = costs.detach().topk(allowed, sorted=False).indices
            is_exempt = torch.zeros_like(costs, dtype=torch.bool).scatter(-1, worst, True)
            inside = inside.index_copy(-1, rows, own.where(is_exempt[..., owners], moved))
        return inside

    def for_rows(self, index: Tensor, length: int) -> Self:
        other = copy.copy(super().for_rows(index, length))
        position = index.new_full((length,), -1)
        position[index] = torch.arange(len(index), device=index.device)
        kept = []
        for each in self._on(index.device):
            is_chosen = (rows := position[each.rows]) >= 0
            kept.append(each._replace(rows=rows[is_chosen], owners=each.owners[is_chosen]))
        vars(other).update(exemptions=kept)
        return other  # type: ignore[return-value]

    def _on(self, device: torch.device) -> list[Exemption]:
        self.exemptions = [
            each._replace(rows=each.rows.to(device), owners=each.owners.to(device))
            for each in self.exemptions
        ]
        return self.exemptions

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, exempt={[each.allowed for each in self.exemptions]}"
