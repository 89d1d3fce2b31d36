"""A set's parameter that has a value for each entry of an image, whatever the image's form."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchsfp.basics.inputs import as_finite, as_tensor
from torchsfp.basics.layout import Layout, Path, Slot, leaves, map_tree, path_text

# A longer tuple of plain numbers is only ever a vector.
_MOST_PARTS = 256


class Packing(NamedTuple):
    """How one tensor holds a parameter that was given as a tuple or a dict."""

    shapes: dict[Path, tuple[int, ...]]
    is_stacked: bool
    """Parts of one shape are also an array, which is what they mean for an image of one tensor."""


def _has_parts(value: Any) -> bool:
    if not isinstance(value, tuple | list) or not value:
        return False
    is_short_tuple = isinstance(value, tuple) and len(value) <= _MOST_PARTS
    return is_short_tuple or isinstance(value[0], Tensor | np.ndarray | Mapping)


def pack(value: Any, what: str, *, infinite: bool) -> tuple[Tensor, Packing | None]:
    if not isinstance(value, Mapping) and not _has_parts(value):
        return as_finite(value, what, infinite=infinite), None
    tree = map_tree(lambda _, part: as_tensor(part, what), value, _has_parts)
    parts: dict[Path, Tensor] = dict(leaves(tree))
    if not parts:
        raise ValueError(f"{what} is empty")
    if any(isinstance(part, nn.Parameter) for part in parts.values()):
        raise TypeError(f"{what} would hold a mere copy of a Parameter; give each part its own set")
    device = next((part.device for part in parts.values() if not part.is_cpu), "cpu")
    held = torch.cat([part.reshape(-1).to(device) for part in parts.values()])
    shape = _stacked_shape(tree)
    packing = Packing({path: tuple(part.shape) for path, part in parts.items()}, shape is not None)
    return as_finite(held.reshape(shape or -1), what, infinite=infinite), packing


def _stacked_shape(tree: Any) -> tuple[int, ...] | None:
    if isinstance(tree, Tensor | Mapping):
        return tuple(tree.shape) if isinstance(tree, Tensor) else None
    first, *others = {_stacked_shape(branch) for branch in tree}
    return None if others or first is None else (len(tree), *first)


def spread(tensor: Tensor, packing: Packing | None, image: Layout) -> Tensor:
    """The parameter along the image's flat vector, behind any batch axis that it has."""
    if packing is None or (packing.is_stacked and image.is_tensor):
        is_vector = tensor.shape == (image.size,) or not tensor.ndim or image.is_flat
        if is_vector and not image.is_complex:
            return _real(tensor)
        return joined([_along(tensor, slot) for slot in image.slots])
    shapes = packing.shapes
    pieces = tensor.reshape(-1).split([math.prod(shape) for shape in shapes.values()])
    parts = {path: p.reshape(shapes[path]) for path, p in zip(shapes, pieces, strict=True)}
    owners = [next((p for p in parts if s.path[: len(p)] == p), None) for s in image.slots]
    if set(owners) != set(parts):
        given = ", ".join(map(path_text, parts))
        raise ValueError(f"has the parts {given}, which are not those of {image}")
    return joined([_along(parts[p or ()], s) for p, s in zip(owners, image.slots, strict=True)])


def joined(pieces: list[Tensor]) -> Tensor:
    """Vectors end to end, of which some may have a batch axis."""
    if len(pieces) == 1:
        return pieces[0]
    batches = {len(piece) for piece in pieces if piece.ndim == 2}
    if len(batches - {1}) > 1:
        raise ValueError(f"has batches of different lengths, {sorted(batches)}")
    batch = [max(batches)] if batches else []
    return torch.cat([piece.expand(*batch, -1) for piece in pieces], -1)


def _along(tensor: Tensor, slot: Slot) -> Tensor:
    shape = slot.shape or (1,)
    if tensor.shape == (math.prod(shape),) and not slot.path:
        tensor = tensor.reshape(shape)
    batch = tensor.shape[: -len(shape)][:1]
    try:
        entries = tensor.expand(*batch, *shape)
    except RuntimeError:
        target = f"{path_text(slot.path)} of " * bool(slot.path) + f"shape {slot.shape}"
        message = f"has shape {tuple(tensor.shape)}, which does not broadcast to {target}"
        raise ValueError(message) from None
    entries = entries if slot.dtype.is_complex else _real(entries)
    return slot._replace(shape=shape).flatten(entries, slot.dtype.to_real())


def _real(tensor: Tensor) -> Tensor:
    if tensor.is_complex() and tensor.imag.any():
        raise ValueError("is complex, but what it constrains is real")
    return tensor.real if tensor.is_complex() else tensor
