"""Rows of several matrices, in any order, as one matrix that copies no entry."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchsfp.linalg.matrix import Matrix


class Gathered(Matrix):
    """Row `i` is row `picks[i]` of `sources`, one above another. Each is read only once."""

    def __init__(self, sources: Sequence[Matrix], picks: Tensor) -> None:
        super().__init__()
        used, self.picks = picks.unique(return_inverse=True)
        self.shape, self.parts, first = (len(picks), sources[0].shape[1]), [], 0
        for source in sources:
            own = used[(used >= first) & (used < first + source.shape[0])] - first
            self.parts += [source.rows(own)] if len(own) else []
            first += source.shape[0]
        self.parts = self.parts or [sources[0].rows(used)]
        self.heights = [part.shape[0] for part in self.parts]

    @property
    def values(self) -> Tensor:  # type: ignore[override]
        return self.parts[0].values

    @property
    def entries(self) -> int:
        return sum(part.entries for part in self.parts)

    def product(self, x: Tensor) -> Tensor:
        return torch.cat([part.product(x) for part in self.parts], -1).index_select(-1, self.picks)

    def adjoint(self, y: Tensor) -> Tensor:
        whole = y.new_zeros(*y.shape[:-1], sum(self.heights)).index_add_(-1, self.picks, y)
        pairs = zip(self.parts, whole.split(self.heights, -1), strict=True)
        return torch.stack([part.adjoint(share) for part, share in pairs]).sum(0)

    def rows(self, index: Tensor) -> "Gathered":
        return Gathered(self.parts, self.picks[index])

    def dense(self) -> Tensor:
        return torch.cat([part.dense() for part in self.parts])[self.picks]

    def squared_row_norms(self) -> Tensor:
        return torch.cat([part.squared_row_norms() for part in self.parts])[self.picks]

    def is_compiled_for(self, x: Tensor) -> bool:
        return self.parts[0].is_compiled_for(x)

    def like(self, x: Tensor) -> Self:
        return self

    def same_as(self, other: Self) -> bool:
        return self is other
