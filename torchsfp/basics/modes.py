"""Switching off those of the caller's torch modes that would break a solve."""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch

_DEVICE_TYPES = ("cpu", "cuda", "mps", "xpu")

Undo = Callable[[], object]


class _Switch:
    """torch has one switch for all threads, so the last solve to end puts it back."""

    def __init__(self, turn: Callable[[], Undo | None]) -> None:
        self._turn, self._lock, self._users = turn, threading.Lock(), 0
        self._undo: Undo | None = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo = _untraced(self._turn)()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users and self._undo is not None:
                _untraced(self._undo)()
                self._undo = None

    def turn_until_the_end(self, turn: Callable[[], Undo]) -> None:
        """For a switch that only some solves need."""
        with self._lock:
            if self._users and self._undo is None:
                self._undo = turn()


def _untraced(function: Callable[[], Any]) -> Callable[[], Any]:
    """A switch may refuse to work if the caller is itself compiled."""
    return torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function


def _uncompiled() -> Undo | None:
    """A compiled graph may allow only one backward pass, and never has a second derivative."""
    if "torch._dynamo" not in sys.modules:  # nothing is compiled, and the import takes a second
        return None
    stance = torch.compiler.set_stance("force_eager")
    return lambda: stance.__exit__(None, None, None)


def _without_tf32() -> Undo:
    """Its error of about 1e-3 is above the tolerances.

    Since 2.9 torch has two sets of flags, and the older refuses to be read where they disagree.
    """
    backends, undo = torch.backends, contextlib.ExitStack()
    cudnn, mkldnn = backends.cudnn, backends.mkldnn
    homes = [backends.cuda.matmul, getattr(mkldnn, "matmul", None)]
    homes += [
        getattr(library, name, None) for library in (cudnn, mkldnn) for name in ("conv", "rnn")
    ]
    newer = [home for home in homes if hasattr(home, "fp32_precision")]
    for home in newer:
        undo.callback(setattr, home, "fp32_precision", home.fp32_precision)  # type: ignore[union-attr]
    with contextlib.suppress(RuntimeError):
        undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        torch.set_float32_matmul_precision("highest")
    with contextlib.suppress(RuntimeError):
        undo.callback(setattr, cudnn, "allow_tf32", cudnn.allow_tf32)
        cudnn.allow_tf32 = False
    for home in newer:
        home.fp32_precision = "ieee"  # type: ignore[union-attr]
    return undo.close


def _without_cudnn() -> Undo:
    undo = functools.partial(setattr, torch.backends.cudnn, "enabled", torch.backends.cudnn.enabled)
    torch.backends.cudnn.enabled = False
    return undo


_UNCOMPILED, _NO_TF32, _NO_CUDNN = (
    _Switch(_uncompiled),
    _Switch(_without_tf32),
    _Switch(lambda: None),
)


def avoid_cudnn() -> None:
    """For the rest of the solve. Its recurrent layers have no backward pass in eval mode, and no
    second derivative; torch's own have both."""
    _NO_CUDNN.turn_until_the_end(_without_cudnn)


@functools.cache
def _guard_forks() -> None:
    """The threads of torch's OpenMP team do not survive a fork, and a child would wait for them."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """No autocast: tolerances and line searches rest on the start's dtype."""
    with contextlib.ExitStack() as modes:
        for device_type in filter(torch.is_autocast_enabled, _DEVICE_TYPES):
            modes.enter_context(torch.autocast(device_type, enabled=False))
        yield


@contextlib.contextmanager
def solving_modes() -> Iterator[None]:
    """What a driver runs under. It also serves as a decorator."""
    _guard_forks()
    with full_precision(), _NO_TF32, _NO_CUDNN, _UNCOMPILED:
        yield
