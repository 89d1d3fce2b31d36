"""Many backward passes at once, where torch does that correctly."""

import functools
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg.arrays import arrays_for
from torchsfp.linalg.vectors import probe

# The entries in one block of seeds: more would leave the cache.
BLOCK_ENTRIES = 2**19

_FUNCTORCH: Any = getattr(torch._C, "_functorch", None)


class Vectorized:
    """Applies a linear operator to each vector along the first axis, by `vmap` or in a loop.

    Some batched backward passes are wrong without an error: that of `cdist` repeats its first row.
    So the first result must also agree with one plain pass, on a mixture of the vectors.
    """

    def __init__(self) -> None:
        self.works: bool | None = None
        self._most = sys.maxsize

    def __call__(self, operator: Callable[[Tensor], Tensor], vectors: Tensor) -> Tensor:
        """Where the device runs out of memory, fewer vectors go at once from then on."""
        while True:
            try:
                if vectors.shape[0] <= self._most:
                    return self._at_once(operator, vectors)
                return torch.cat([self._at_once(operator, v) for v in vectors.split(self._most)])
            except torch.OutOfMemoryError:
                if self.works is False or min(self._most, len(vectors)) <= 2:
                    raise
            self._most = min(self._most, len(vectors)) // 2

    def _at_once(self, operator: Callable[[Tensor], Tensor], vectors: Tensor) -> Tensor:
        if self.works is not False and vectors.shape[0] > 2:
            try:
                results = _vmapped(operator, vectors)
            except torch.OutOfMemoryError:
                raise
            except Exception:  # a real fault shows again in the loop
                self.works = False
            else:
                self.works = self.works or _agrees(operator, vectors, results)
                if self.works is not False:
                    return results
        return torch.stack([operator(vector) for vector in vectors])


def _vmapped(operator: Callable[[Tensor], Tensor], vectors: Tensor) -> Tensor:
    """`torch.vmap` spends longer on sorting out its arguments than a small backward pass takes, so
    this makes its four inner calls, where torch has them."""
    if not _has_inner_calls():
        return torch.vmap(operator)(vectors)
    level = _FUNCTORCH._vmap_increment_nesting(vectors.shape[0], "error")
    try:
        results = operator(_FUNCTORCH._add_batch_dim(vectors, 0, level))
        return _FUNCTORCH._remove_batch_dim(results, level, vectors.shape[0], 0)
    finally:
        _FUNCTORCH._vmap_decrement_nesting()


@functools.cache
def _has_inner_calls() -> bool:
    torch.vmap(torch.neg)(torch.zeros(1, device="cpu"))  # a first call registers some of its rules
    names = "vmap_increment_nesting", "vmap_decrement_nesting", "add_batch_dim", "remove_batch_dim"
    return all(hasattr(_FUNCTORCH, f"_{name}") for name in names)


def _agrees(operator: Callable[[Tensor], Tensor], vectors: Tensor, results: Tensor) -> bool | None:
    """None if the results are all zero, and so show nothing."""
    results, weights = results.flatten(1), 2 + probe(vectors.movedim(0, -1))
    plain = operator((weights @ vectors.flatten(1)).reshape(vectors.shape[1:])).flatten()
    arrays = arrays_for(plain, results.numel())
    results, weights, plain = (arrays.of(t.detach()) for t in (results, weights, plain))
    with np.errstate(all="ignore"):
        size = weights @ abs(results)
        most = arrays.xp.where(size < math.inf, size, 0.0).max()
        # The function may work in float32 inside.
        if (abs(plain - weights @ results) > 1e-3 * size + 1e-6 * most).any():
            return False
    return True if size.any() else None
