"""Anderson's (1965) acceleration of a fixed-point iteration, for each item of a batch."""

import torch
from torch import Tensor

from torchsfp.linalg.solves import jitter
from torchsfp.linalg.vectors import dot, every, times

_MOST_GROWTH = 2.0


class Anderson:
    """It mixes the last `memory` images so that the same mixture of their residuals is least.

    A mixture whose own residual has grown is dropped for a plain step from the point before it.
    """

    def __init__(self, like: Tensor, memory: int) -> None:
        batch = like.shape[:-1]
        self._images = like.new_zeros(*batch, memory, like.shape[-1])
        self._residuals = torch.zeros_like(self._images)
        self._gram = like.new_zeros(*batch, memory, memory)
        self._last: tuple[Tensor, Tensor, Tensor] | None = None
        self._is_plain = like.new_ones(batch, dtype=torch.bool)
        self._count = 0

    def next_after(self, image: Tensor, residual: Tensor) -> Tensor:
        """The next point, from the last one's image, and that less the point."""
        size = dot(residual, residual)
        if self._last is None:
            self._last = image, residual, size
            return image
        kept = self._is_plain | (size <= _MOST_GROWTH**2 * self._last[2])
        if not every(kept):
            pairs = zip((image, residual), self._last, strict=False)
            image, residual = (new.where(kept.unsqueeze(-1), old) for new, old in pairs)
            size = size.where(kept, self._last[2])
            for history in (self._images, self._residuals, self._gram):
                history.masked_fill_(~kept[..., None, None], 0.0)
        row, self._count = self._count % self._gram.shape[-1], self._count + 1
        used = slice(min(self._count, self._gram.shape[-1]))
        self._images[..., row, :] = image - self._last[0]
        self._residuals[..., row, :] = change = residual - self._last[1]
        self._last, self._is_plain = (image, residual, size), ~kept
        changes, gram = self._residuals[..., used, :], self._gram[..., used, used]
        gram[..., row, :] = gram[..., row] = times(changes, change)
        damping = jitter(image.dtype) * (gram.diagonal(dim1=-2, dim2=-1) + size.unsqueeze(-1))
        shares, _ = torch.linalg.solve_ex(gram + damping.diag_embed(), times(changes, residual))
        return image - times(self._images[..., used, :].mT, shares.nan_to_num(0.0, 0.0, 0.0))
