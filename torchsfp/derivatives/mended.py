"""Derivatives that exist, although autograd gives NaN for them.

The chain rule can meet `0 · ∞`, as for `(c / p)^q` at `c = 0`, and that spoils a whole entry of the
gradient. Such entries come from differences instead.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsfp.basics.batching import of_items
from torchsfp.basics.differences import note_differences
from torchsfp.linalg.vectors import dot, norm

Function = Callable[[Tensor], Tensor]

_MOST_ENTRIES = 100


def is_mendable(function: Function, x: Tensor, gradient: Tensor) -> bool:
    """Whether the differences to either side agree, for each entry of `gradient` that is NaN."""
    entries = _spoilt(gradient)
    if not 0 < len(entries) <= _MOST_ENTRIES:
        return False
    for entry in entries:
        ahead, behind = _slopes(function, x, entry)
        if not (norm(ahead - behind) <= 0.01 * norm(ahead + behind).nan_to_num(posinf=-1)).all():
            return False
    return True


class Mended:
    """`function(x)`, with first derivatives only."""

    def __init__(self, function: Function) -> None:
        self.function = function

    def __call__(self, x: Tensor) -> Tensor:
        note_differences("derivatives that autograd gave as NaN")
        return _Mending.apply(self.function, x)

    def for_items(self, index: Tensor | int) -> "Mended":
        return Mended(of_items(self.function, index))


class _Mending(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Function, x: Tensor) -> Tensor:
        ctx.function, ctx.x = function, x.detach().requires_grad_()
        with torch.enable_grad():
            ctx.image = function(ctx.x)
        return ctx.image.detach()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, y: Tensor) -> tuple[None, Tensor]:
        gradient = torch.autograd.grad(ctx.image, ctx.x, y, retain_graph=True)[0].clone()
        for entry in _spoilt(gradient)[:_MOST_ENTRIES]:
            ahead, behind = _slopes(ctx.function, ctx.x.detach(), entry)
            own = gradient[..., entry]
            gradient[..., entry] = own.where(
                ~own.isnan(), dot(y.reshape(ahead.shape), ahead + behind) / 2
            )
        return None, gradient


def _spoilt(gradient: Tensor) -> list[int]:
    return gradient.isnan().reshape(-1, gradient.shape[-1]).any(0).nonzero()[:, 0].tolist()


@torch.no_grad()
def _slopes(function: Function, x: Tensor, entry: int) -> tuple[Tensor, Tensor]:
    step, size = torch.zeros_like(x), x[..., entry].abs()
    step[..., entry] = torch.finfo(x.dtype).eps ** (1 / 3) * size.where(size > 0, 1.0)
    ahead, here, behind = (function(v).reshape(*x.shape[:-1], -1) for v in (x + step, x, x - step))
    return (ahead - here) / step[..., entry, None], (here - behind) / step[..., entry, None]
