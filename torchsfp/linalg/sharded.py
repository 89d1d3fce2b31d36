"""A matrix whose rows are spread over the ranks of `torch.distributed`."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Self

import torch
import torch.distributed as dist
from torch import Tensor

from torchsfp.linalg.matrix import Matrix

_USED: ContextVar[set["Sharded"] | None] = ContextVar("sharded matrices used", default=None)


@contextlib.contextmanager
def shards_used() -> Iterator[set["Sharded"]]:
    """Collects the sharded matrices that are multiplied, however deep in a user's function."""
    used: set[Sharded] = set()
    token = _USED.set(used)
    try:
        yield used
    finally:
        _USED.reset(token)


class Sharded(Matrix):
    """This rank holds the rows `owned`, as `local`. Every rank must make the same calls.

    All ranks see whole vectors, so sets and solvers need not know of the sharding.
    """

    owned: Tensor

    def __init__(self, local: Matrix, owned: Tensor, height: int) -> None:
        super().__init__()
        self.local, self.shape = local, (height, local.shape[1])
        self.register_buffer("owned", owned.to(local.values.device))

    @classmethod
    def in_rank_order(cls, local: Matrix) -> Self:
        if not dist.is_available() or not dist.is_initialized():
            raise ValueError("a sharded matrix needs torch.distributed.init_process_group first")
        shapes = local.values.new_zeros(dist.get_world_size(), 2, dtype=torch.long)
        shapes[dist.get_rank()] = shapes.new_tensor(local.shape)
        heights, widths = _summed(shapes).T.tolist()
        if len(set(widths)) > 1:
            raise ValueError(f"the ranks' matrices differ in their number of columns: {widths}")
        first = sum(heights[: dist.get_rank()])
        owned = torch.arange(first, first + local.shape[0], device=shapes.device)
        return cls(local, owned, sum(heights))

    @property
    def values(self) -> Tensor:  # type: ignore[override]
        return self.local.values

    @property
    def entries(self) -> int:
        return self.local.entries

    def _note_use(self) -> None:
        if (used := _USED.get()) is not None:
            used.add(self)

    def _whole(self, part: Tensor) -> Tensor:
        whole = part.new_zeros(*part.shape[:-1], self.shape[0])
        return _summed(whole.index_copy_(-1, self.owned, part))

    def product(self, x: Tensor) -> Tensor:
        self._note_use()
        return self._whole(self.local.product(x))

    def adjoint(self, y: Tensor) -> Tensor:
        self._note_use()
        return _summed(self.local.adjoint(y.index_select(-1, self.owned)).contiguous())

    def rows(self, index: Tensor) -> "Sharded":
        position = self.owned.new_full((self.shape[0],), -1)
        position[self.owned] = torch.arange(len(self.owned), device=self.owned.device)
        mine = (position[index] >= 0).nonzero()[:, 0]
        return Sharded(self.local.rows(position[index[mine]]), mine, len(index))

    def dense(self) -> Tensor:
        return self._whole(self.local.dense().T).T

    def squared_row_norms(self) -> Tensor:
        return self._whole(self.local.squared_row_norms())

    def gram(self, weights: Tensor) -> Tensor:
        return _summed(self.local.gram(weights[self.owned]))

    def like(self, x: Tensor) -> "Sharded":
        return Sharded(self.local.like(x), self.owned, self.shape[0])

    def packed(self) -> "Sharded":
        return Sharded(self.local.packed(), self.owned, self.shape[0])

    def same_as(self, other: Self) -> bool:
        return self is other  # comparing entries could give each rank a different answer


def _summed(tensor: Tensor) -> Tensor:
    """A tensor that the backend refuses, as NCCL does those on the CPU, goes by its device."""
    served = [pair.split(":")[0] for pair in dist.get_backend_config().split(",")]
    sent = tensor if tensor.device.type in served else tensor.to(served[0])
    dist.all_reduce(sent)
    return sent.to(tensor.device)


def on_any_rank(flag: bool, like: Tensor) -> bool:
    """Whether `flag` is set somewhere. Ranks that disagreed on stopping would wait for ever."""
    return bool(_summed(like.new_tensor([float(flag)])))


def is_first_rank() -> bool:
    return not (dist.is_available() and dist.is_initialized()) or dist.get_rank() == 0
