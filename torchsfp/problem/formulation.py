"""One item's sets as bounds: `(x, c(x))` lies between `lower` and `upper`.

The rows `c` are first those of matrices, and then those of functions. The largest entry of a
matrix's image is lowered as one more unknown, a ceiling that lies above them all.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchsfp.derivatives.jacobians import FunctionMap, IdentityMap, MatrixMap
from torchsfp.linalg.saddle import Array, Rows
from torchsfp.maps.linear import Linear
from torchsfp.problem.binding import BoundMap
from torchsfp.problem.evaluation import Evaluation, gradient_of
from torchsfp.sets.base import Bounds


class _Block(NamedTuple):
    """Some bounds of the constraint `term`, or for None the domain. `kept` are the finite ones."""

    term: int | None
    source: BoundMap
    bounds: Bounds
    length: int
    kept: Array
    limits: Array
    """The lower bounds, the upper bounds and the softness."""


def to_host(vector: Tensor | float) -> Array:
    return np.asarray(vector.numpy(force=True) if isinstance(vector, Tensor) else vector, float)


class Formulation:
    """Every set must have `as_bounds`. With `takes_bounds`, a constraint on entries of `x` itself
    becomes their bounds, so that the iterates keep to it. Otherwise it stays a row."""

    def __init__(self, point: Evaluation, ceiling: Linear | None, *, takes_bounds: bool) -> None:
        self.point, self.size, self._ceiling = point, len(point.x), ceiling
        self.width = self.size + (ceiling is not None)
        self.box = np.tile([[-math.inf], [math.inf]], self.width)
        self._owners = np.full((2, self.width), -1)
        self._on_x, self._constant, self._varying = self._sorted(takes_bounds)
        self.start, self.matrix, limits = self._constant_rows()
        limits = np.concatenate([limits, *(block.limits for block in self._varying)], 1)
        self.lower, self.upper = np.concatenate([self.box, limits[:2]], 1)
        self.softness = limits[2]
        self.is_equation = (self.lower == self.upper)[self.width :] & (self.softness == 0)
        self.has_equations, self.has_functions = self.is_equation.any(), bool(self._varying)
        self.leaves_domain = any(
            b.term is None and (b.limits[0] < b.limits[1]).any() for b in self._varying
        )
        """Whether an iterate may lie far outside the domain."""

    def _sorted(self, takes_bounds: bool) -> tuple[list[_Block], list[_Block], list[_Block]]:
        """The blocks that bound `x` itself, the rows of a matrix, and the rows of a function."""
        problem, x = self.point.problem, self.point.x
        stated: list[Any] = (
            [] if problem.domain is None else [(None, IdentityMap(x), problem.domain, x)]
        )
        for k, (term, image) in enumerate(zip(problem.terms, self.point.images, strict=True)):
            stated.append((k, problem.maps[term.source], term.set, image))
        on_x: list[_Block] = []
        constant, varying = [], []
        for term, source, region, image in stated:
            for block in (
                _block(term, source, bounds, image) for bounds in region.as_bounds(image)
            ):
                if not len(block.kept):
                    continue
                if block.bounds.function is not None or isinstance(source, FunctionMap):
                    varying.append(block)
                elif (takes_bounds or term is None) and self._narrows_box(block, len(on_x)):
                    on_x.append(block)
                else:
                    constant.append(block)
        return on_x, constant, varying

    def _narrows_box(self, block: _Block, number: int) -> bool:
        """Bounds that are soft, or that conflict with those before, remain rows."""
        if not isinstance(block.source, IdentityMap) or block.limits[2].any():
            return False
        entries, (lower, upper, _) = _entries(block, self.size), block.limits
        box = self.box[:, entries]
        narrowed = np.stack([np.maximum(box[0], lower), np.minimum(box[1], upper)])
        if (narrowed[0] > narrowed[1]).any():
            return False
        self._owners[:, entries] = np.where(narrowed != box, number, self._owners[:, entries])
        self.box[:, entries] = narrowed
        return True

    def _constant_rows(self) -> tuple[Array, Rows, Array]:
        """The start, the matrix and its limits."""
        start, parts = to_host(self.point.x), []
        limits = [np.zeros((3, 0)), *(block.limits for block in self._constant)]
        for block in self._constant:
            own: Any = block.source.matrix if isinstance(block.source, MatrixMap) else block.source
            rows = own.host_rows()[0]
            entries = _entries(block, rows.shape[0])
            parts.append(rows if len(entries) == rows.shape[0] else rows[entries])
        if self._ceiling is not None:
            rows = self._ceiling.matrix.host_rows()[0]
            start = np.append(start, (rows @ start).max())
            parts = [Rows((p.data, p.indices, p.indptr), (p.shape[0], self.width)) for p in parts]
            parts.append(scipy.sparse.hstack([rows, -np.ones((rows.shape[0], 1))], "csr"))
            limits.append(np.tile([[-math.inf], [0.0], [0.0]], rows.shape[0]))
        parts = parts or [Rows((0, self.width))]
        matrix = parts[0] if len(parts) == 1 else scipy.sparse.vstack(parts, "csr")
        return start, matrix, np.concatenate(limits, 1)

    def varying_rows(self, x: Tensor) -> tuple[Tensor, dict[int, Tensor]]:
        """And the image of each map that they need, by its `id`."""
        images: dict[int, Tensor] = {}
        rows = []
        for block in self._varying:
            if id(source := block.source) not in images:
                images[id(source)] = _image(source, x)
            rows.append(_rows(block, images[id(source)]))
        return rows[0] if len(rows) == 1 else torch.cat([x.new_zeros(0), *rows]), images

    def of_rows(self, by_term: Sequence[float]) -> Array:
        """From a number for each constraint to one for each row."""
        blocks = self._constant + self._varying
        return np.repeat([by_term[b.term or 0] for b in blocks], [len(b.kept) for b in blocks])

    def as_blocks(self, point: Evaluation, signed: Array) -> tuple[Tensor, ...]:
        """From a multiplier for each value to one for each entry of each image, and each kink."""
        found = [torch.zeros_like(image) for image in point.images]
        own = signed[: self.width]
        owner = np.where(own > 0, self._owners[1], self._owners[0])
        pairs = [
            (block, (own * (owner == number))[_entries(block, self.size)])
            for number, block in enumerate(self._on_x)
        ]
        for block, y in [*pairs, *((b, signed[place]) for b, place in self._row_places())]:
            if block.term is not None:
                found[block.term] += _transposed(block, point.images[block.term], y)
        if self._ceiling is None:
            return (*found, point.x[:0])
        end = self.width + self.matrix.shape[0]
        duals = signed[end - self._ceiling.shape[0] : end]
        return (*found, torch.from_numpy(duals / (duals.sum() or 1.0)).to(point.x))

    def row_multipliers(self, blocks: Sequence[Tensor]) -> Array:
        """The reverse, for the rows alone. Those of the domain and the ceiling are unknown."""
        signed = np.zeros(len(self.lower))
        for block, place in self._row_places():
            if block.term is not None:
                image, y = self.point.images[block.term], blocks[block.term]
                if block.bounds.function is None:
                    signed[place] = to_host(y[block.bounds.part])[block.kept]
                else:
                    units = np.eye(len(block.kept))
                    normals = np.stack([to_host(_transposed(block, image, u)) for u in units], 1)
                    signed[place] = np.linalg.lstsq(normals, to_host(y), rcond=None)[0]
        return signed[self.width :]

    def _row_places(self) -> list[tuple[_Block, slice]]:
        places = []
        for first, blocks in ((0, self._constant), (self.matrix.shape[0], self._varying)):
            for block in blocks:
                start, first = self.width + first, first + len(block.kept)
                places.append((block, slice(start, self.width + first)))
        return places


def _block(term: int | None, source: BoundMap, bounds: Bounds, image: Tensor) -> _Block:
    entries = image[bounds.part]
    length = (entries if bounds.function is None else bounds.function(entries)).numel()
    limits = np.empty((3, length))
    limits[0], limits[1], limits[2] = map(to_host, (bounds.lower, bounds.upper, bounds.softness))
    kept = np.flatnonzero(np.isfinite(limits[:2]).any(0))
    return _Block(term, source, bounds, length, kept, limits[:, kept])


def _entries(block: _Block, length: int) -> Array:
    return np.arange(length)[block.bounds.part][block.kept]


def _image(source: BoundMap, x: Tensor) -> Tensor:
    if isinstance(source, MatrixMap):
        return Linear(source.matrix)(x)
    return source.evaluate(x) if isinstance(source, FunctionMap) else x


def _rows(block: _Block, image: Tensor) -> Tensor:
    function, part = block.bounds.function, block.bounds.part
    rows = image if part == slice(None) else image[part]
    rows = rows if function is None else function(rows).reshape(-1)
    is_whole = len(block.kept) == block.length
    return rows if is_whole else rows[torch.from_numpy(block.kept).to(rows.device)]


def _transposed(block: _Block, image: Tensor, y: Array) -> Tensor:
    if block.bounds.function is None:
        spread = np.zeros(len(image))
        spread[_entries(block, len(image))] = y
        return torch.from_numpy(spread).to(image)
    leaf = image.detach().requires_grad_()
    with torch.enable_grad():
        return gradient_of(torch.dot(_rows(block, leaf), torch.from_numpy(y).to(leaf)), leaf)
