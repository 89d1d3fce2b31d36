"""Switching off those of the caller's torch modes that would break a solve."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

import torch

_DEVICE_TYPES = ("cpu", "cuda", "mps", "xpu")


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """No autocast: tolerances and line searches rest on the start's dtype."""
    with contextlib.ExitStack() as modes:
        for device_type in filter(torch.is_autocast_enabled, _DEVICE_TYPES):
            modes.enter_context(torch.autocast(device_type, enabled=False))
        yield


class _Uncompiled:
    """A compiled graph may allow only one backward pass, and never has a second derivative.

    torch has one switch for all threads, so the last solve to end puts it back.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._undo: Callable[[], object] | None = None

    def __enter__(self) -> None:
        with self._lock:
            # Whoever has compiled anything has imported this, which takes a second.
            if not self._users and "torch._dynamo" in sys.modules:
                # The switch refuses to work if the caller is itself compiled.
                stance = torch.compiler.disable(torch.compiler.set_stance)("force_eager")
                self._undo = torch.compiler.disable(lambda: stance.__exit__(None, None, None))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users and self._undo is not None:
                self._undo()
                self._undo = None


_UNCOMPILED = _Uncompiled()


@contextlib.contextmanager
def solving_modes() -> Iterator[None]:
    """What a driver runs under. It also serves as a decorator."""
    with full_precision(), _UNCOMPILED:
        yield
