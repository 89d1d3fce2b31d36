"""What each item of a batch has for its own, and the functions that take it."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torchsfp.basics.inputs import as_tensor
from torchsfp.basics.layout import leaves, map_tree, path_text


@dataclass(frozen=True)
class Data:
    """Tensors in any tuples and dicts: of `count` items along their first axis, or of just one."""

    tree: Any
    count: int | None

    @classmethod
    def checked(cls, given: Any) -> "Data":
        def opens(node: Any) -> bool:  # a list of numbers is an array
            holds_arrays = isinstance(node, list) and any(hasattr(v, "shape") for v in node)
            return isinstance(node, tuple) or holds_arrays

        tree = map_tree(lambda path, v: as_tensor(v, f"data{path_text(path)}"), given, opens)
        shapes = {f"data{path_text(path)}": tuple(t.shape) for path, t in leaves(tree)}
        counts = {shape[0] if shape else 0 for shape in shapes.values()}
        if len(counts) != 1 or 0 in counts:
            found = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
            raise ValueError(
                f"each tensor of data needs the same items along its first axis, but "
                f"{found or 'data is empty'}; let a function close over what all items share"
            )
        return cls(tree, counts.pop())

    @property
    def tensors(self) -> list[Tensor]:
        return [tensor for _, tensor in leaves(self.tree)]

    def like(self, x: Tensor) -> "Data":
        """On the device of `x`, and no coarser than it. An inference tensor could not be saved."""

        def cast(_: Any, t: Tensor) -> Tensor:
            t = t.clone() if t.is_inference() else t
            if t.is_floating_point() and t.dtype.itemsize < x.dtype.itemsize:
                return t.to(x)
            return t.to(x.device)

        return Data(map_tree(cast, self.tree), self.count)

    def for_items(self, index: Tensor | int) -> "Data":
        if self.count is None:
            return self
        count = None if isinstance(index, int) else len(index)
        return Data(map_tree(lambda _, tensor: tensor[index], self.tree), count)

    @property
    def first(self) -> Any:
        return self.for_items(0).tree


@dataclass(frozen=True)
class WithData:
    """`function(x, item)`, written for one item. A call tries it out on the first."""

    function: Callable[..., Tensor]
    data: Data

    def __call__(self, x: Tensor) -> Tensor:
        return self.function(x, self.data.first)


def apart(function: Any) -> tuple[Callable[..., Tensor], Data | None]:
    return (
        (function.function, function.data) if isinstance(function, WithData) else (function, None)
    )


def requires_data(function: Any) -> bool:
    """Whether it cannot be called without a second argument."""
    function = getattr(function, "_orig_mod", function)  # a compiled module hides its signature
    try:
        signature = inspect.signature(
            function.forward if isinstance(function, nn.Module) else function
        )
    except (TypeError, ValueError):
        return False
    required = [
        p
        for p in signature.parameters.values()
        if p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
    ]
    return len(required) == 2
