"""Noticing a function that is written for one item, but closes over the data of a whole batch.

It would pool all items' data, and each item would then solve that one problem.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsfp.basics.layout import leaves

_PRODUCTS = ("matmul", "__matmul__", "__rmatmul__", "einsum")


class Evidence(IntEnum):
    NONE = 0
    LENGTH = 1
    """The argument meets a tensor that is as long as the batch, as may happen by chance."""
    BROADCAST = 2
    """It is broadcast along that tensor's first axis."""


def evidence_of_pooling(function: Callable[..., Any], arguments: Any, count: int) -> Evidence:
    with _Following(arguments, count) as mode:
        function(*arguments)
    return mode.evidence


class _Following(TorchFunctionMode):
    def __init__(self, arguments: Any, count: int) -> None:
        super().__init__()
        self.count, self.evidence = count, Evidence.NONE
        self._derived = {id(tensor): tensor for tensor in _tensors(arguments)}

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, inputs = func(*args, **kwargs or {}), _tensors((args, kwargs))
        if not (derived := [t for t in inputs if id(t) in self._derived]):
            return result
        for other in inputs:
            if id(other) not in self._derived and other.shape[:1] == (self.count,):
                fits = other.ndim > 1 and any(t.shape == other.shape[1:] for t in derived)
                is_broadcast = fits and getattr(result, "shape", None) == other.shape
                is_broadcast |= other.ndim > 2 and getattr(func, "__name__", "") in _PRODUCTS
                found = Evidence.BROADCAST if is_broadcast else Evidence.LENGTH
                self.evidence = max(self.evidence, found)
        self._derived.update({id(tensor): tensor for tensor in _tensors(result)})
        return result


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for _, leaf in leaves(tree) if isinstance(leaf, Tensor)]
