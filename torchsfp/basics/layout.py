"""Between one real vector and what users hold: tensors of any shape, in tuples and dicts."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

Path = tuple[Any, ...]


def _is_sequence(node: Any) -> bool:
    return isinstance(node, tuple | list)


def branches(tree: Any, opens: Callable[[Any], bool] = _is_sequence) -> list[tuple[Any, Any]]:
    """The keys and values of a dict, or of a sequence that `opens`. A leaf has none."""
    if isinstance(tree, Mapping):
        return list(tree.items())
    return list(enumerate(tree)) if opens(tree) else []


def leaves(tree: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    if isinstance(tree, Tensor) or not isinstance(tree, Mapping | tuple | list):
        yield path, tree
        return
    for key, branch in branches(tree):
        yield from leaves(branch, (*path, key))


def map_tree(
    change: Callable[[Path, Any], Any],
    tree: Any,
    opens: Callable[[Any], bool] = _is_sequence,
    path: Path = (),
) -> Any:
    """The same containers around `change(path, leaf)`."""
    if isinstance(tree, Tensor) or not (isinstance(tree, Mapping) or opens(tree)):
        return change(path, tree)
    changed = {k: map_tree(change, v, opens, (*path, k)) for k, v in branches(tree, opens)}
    if isinstance(tree, Mapping):
        return changed
    if hasattr(tree, "_fields"):
        return type(tree)(*changed.values())
    return list(changed.values()) if isinstance(tree, list) else tuple(changed.values())


def at_path(tree: Any, path: Path) -> Any:
    for key in path:
        tree = tree[key]
    return tree


def path_text(path: Path) -> str:
    return "".join(f"[{key!r}]" for key in path)


def as_pairs(z: Tensor) -> Tensor:
    """Real and imaginary parts in turn, along the last axis.

    Not a view, which in a forward or backward pass would need an even offset in its storage.
    """
    return torch.stack([z.real, z.imag], -1).flatten(-2 if z.ndim else -1)


def from_pairs(pairs: Tensor) -> Tensor:
    return torch.complex(pairs[..., ::2], pairs[..., 1::2])


class Slot(NamedTuple):
    """One tensor of a layout."""

    path: Path
    shape: tuple[int, ...]
    dtype: torch.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (2 if self.dtype.is_complex else 1)

    def flatten(self, tensor: Tensor, dtype: torch.dtype) -> Tensor:
        batch = tensor.shape[: tensor.ndim - len(self.shape)]
        if self.dtype.is_complex:
            tensor = as_pairs(tensor.to(dtype.to_complex()))
        return tensor.reshape(*batch, self.size).to(dtype)

    def unflatten(self, vector: Tensor) -> Tensor:
        vector = from_pairs(vector) if self.dtype.is_complex else vector
        return vector.reshape((*vector.shape[:-1], *self.shape)).to(self.dtype)


class Layout:
    """Tensors follow each other in C order, and a complex entry takes two places.

    `like` has the dtype and device of the vector. Leading axes are a batch, in both directions.
    """

    def __init__(self, item: Any, like: Tensor, *, own_precision: bool = False) -> None:
        """`item` shows the form. Its tensors come back in their `own_precision`, or in `like`'s."""

        def dtype_of(tensor: Tensor) -> torch.dtype:
            if own_precision:
                return tensor.dtype
            return like.dtype.to_complex() if tensor.is_complex() else like.dtype

        self.like = like.new_empty(0) if like.numel() else like
        self.slots = [Slot(path, tuple(t.shape), dtype_of(t)) for path, t in leaves(item)]
        self.sizes = [slot.size for slot in self.slots]
        self.size = sum(self.sizes)
        self.is_tensor = isinstance(item, Tensor)
        self.is_complex = any(slot.dtype.is_complex for slot in self.slots)
        self.is_flat = self.is_tensor and item.ndim == 1 and not self.is_complex
        self._skeleton = map_tree(lambda *_: None, item)

    def zeros(self) -> Tensor:
        return self.like.new_zeros(self.size)

    def flatten(self, tree: Any) -> Tensor:
        pieces = [slot.flatten(at_path(tree, slot.path), self.like.dtype) for slot in self.slots]
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, -1)

    def unflatten(self, vector: Tensor) -> Any:
        if self.is_tensor:
            return vector if self.is_flat else self.slots[0].unflatten(vector)
        tensors = map(Slot.unflatten, self.slots, vector.split(self.sizes, -1))
        return map_tree(lambda *_: next(tensors), self._skeleton)

    def in_one_precision(self) -> "Layout":
        """The layout of the identity map's image, whose tensors all have the vector's precision."""
        return self if self.is_tensor else self.part(())[1]

    def part(self, path: Path) -> tuple[int, "Layout"]:
        """Where the branch at `path` begins in the vector, and its own layout."""
        for first, slot in zip(itertools.accumulate([0, *self.sizes]), self.slots, strict=False):
            if slot.path[: len(path)] == path:
                zeros = self.zeros()
                return first, Layout(at_path(self.unflatten(zeros), path), zeros)
        raise ValueError(f"there is no entry {path_text(path)} in {self}")

    def __str__(self) -> str:
        described = [
            f"{path_text(slot.path)} {'complex ' * slot.dtype.is_complex}{slot.shape}".strip()
            for slot in self.slots
        ]
        return ", ".join(described[:12] + ["..."] * (len(described) > 12))
