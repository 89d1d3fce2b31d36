"""The processes that share a matrix: those of `--ranks` or of a launcher, or else just this one."""

import contextlib
import datetime
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from torchsfp.basics.inputs import whole_number
from torchsfp.radiotherapy.case.influence import as_device

T = TypeVar("T")

# A rank that dies is noticed at once. This bounds the wait for one that hangs.
_LONGEST_WAIT = datetime.timedelta(minutes=10)
_MEETING_PLACE = "TORCHSFP_RENDEZVOUS"


@dataclass(frozen=True)
class Ranks:
    rank: int
    size: int
    device: torch.device

    @property
    def shard(self) -> tuple[int, int]:
        return self.rank, self.size

    def each(self, action: Callable[[], T]) -> T:
        """Every rank acts. Bad input on any of them is an error on all, so that none waits."""
        if self.size == 1:
            return action()
        errors: list[Any] = [None] * self.size
        try:
            answer = action()
        except (ValueError, OSError) as error:
            errors[self.rank] = error
        dist.all_gather_object(errors, errors[self.rank])
        for raised in filter(None, errors):
            raise raised
        return answer

    def from_first(self, action: Callable[[], T]) -> T:
        """Only the first rank acts. Every rank gets its answer, or its error."""
        answer: list[Any] = [self.each(lambda: action() if self.rank == 0 else None)]
        if self.size > 1:
            dist.broadcast_object_list(answer)
        return answer[0]


@contextlib.contextmanager
def joined_ranks(device_name: str, count: int, arguments: Sequence[str]) -> Iterator[Ranks]:
    """A process that was not started as a rank is the first of `count`, and starts the rest."""
    device, environment = as_device(device_name), os.environ
    size = whole_number(count, "the number of ranks", least=1)
    rank, meeting_place = 0, environment.get(_MEETING_PLACE)
    with contextlib.ExitStack() as stack:
        if "RANK" in environment and "WORLD_SIZE" in environment:
            rank, size = int(environment["RANK"]), int(environment["WORLD_SIZE"])
            if count not in (1, size):
                raise ValueError(f"--ranks is {count}, but a launcher has started {size}")
        elif size > 1:
            if device.type == "cuda":
                as_device(f"cuda:{size - 1}")
            meeting_place = stack.enter_context(_other_ranks(size, arguments))
        if size > 1:
            if device.type == "cuda":
                device = as_device(f"cuda:{environment.get('LOCAL_RANK', '0')}")
                torch.cuda.set_device(device)
            backend = "nccl" if device.type == "cuda" else "gloo"
            dist.init_process_group(backend, meeting_place, _LONGEST_WAIT, size, rank)
            stack.callback(dist.destroy_process_group)
        yield Ranks(rank, size, device)


@contextlib.contextmanager
def _other_ranks(size: int, arguments: Sequence[str]) -> Iterator[str]:
    """torchrun would turn every exit status but 0 into a traceback and 1."""
    threads = torch.get_num_threads()
    share = max(1, threads // size)
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="torchsfp-"))
        meeting_place = Path(folder, "store").as_uri()
        for rank in range(1, size):
            own = {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": size, "OMP_NUM_THREADS": share}
            environment = {**os.environ, **{name: str(value) for name, value in own.items()}}
            command = [sys.executable, "-m", "torchsfp", *arguments]
            process = subprocess.Popen(command, env=environment | {_MEETING_PLACE: meeting_place})
            stack.enter_context(process)
            stack.callback(process.kill)  # it has nothing to save
        torch.set_num_threads(share)
        stack.callback(torch.set_num_threads, threads)
        yield meeting_place
