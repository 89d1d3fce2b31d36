"""The processes that `torchrun` starts, or the one process that runs without it."""

import contextlib
import datetime
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from torchsfp.radiotherapy.case.influence import as_device

T = TypeVar("T")

# A rank that dies is noticed at once. This bounds the wait for one that hangs.
_LONGEST_WAIT = datetime.timedelta(minutes=10)


@dataclass(frozen=True)
class Ranks:
    rank: int
    size: int
    device: torch.device

    @property
    def shard(self) -> tuple[int, int]:
        return self.rank, self.size

    def from_first(self, action: Callable[[], T]) -> T:
        """Only the first rank acts. Every rank gets its answer, or its error."""
        if self.size == 1:
            return action()
        answer: list[Any] = [None, None]
        if self.rank == 0:
            try:
                answer[0] = action()
            except (ValueError, OSError) as error:
                answer[1] = error
        dist.broadcast_object_list(answer)
        if answer[1] is not None:
            raise answer[1]
        return answer[0]


@contextlib.contextmanager
def joined_ranks(device_name: str) -> Iterator[Ranks]:
    device, size = as_device(device_name), int(os.environ.get("WORLD_SIZE", "1"))
    if size == 1 or "RANK" not in os.environ:
        yield Ranks(0, 1, device)
        return
    if device.type == "cuda":
        device = as_device(f"cuda:{os.environ.get('LOCAL_RANK', '0')}")
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=_LONGEST_WAIT)
    try:
        yield Ranks(dist.get_rank(), size, device)
    finally:
        dist.destroy_process_group()
