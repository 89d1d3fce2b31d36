"""Host arrays with the items of a batch along their last axis. A lone item has no such axis.

So the same NumPy code serves both: entries lie along the first axis, and a number for each item
broadcasts against that item's vectors.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

Array = np.ndarray
PerItem = Any  # a NumPy number, or for a batch an array of them
Index = Array | int
T = TypeVar("T")


def to_host(vectors: Tensor) -> Array:
    return np.ascontiguousarray(vectors.numpy(force=True).T, float)


def to_device(vectors: Array, like: Tensor) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(vectors.T)).to(like)


def for_all(vector: Array, like: Array) -> Array:
    """A vector that the items of `like` share."""
    return vector if like.ndim == 1 else vector[:, None]


def of_first(vectors: Array) -> Array:
    return vectors if vectors.ndim == 1 else vectors[:, 0]


def zeros(length: int, like: Array) -> Array:
    return np.zeros((length, *like.shape[1:]))


def each(value: Any, like: Array) -> PerItem:
    return np.full(like.shape[1:], value)[()]


def inner(a: Array, b: Array) -> PerItem:
    """For long vectors `a @ b` would wake BLAS's threads, which fight torch's for the cores."""
    return a @ b if a.ndim == 1 and len(a) < 5000 else np.einsum("i...,i...->...", a, b)


def some(items: PerItem) -> bool:
    """`items.any()`, which on a NumPy number takes as long as ten operations."""
    return bool(items.any() if items.ndim else items)


def largest(vectors: Array) -> PerItem:
    return np.maximum.reduce(abs(vectors), 0, initial=0)


def as_slice(index: Array) -> Array | slice:
    """Entries that follow each other need no copy."""
    if len(index) and index[-1] - index[0] + 1 == len(index):
        return slice(int(index[0]), int(index[-1]) + 1)
    return index


def taken(tree: T, index: Index) -> T:
    """Some items of arrays, in any tuples and dataclasses."""
    return _mapped(lambda array: array[..., index], tree)


def merged(items: PerItem, chosen: T, other: T) -> T:
    """`chosen` for the items that are marked, and `other` for the rest."""
    if not items.ndim:
        return chosen if items else other
    if items.all() or not items.any():
        return chosen if items.any() else other
    return _mapped(lambda a, b: np.where(items, *_equally_long(a, b)), chosen, other)


def placed(whole: T, index: Index, part: T) -> T:
    def put(old: Array, new: Array) -> Array:
        old, new = _equally_long(old, new) if np.ndim(index) else (old, new)
        old = old.copy()
        old[..., index] = new
        return old

    return _mapped(put, whole, part)


def _equally_long(a: Array, b: Array) -> tuple[Array, Array]:
    """Lists that grow as an item goes on are filled up with infinity."""
    if a.ndim < 2 or len(a) == len(b):
        return a, b
    length = max(len(a), len(b))
    a, b = (np.concatenate([v, np.full((length - len(v), *v.shape[1:]), np.inf)]) for v in (a, b))
    return a, b


def _mapped(change: Callable[..., Array], tree: Any, *others: Any) -> Any:
    if isinstance(tree, Array):
        return change(tree, *others)
    if isinstance(tree, tuple):
        parts = (_mapped(change, *like) for like in zip(tree, *others, strict=True))
        return type(tree)(*parts) if hasattr(tree, "_fields") else tuple(parts)
    if dataclasses.is_dataclass(tree):
        fields = zip(*(vars(node).values() for node in (tree, *others)), strict=True)
        return type(tree)(*(_mapped(change, *like) for like in fields))  # type: ignore[misc]
    return tree
