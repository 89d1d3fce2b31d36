"""Many backward passes at once, where torch does that correctly."""

import sys
from collections.abc import Callable

import torch
from torch import Tensor

from torchsfp.linalg.vectors import probe

# The entries in one block of seeds: more would leave the cache.
BLOCK_ENTRIES = 2**19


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
                parts = [
                    self._at_once(operator, part)
                    for part in vectors.split(min(self._most, len(vectors)))
                ]
                return parts[0] if len(parts) == 1 else torch.cat(parts)
            except torch.OutOfMemoryError:
                if self.works is False or min(self._most, len(vectors)) <= 2:
                    raise
            self._most = min(self._most, len(vectors)) // 2

    def _at_once(self, operator: Callable[[Tensor], Tensor], vectors: Tensor) -> Tensor:
        if self.works is not False and len(vectors) > 2:
            try:
                results = torch.vmap(operator)(vectors)
            except torch.OutOfMemoryError:
                raise
            except Exception:  # a real fault shows again in the loop
                self.works = False
            else:
                self.works = self.works or _agrees(operator, vectors, results)
                if self.works is not False:
                    return results
        return torch.stack([operator(vector) for vector in vectors])


def _agrees(operator: Callable[[Tensor], Tensor], vectors: Tensor, results: Tensor) -> bool | None:
    """None if the results are all zero, and so show nothing."""
    weights = 2 + probe(vectors.new_empty(len(vectors)))
    plain = operator((weights @ vectors.flatten(1)).reshape(vectors.shape[1:])).flatten()
    mixed, size = weights @ results.flatten(1), weights @ results.flatten(1).abs()
    # The function may work in float32 inside.
    if ((plain - mixed).abs() > 1e-3 * size + 1e-6 * size.nan_to_num(0.0, 0.0).amax()).any():
        return False
    return True if size.any() else None
