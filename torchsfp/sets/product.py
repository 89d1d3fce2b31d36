"""A set for each entry of a dict or a tuple."""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchsfp.basics.layout import Layout, leaves, path_text
from torchsfp.linalg.curvature import Curvature
from torchsfp.sets.base import Bounds, Set, projector
from torchsfp.sets.boxes import Box, Intervals
from torchsfp.sets.entries import joined


def as_set(value: Any, what: str) -> Set:
    if isinstance(value, Set):
        return value
    if isinstance(value, Mapping | tuple | list):
        parts = [part for _, part in leaves(value) if part is not None]
        if all(isinstance(part, Set) for part in parts):
            return ByEntry(value)
    raise TypeError(f"{what} must be a Set, or a dict or tuple of them, not {value!r:.60}")


class ByEntry(Set):
    """As the user states it. An entry that a dict leaves out, or whose set is None, is free."""

    def __init__(self, tree: Any) -> None:
        super().__init__()
        self.length = None if isinstance(tree, Mapping) else len(tree)
        self.paths = [path for path, part in leaves(tree) if part is not None]
        self.sets: Any = nn.ModuleList(part for _, part in leaves(tree) if part is not None)

    def laid_out(self, layout: Layout) -> Set:
        if layout.is_tensor or self.length not in (None, len({s.path[0] for s in layout.slots})):
            given = "a dict" if self.length is None else f"a tuple of {self.length}"
            raise ValueError(f"{given} of sets does not suit {layout}")
        placed = []
        for path, part in zip(self.paths, self.sets, strict=True):
            first, own = layout.part(path)
            try:
                placed.append((first, own.size, part.laid_out(own)))
            except (TypeError, ValueError) as error:
                raise type(error)(f"{path_text(path)}: {error}") from error
        pieces, end = [], 0
        for first, size, part in sorted(placed, key=lambda place: place[0]):
            pieces += [(first - end, Box(-math.inf)), (size, part)]
            end = first + size
        pieces.append((layout.size - end, Box(-math.inf)))
        product = Product([piece for piece in pieces if piece[0]])
        return product.as_box(layout.zeros()) or product

    def extra_repr(self) -> str:
        return ", ".join(map(path_text, self.paths))


class Product(Set):
    """Each set holds its own stretch of a vector."""

    def __init__(self, pieces: list[tuple[int, Set]]) -> None:
        super().__init__()
        self.sizes = [size for size, _ in pieces]
        self.sets: Any = nn.ModuleList(part for _, part in pieces)
        # A user's set is checked only if it is not `batched`, but a batch of parameters needs that.
        self.batched = all(part.batched for part in self.sets) or any(
            getattr(part, name).ndim > rank
            for _, part in pieces
            for rank in (0, 1)
            for name in part.names_of_rank(rank)
        )

    def _beside(self, *vectors: Tensor) -> Any:
        return zip(self.sets, *(v.split(self.sizes, -1) for v in vectors), strict=True)

    def as_box(self, like: Tensor) -> Box | None:
        """Solvers do much better on a box."""
        bounds = []
        for part, y in self._beside(like):
            if not isinstance(part, Intervals):
                return None
            if any(b.shape[-1:] not in ((), (1,), y.shape) for b in part.bounds_like(y)):
                part.check_fits(y)
            bounds.append([b.expand(*b.shape[:-1], len(y)) for b in part.bounds_like(y)])
        return Box(*(joined(list(side)) for side in zip(*bounds, strict=True)))

    def project(self, y: Tensor) -> Tensor:
        return torch.cat([projector(part)(piece) for part, piece in self._beside(y)], -1)

    def as_bounds(self, y: Tensor) -> list[Bounds] | None:
        found, first = [], 0
        for part, piece in self._beside(y):
            if (own := part.as_bounds(piece)) is None:
                return None
            for bounds in own:
                start, stop, _ = bounds.part.indices(piece.shape[-1])
                found.append(bounds._replace(part=slice(first + start, first + stop)))
            first += piece.shape[-1]
        return found

    def binding_curvature(self, y: Tensor, residual: Tensor) -> Curvature:
        owns = [part.binding_curvature(*vectors) for part, *vectors in self._beside(y, residual)]
        if any(own.full for own in owns) or sum(own.spike is not None for own in owns) > 1:
            return super().binding_curvature(y, residual)
        pairs = list(zip(owns, y.split(self.sizes, -1), strict=True))
        diagonal = torch.cat([own.values.expand_as(piece) for own, piece in pairs], -1)
        if all(own.is_diagonal for own in owns):
            return Curvature(diagonal)
        spikes = [
            0 * piece if own.spike is None else own.spike.expand_as(piece) for own, piece in pairs
        ]
        return Curvature(diagonal, spike=torch.cat(spikes, -1))

    def check_fits(self, y: Tensor) -> None:
        for part, piece in self._beside(y):
            part.check_fits(piece)

    def _with_parts(self, change: Callable[[Set], Set]) -> Self:
        other = copy.copy(self)
        vars(other)["sets"] = [change(part) for part in self.sets]
        return other

    def cast_like(self, x: Tensor) -> Self:
        return self._with_parts(lambda part: part.cast_like(x))

    def for_items(self, index: Tensor | int) -> Self:
        return self._with_parts(lambda part: part.for_items(index))
