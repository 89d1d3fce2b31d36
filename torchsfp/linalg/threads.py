"""Running compiled kernels side by side, on as many threads as torch is allowed."""

import ctypes
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_ENTRIES_WORTH_A_THREAD = 150_000

# Tests unset this to send CPU tensors down the path that those on any other device take.
CPU_IS_HOST = True


def on_host(tensor: Tensor) -> bool:
    """Whether the compiled kernels apply, and reading a value back costs nothing."""
    return tensor.is_cpu and CPU_IS_HOST


def thread_count(entries: float) -> int:
    """How many threads to give work on so many matrix entries."""
    return max(1, min(torch.get_num_threads(), int(entries // _ENTRIES_WORTH_A_THREAD)))


def run_all(tasks: Sequence[Callable[[], Any]], threads: int) -> None:
    """Run tasks that release the GIL and call no torch operation."""
    pending = iter(tasks)
    errors: list[BaseException] = []

    def work(_: object = None) -> None:
        try:
            for task in pending:
                task()
        except BaseException as error:  # it cannot cross the C frames of the thread team
            errors.append(error)

    if min(threads, len(tasks)) > 1:
        if start_team := _openmp_parallel():
            # A smaller team would make the runtime retire threads and start them again.
            start_team(_CALLBACK(work), None, torch.get_num_threads(), 0)
        else:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(work, range(threads)))
    work()
    if errors:
        raise errors[0]


@functools.cache
def _openmp_parallel() -> Any:
    """The entry to torch's own OpenMP team, where the platform has one.

    After each torch operation that team spins for a while. Threads of our own would compete
    with it for the cores, which costs more than a product with a working set takes.
    """
    try:
        start_team = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    start_team.argtypes = [_CALLBACK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    start_team.restype = None
    return start_team
