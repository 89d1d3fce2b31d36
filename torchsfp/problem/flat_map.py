"""A user's map or objective as a function from one flat vector to another."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from torchsfp.basics.batching import ForEachItem
from torchsfp.basics.data import Data, requires_data
from torchsfp.basics.layout import Layout, as_pairs, leaves
from torchsfp.derivatives.jacobians import not_a_tensor
from torchsfp.maps.linear import Linear
from torchsfp.problem.unknowns import Unknowns


class FlatMap(nn.Module):
    """`function` is a constraint's map. The first image tells the `layout` of all."""

    layout: Layout

    def __init__(self, function: Any, unknowns: Unknowns) -> None:
        super().__init__()
        self.function, self.unknowns = function, unknowns
        self.is_matrix = isinstance(function, Linear) and function.takes_vectors

    def argument(self, x: Tensor) -> Any:
        return self.unknowns.entries(x) if self.is_matrix else self.unknowns.for_maps(x)

    def forward(self, x: Tensor, *item: Any) -> Tensor:
        if self.function is None:
            self.layout = self.unknowns.layout.in_one_precision()
            return x
        image = self.function(self.argument(x), *item)
        if "layout" not in vars(self):
            first = image[(0,) * (x.ndim - 1)] if x.ndim > 1 else image
            self.layout = image_layout(first, self.function, self.unknowns.layout)
        if self.is_matrix:  # its image is a vector, whatever shape it stands for
            return as_pairs(image) if image.is_complex() else image
        return image.to(x.dtype) if self.layout.is_flat else self.layout.flatten(image)

    def for_each(self, x: Tensor, data: Data | None = None) -> Tensor:
        if self.function is None or self.is_matrix:
            return self(x)
        return ForEachItem(self, data if takes_data(self.function) else None)(x)


def takes_data(function: Any) -> bool:
    if isinstance(function, Linear):
        return not function.takes_vectors and requires_data(function.function)
    return function is not None and requires_data(function)


def image_layout(image: Any, function: Any, unknowns: Layout) -> Layout:
    """From what `function` gave for one item."""
    parts = [part for _, part in leaves(image)]
    for part in parts:
        if not isinstance(part, Tensor):
            raise not_a_tensor(part)
    if not parts:
        raise ValueError("the map has no outputs")
    shapes = function.shapes if isinstance(function, Linear) else None
    if shapes and shapes[0] == unknowns.slots[0].shape:
        image = image.reshape(shapes[1])
    return Layout(image, unknowns.like)


class FlatObjective:
    """`objective` is written for whatever `restore` makes of a flat vector."""

    def __init__(
        self, objective: Callable[..., Tensor], restore: Callable[[Tensor], Any], layout: Layout
    ) -> None:
        self.objective, self._restore, self._layout = objective, restore, layout
        self.__name__ = getattr(objective, "__name__", type(objective).__name__)
        if hasattr(objective, "kinks") and layout.is_tensor:
            self.kinks = ForEachItem(self._kinks)

    def __call__(self, x: Tensor, *item: Any) -> Tensor:
        return self.objective(self._restore(x), *item)

    def _kinks(self, x: Tensor) -> Tensor:
        marks = self.objective.kinks(self._restore(x)).flatten()  # type: ignore[attr-defined]
        return marks.repeat_interleave(2) if self._layout.is_complex else marks
