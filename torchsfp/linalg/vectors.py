"""Operations along the last axis, for one vector or a batch."""

import functools
import operator
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg.readback import read_back
from torchsfp.linalg.threads import on_host

T = TypeVar("T")

_LONGEST_KEPT = 10_000


def total(values: Sequence[T]) -> T:
    return functools.reduce(operator.add, values)


def dot(a: Tensor, b: Tensor) -> Tensor:
    if a.ndim == 1 == b.ndim and a.shape == b.shape:
        return torch.dot(a, b)
    terms = a * b
    if terms.shape[-1] in (2, 3):  # torch's sum along so short an axis is ten times slower
        return functools.reduce(torch.add, terms.unbind(-1))
    return terms.sum(-1)


def norm(a: Tensor) -> Tensor:
    return torch.linalg.vector_norm(a) if a.ndim == 1 else torch.linalg.vector_norm(a, dim=-1)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """Matrix times vector, where either may have a batch axis."""
    if matrix.ndim == 2:
        return torch.mv(matrix, vector) if vector.ndim == 1 else vector @ matrix.T
    return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


def add_scaled(x: Tensor, scale: Tensor | float, direction: Tensor) -> Tensor:
    """`x + scale * direction`, with one scale for each item."""
    if not isinstance(scale, Tensor):
        return torch.add(x, direction, alpha=scale)
    return torch.addcmul(x, scale.unsqueeze(-1) if scale.ndim else scale, direction)


def ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """`top / bottom`, and zero where `bottom` is not positive."""
    return torch.where(bottom > 0, top / bottom, 0.0)


def every(flags: Tensor) -> bool:
    """`flags.all()`, which for a single solve would be one more operation in each iteration."""
    if on_host(flags):
        return bool(flags.all() if flags.ndim else flags)
    return bool(np.all(read_back([flags])[0]))


def some(flags: Tensor) -> bool:
    """`flags.any()`, likewise. A device is asked once for each tensor."""
    if on_host(flags):
        return bool(flags.any() if flags.ndim else flags)
    return bool(np.any(read_back([flags])[0]))


def probe(like: Tensor, salt: int = 0) -> Tensor:
    """A fixed vector in general position, as long as `like`. It leaves the random state alone."""
    if like.shape[-1] <= _LONGEST_KEPT and on_host(like):
        return _kept_probe(like.shape[-1], salt, like.dtype, like.device).clone()
    return _probe(like.shape[-1], salt, like.dtype, like.device)


def _probe(length: int, salt: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    count = torch.arange(1, length + 1, dtype=torch.float64, device=device)
    return torch.sin(count * (count * 0.7548776662 + 1.3 + 2.1 * salt)).to(dtype)


_kept_probe = functools.lru_cache(64)(_probe)
