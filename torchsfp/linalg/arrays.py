"""NumPy in place of torch for one small problem on the host, where an operation costs a fifth.

The two share their operators and most names, so one text serves both. Batches, large problems and
other devices stay in torch.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg import vectors
from torchsfp.linalg.threads import on_host

Values = Any  # a tensor, or NumPy's array or number

# Beyond this, NumPy's BLAS wakes threads that fight torch's for the cores.
_MOST_ENTRIES = 9000


class Tensors:
    """`of` gives the values to work on, and `tensor` takes them back. Neither copies."""

    xp: Any = torch
    dot: Any = staticmethod(vectors.dot)
    norm: Any = staticmethod(vectors.norm)
    times: Any = staticmethod(vectors.times)
    every: Any = staticmethod(vectors.every)
    some: Any = staticmethod(vectors.some)

    def of(self, tensor: Tensor) -> Values:
        return tensor

    def unbind(self, tensor: Tensor) -> Iterable[Values]:
        """From a vector for each item to its entries."""
        return tensor.unbind(-1)

    def tensor(self, values: Values) -> Tensor:
        return values

    def by_item(self, *numbers: Values) -> list[list[float]]:
        """From several numbers for each item to a list of them for each, in one transfer."""
        return torch.stack(numbers, -1).reshape(-1, len(numbers)).tolist()

    def from_items(self, lists: list[Any], like: Tensor) -> Values:
        """The way back, to a vector for each item of `like`."""
        return like.new_tensor(lists).reshape(*like.shape[:-1], -1)

    def choose(self, flags: Values, chosen: Values, other: Values) -> Values:
        """`where`, with a flag for each item. Those of vectors need an axis added."""
        return torch.where(flags, chosen, other)


class Views(Tensors):
    """There is one item, and its numbers are NumPy's, which may be divided by zero."""

    xp = np
    dot = times = staticmethod(np.dot)
    every = some = bool

    @staticmethod
    def norm(a: Values) -> Values:
        return np.sqrt(a.dot(a))

    def of(self, tensor: Tensor) -> Values:
        if tensor.ndim:
            return tensor.numpy(force=True)
        return np.bool_(number) if isinstance(number := tensor.item(), bool) else np.float64(number)

    def unbind(self, tensor: Tensor) -> Iterable[Values]:
        return map(np.float64, tensor.tolist())

    def tensor(self, values: Values) -> Tensor:
        return torch.from_numpy(np.asarray(values))

    def by_item(self, *numbers: Values) -> list[list[float]]:
        return [list(map(float, numbers))]

    def from_items(self, lists: list[Any], like: Tensor) -> Values:
        return np.array(lists[0])

    def choose(self, flags: Values, chosen: Values, other: Values) -> Values:
        return chosen if flags else other


_TENSORS, _VIEWS = Tensors(), Views()


def arrays_for(x: Tensor, entries: int) -> Tensors:
    """`entries` is the size of the largest array that will be needed."""
    return _VIEWS if x.ndim == 1 and entries <= _MOST_ENTRIES and on_host(x) else _TENSORS
