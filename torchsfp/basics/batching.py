"""Applying a function that is written for one vector to a batch."""

import copy
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchsfp.basics.data import Data, apart


class ForEachItem:
    """Calls `function` through `torch.vmap`, or in a loop if that refuses it.

    With `data`, the function also gets each item's own. A lone vector counts as the first item.
    """

    def __init__(self, function: Callable[..., Tensor], data: Data | None = None) -> None:
        self.function, self.data = function, data
        self._vectorizes: bool | None = None

    def __call__(self, x: Tensor) -> Tensor:
        if x.ndim == 1:
            return self.function(x) if self.data is None else self.function(x, self.data.first)
        assert self.data is None or self.data.count in (None, len(x)), "the data is of other items"
        if self._vectorizes is not False:
            try:
                values, self._vectorizes = self._at_once(x), True
                return values
            except torch.OutOfMemoryError:
                raise
            except Exception:  # a real fault in the function shows again in the loop
                self._vectorizes = bool(self._vectorizes)  # once it has worked, a point is at fault
        return torch.stack([self.for_items(k)(item) for k, item in enumerate(x)])

    def _at_once(self, x: Tensor) -> Tensor:
        if self.data is None:
            return torch.vmap(self.function if x.ndim == 2 else self)(x)
        axes = 0, None if self.data.count is None else 0
        return torch.vmap(self.function, axes)(x, self.data.tree)

    def for_items(self, index: Tensor | int) -> Self:
        if self.data is None:
            return self
        other = copy.copy(self)
        other.data = self.data.for_items(index)
        return other


class NanWhereUndefined(ForEachItem):
    """An error that comes of the argument, such as a failed Cholesky factor, gives NaN.

    So a line search takes a shorter step. The error stands unless the function still works at the
    first point, where it must have worked before.
    """

    _first: tuple[tuple[Any, ...], torch.Size] | None = None
    refusal: Exception | None = None

    def __call__(self, x: Tensor) -> Tensor:
        try:
            value = super().__call__(x)
        except (torch.linalg.LinAlgError, ValueError, ArithmeticError) as error:
            if self._first is None or x.ndim > 1:
                raise
            with torch.no_grad():
                self.function(*self._first[0])
            self.refusal = error
            return (x.sum() * torch.nan).expand(self._first[1])
        if self._first is None:
            item = () if self.data is None else (self.data.first,)
            self._first = (x.detach()[(0,) * (x.ndim - 1)], *item), value.shape[x.ndim - 1 :]
        return value


def scalar_function(objective: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """An objective with one value for each item. One that is `batched` is trusted to do so."""
    if getattr(objective, "batched", False):
        return objective
    function, data = apart(objective)

    def checked(x: Tensor, *item: Any) -> Tensor:
        value = function(x, *item)
        if not isinstance(value, Tensor) or value.numel() != 1:
            got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise ValueError(f"an objective must return a tensor of one number, not {got}")
        return value.reshape(()).to(x.dtype)

    return NanWhereUndefined(checked, data)


def of_items(function: Callable[[Tensor], Tensor], index: Tensor | int) -> Callable[..., Tensor]:
    """A function of a batch, for some of its items. Most are the same for all."""
    return function.for_items(index) if hasattr(function, "for_items") else function
