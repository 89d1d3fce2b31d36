"""Telling a solve where finite differences have stood in for autograd, so that it can say so."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

_NOTED: ContextVar[dict[str, None] | None] = ContextVar("differences", default=None)


@contextlib.contextmanager
def differences_noted() -> Iterator[dict[str, None]]:
    """Its keys say what they stood in for."""
    noted: dict[str, None] = {}
    token = _NOTED.set(noted)
    try:
        yield noted
    finally:
        _NOTED.reset(token)


def note_differences(what: str) -> None:
    if (noted := _NOTED.get()) is not None:
        noted[what] = None
