"""Backward passes that have no derivative of their own, and say so."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsfp.basics.modes import solving_modes

Backward = Callable[..., tuple[Tensor | None, ...]]


def first_order_only(backward: Backward) -> Backward:
    """The forward pass must save its inputs, on which the gradient depends too.

    `once_differentiable` overlooks those, and autograd then takes a second derivative for zero.
    """

    @functools.wraps(backward)
    def guarded(ctx: Any, *wanted: Tensor) -> tuple[Tensor | None, ...]:
        with torch.no_grad(), solving_modes():
            gradients = backward(ctx, *wanted)
        if not torch.is_grad_enabled():
            return gradients
        sources = (*ctx.saved_tensors, *wanted)
        return tuple(g if g is None else _Refusal.apply(g, *sources) for g in gradients)

    return guarded


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *_: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> Any:
        raise RuntimeError(
            "torchsfp gives no second derivative of a solution; take differences of its gradient"
        )
