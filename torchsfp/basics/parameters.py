"""The base of modules whose tensors follow the iterate's dtype, device and batch."""

import copy
from collections.abc import Callable
from typing import Any, Self

from torch import Tensor, nn

from torchsfp.basics.inputs import as_real


class Parameterized(nn.Module):
    """A module that knows how many axes each of its tensors has for one item of a batch."""

    def __init__(self) -> None:
        super().__init__()
        self._ranks: dict[str, int] = {}

    def hold_tensor(self, name: str, value: Any, rank: int) -> None:
        """Register `value`, which may have one axis more than `rank`: the batch."""
        what = f"{type(self).__name__}: {name}"
        tensor = as_real(value, what)
        if tensor.ndim > rank + 1:
            raise ValueError(f"{what} has too many axes: shape {tuple(tensor.shape)}")
        self.hold_checked(name, tensor, rank)

    def hold_checked(self, name: str, tensor: Tensor, rank: int) -> None:
        self._ranks[name] = rank
        if isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
        else:
            self.register_buffer(name, tensor)

    def names_of_rank(self, rank: int) -> list[str]:
        return [name for name, own in self._ranks.items() if own == rank]

    def with_tensors(self, change: Callable[[Tensor, int], Tensor]) -> Self:
        """A shallow copy whose tensors are `change(tensor, rank)`."""
        if not self._ranks:
            return self
        other = copy.copy(self)
        # Plain attributes shadow the shared buffers, and are quicker to look up.
        vars(other).update({n: change(getattr(self, n), r) for n, r in self._ranks.items()})
        return other

    def cast_like(self, x: Tensor) -> Self:
        """A copy outside any graph, in the dtype and on the device of `x`."""
        return self.with_tensors(
            lambda t, _: t.detach().to(
                x.device, x.dtype.to_complex() if t.is_complex() else x.dtype
            )
        )

    def for_items(self, index: Tensor | int) -> Self:
        """A copy for some items of the batch."""

        def select(tensor: Tensor, rank: int) -> Tensor:
            if tensor.ndim <= rank:
                return tensor
            return tensor[index if len(tensor) > 1 else 0]

        return self.with_tensors(select)

    def check_fits(self, y: Tensor) -> None:
        """Raise unless the tensors suit the vector, or batch of vectors, `y`."""
        for name, rank in self._ranks.items():
            shape = tuple(getattr(self, name).shape)
            what = f"{type(self).__name__}: {name} has shape {shape}"
            if len(shape) > rank + 1:
                raise ValueError(f"{what}, which is too many axes for a vector or a batch of them")
            if rank and shape and shape[-1] not in (1, y.shape[-1]):
                raise ValueError(f"{what}, but the vector has {y.shape[-1]} entries")
            if len(shape) > rank and y.ndim == 1:
                raise ValueError(f"{what}, which has a batch axis, but x is a single vector")
            if len(shape) > rank and shape[0] not in (1, y.shape[-2]):
                raise ValueError(f"{what}, but the batch has {y.shape[-2]} items")
