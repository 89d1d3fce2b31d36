"""A set's bounds on an image as rows of a program."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsfp.derivatives.jacobians import FunctionMap, MatrixMap
from torchsfp.linalg.by_item import Array
from torchsfp.maps.linear import Linear
from torchsfp.problem.binding import BoundMap
from torchsfp.problem.evaluation import gradient_of
from torchsfp.sets.base import Bounds


class Block(NamedTuple):
    """The `position`-th bounds of the constraint `term`, or for None of the domain.

    Of their `length` rows, those are `kept` that have a finite bound.
    """

    term: int | None
    position: int
    source: BoundMap
    bounds: Bounds
    length: int
    kept: Array

    @property
    def is_of_function(self) -> bool:
        return self.bounds.function is not None or isinstance(self.source, FunctionMap)

    def entries(self, length: int) -> Array:
        """Those that it bounds, of an image so long."""
        return np.arange(length)[self.bounds.part][self.kept]

    def rows(self, image: Tensor) -> Tensor:
        function, part = self.bounds.function, self.bounds.part
        rows = image if part == slice(None) else image[..., part]
        return self._kept_of(rows if function is None else function(rows))

    def limits(self, x: Tensor) -> list[Tensor]:
        """The lower bounds, the upper bounds and the softness, in the graph of the set."""
        given = self.bounds.lower, self.bounds.upper, self.bounds.softness
        limits = (torch.as_tensor(limit, device=x.device).to(x.dtype) for limit in given)
        return [self._kept_of(limit.expand(*x.shape[:-1], self.length)) for limit in limits]

    def _kept_of(self, rows: Tensor) -> Tensor:
        is_whole = len(self.kept) == self.length
        return rows if is_whole else rows[..., torch.from_numpy(self.kept).to(rows.device)]

    def transposed(self, image: Tensor, y: Tensor) -> Tensor:
        """From a multiplier for each row to one for each entry of the image."""
        if self.bounds.function is not None:
            leaf = image if image.requires_grad else image.detach().requires_grad_()
            is_recorded = torch.is_grad_enabled()
            with torch.enable_grad():
                return gradient_of(self.rows(leaf) * y, leaf, create_graph=is_recorded)
        if y.shape == image.shape:
            return y
        entries = torch.from_numpy(self.entries(image.shape[-1])).to(y.device)
        return torch.zeros_like(image).index_copy(-1, entries, y)


def finite_block(
    term: int | None, position: int, source: BoundMap, bounds: Bounds, image: Tensor
) -> tuple[Block, Array]:
    """And its lower bounds, upper bounds and softness, on the host."""
    entries = image[..., bounds.part]
    shape = (entries if bounds.function is None else bounds.function(entries)).shape
    limits = np.empty((3, *shape))
    for own, given in zip(limits, (bounds.lower, bounds.upper, bounds.softness), strict=True):
        own[...] = given.numpy(force=True) if isinstance(given, Tensor) else given
    kept = np.flatnonzero(np.isfinite(limits[:2]).reshape(-1, shape[-1]).any(0))
    return Block(term, position, source, bounds, shape[-1], kept), limits.swapaxes(1, -1)[:, kept]


def rows_at(blocks: list[Block], x: Tensor) -> tuple[Tensor, dict[int, Tensor]]:
    """And the image of each map that they need, by its `id`."""
    images: dict[int, Tensor] = {}
    rows = []
    for block in blocks:
        if id(source := block.source) not in images:
            images[id(source)] = image_of(source, x)
        rows.append(block.rows(images[id(source)]))
    if len(rows) == 1:
        return rows[0], images
    return torch.cat([x.new_zeros(*x.shape[:-1], 0), *rows], -1), images


def image_of(source: BoundMap, x: Tensor) -> Tensor:
    """In the graph of `x` and of the map's own tensors."""
    if isinstance(source, MatrixMap):
        return Linear(source.matrix)(x)
    return source.evaluate(x) if isinstance(source, FunctionMap) else x


def inside(values: Array, lower: Array, upper: Array, push: Array | float) -> Array:
    """The values, moved off their bounds by the share `push` of a bound or of the gap between."""
    with np.errstate(invalid="ignore"):
        gap = upper - lower
        least, most = (
            np.where(np.isfinite(b), b + sign * push * np.minimum(np.maximum(1, abs(b)), gap), b)
            for b, sign in ((lower, 1), (upper, -1))
        )
    return values.clip(least, most)
