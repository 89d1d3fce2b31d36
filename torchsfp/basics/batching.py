"""Applying a function that is written for one vector to a batch."""

from collections.abc import Callable

import torch
from torch import Tensor


class ForEachItem:
    """Calls `function` through `torch.vmap`, or in a loop once that has failed."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        self.function = function
        self._vectorizes = True

    def __call__(self, x: Tensor) -> Tensor:
        if x.ndim == 1:
            return self.function(x)
        if self._vectorizes:
            try:
                return torch.vmap(self.function if x.ndim == 2 else self)(x)
            except Exception:  # a real fault in the function shows again in the loop
                self._vectorizes = False
        return torch.stack([self(item) for item in x])


class NanWhereUndefined(ForEachItem):
    """An error that comes of the argument, such as a failed Cholesky factor, gives NaN.

    So a line search takes a shorter step. The error stands unless the function still works at the
    first point, where it must have worked before.
    """

    _first: tuple[Tensor, torch.Size] | None = None
    refusal: Exception | None = None

    def __call__(self, x: Tensor) -> Tensor:
        try:
            value = self.function(x) if x.ndim == 1 else super().__call__(x)
        except (torch.linalg.LinAlgError, ValueError, ArithmeticError) as error:
            if self._first is None or x.ndim > 1:
                raise
            with torch.no_grad():
                self.function(self._first[0])
            self.refusal = error
            return (x.sum() * torch.nan).expand(self._first[1])
        if self._first is None:
            self._first = x.detach()[(0,) * (x.ndim - 1)], value.shape[x.ndim - 1 :]
        return value


def scalar_function(objective: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """An objective with one value for each item. One that is `batched` is trusted to do so."""
    if getattr(objective, "batched", False):
        return objective

    def checked(x: Tensor) -> Tensor:
        value = objective(x)
        if not isinstance(value, Tensor) or value.numel() != 1:
            got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"an objective must return a tensor of one number, not {got}")
        return value.reshape(()).to(x.dtype)

    return NanWhereUndefined(checked)
