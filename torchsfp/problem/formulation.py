"""The sets as bounds: `(x, c(x))` lies between `lower` and `upper`.

The rows `c` are first those of matrices, and then those of functions. The largest entry of a
matrix's image is lowered as one more unknown, a ceiling that lies above them all. Arrays may hold
a batch, as in `linalg/by_item.py`.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchsfp.derivatives.jacobians import IdentityMap, MatrixMap
from torchsfp.derivatives.sparsity import Pattern
from torchsfp.linalg.by_item import Array, Index, for_all, of_first, to_device, to_host, zeros
from torchsfp.linalg.item_matrices import AnyRows, ItemMatrices, Places
from torchsfp.linalg.saddle import Rows
from torchsfp.linalg.vectors import dot, ratio
from torchsfp.maps.linear import Linear
from torchsfp.problem.affine_rows import AffineRows, affine_rows
from torchsfp.problem.binding import BoundProblem
from torchsfp.problem.evaluation import Evaluation
from torchsfp.problem.rows import Block, finite_block, inside

_OF_EACH_ITEM = ("box", "_owners", "start", "lower", "upper", "softness")


class MixedBatch(Exception):
    """The items differ in which bounds are finite or equal. `kinds` has the places of like ones."""

    def __init__(self, kinds: list[Array]) -> None:
        self.kinds = kinds


class Formulation:
    """Every set must have `as_bounds`. With `takes_bounds`, a constraint on entries of `x` itself
    becomes their bounds, so that the iterates keep to it. Otherwise it stays a row."""

    def __init__(self, point: Evaluation, ceiling: Linear | None, *, takes_bounds: bool) -> None:
        self.point, self.size, self.ceiling = point, point.x.shape[-1], ceiling
        self.width, self.start = self.size + (ceiling is not None), to_host(point.x)
        self.box = np.stack([zeros(self.width, self.start) + b for b in (-math.inf, math.inf)])
        self._owners = np.full(self.box.shape, -1)
        self.on_x: list[Block] = []
        constant, varying = self._sorted(takes_bounds)
        self.leaves_domain = any(
            block.term is None and (limits[0] < limits[1]).any() for block, limits in varying
        )
        """Whether an iterate may lie far outside the domain."""
        self.matrix, first = self._constant_rows(constant, varying)
        self.constant, self.varying = ([block for block, _ in b] for b in (constant, varying))
        limits = np.concatenate([*first, *(own for _, own in varying)], 1)
        self.lower, self.upper = np.concatenate([self.box, limits[:2]], 1)
        self.softness = limits[2]
        self.is_equation = of_first((self.lower == self.upper)[self.width :] & (self.softness == 0))
        self.has_equations, self.has_functions = self.is_equation.any(), bool(varying)

    def _sorted(self, takes_bounds: bool) -> tuple[list[Any], list[Any]]:
        """The rows of a matrix and those of a function, with their limits. The rest bound `x`."""
        constant, varying, marks = [], [], []
        for term, (source, stated, image) in _stated(self.point.problem, self.point).items():
            for position, bounds in enumerate(stated):
                block, limits = finite_block(term, position, source, bounds, image)
                if not len(block.kept):
                    continue
                marks += [*np.isfinite(limits[:2]), limits[0] == limits[1]]
                if block.is_of_function:
                    varying.append((block, limits))
                elif not ((takes_bounds or term is None) and self._narrows(block, limits, marks)):
                    constant.append((block, limits))
        if self.start.ndim == 2:
            _require_one_kind(np.concatenate([*marks, self.box[0] == self.box[1]]))
        return constant, varying

    def _narrows(self, block: Block, limits: Array, marks: list[Array]) -> bool:
        """Bounds that are soft, or that conflict with those before, remain rows."""
        if not isinstance(block.source, IdentityMap) or limits[2].any():
            return False
        entries = block.entries(self.size)
        box = self.box[:, entries]
        narrowed = np.stack([np.maximum(box[0], limits[0]), np.minimum(box[1], limits[1])])
        marks.append(narrowed[0] > narrowed[1])
        if marks[-1].any():
            return False
        owners = self._owners[:, entries]
        self._owners[:, entries] = np.where(narrowed != box, len(self.on_x), owners)
        self.box[:, entries] = narrowed
        self.on_x.append(block)
        return True

    def _constant_rows(
        self, constant: list[Any], varying: list[Any]
    ) -> tuple[AnyRows, list[Array]]:
        """The matrix and its limits. Blocks that prove affine move from `varying` to `constant`."""
        parts, limits, own = [], [np.zeros((3, 0, *self.start.shape[1:]))], []
        affine = self._affine(varying) if self.start.ndim == 2 and varying else []
        if self.ceiling is not None:
            rows = self.ceiling.matrix.host_rows()[0]
            self.start = np.concatenate([self.start, (rows @ self.start).max(0)[None]])
            parts.append(scipy.sparse.hstack([rows, -np.ones((rows.shape[0], 1))], "csr"))
            limits.append(
                np.stack([zeros(rows.shape[0], self.start) + b for b in (-math.inf, 0, 0)])
            )
        for block, given in constant:
            source: Any = (
                block.source.matrix if isinstance(block.source, MatrixMap) else block.source
            )
            rows = source.host_rows()[0]
            entries = block.entries(rows.shape[0])
            parts.append(rows if len(entries) == rows.shape[0] else rows[entries])
            limits.append(given)
        for (block, given), (matrices, offset) in affine:
            constant.append((block, given))
            limits.append(np.stack([given[0] - offset, given[1] - offset, given[2]]))
            parts.append(matrices.shared)
            own.append(matrices)
        matrix = self._stacked(parts)
        if self.start.ndim == 1:
            return matrix, limits
        values = np.concatenate([zeros(0, self.start), *(matrices.values for matrices in own)])
        places = Places(self._stacked([matrices.places.pattern for matrices in own]))
        return ItemMatrices(matrix, places, values), limits

    def _stacked(self, parts: list[Rows]) -> Rows:
        if self.width > self.size:
            parts = [Rows((p.data, p.indices, p.indptr), (p.shape[0], self.width)) for p in parts]
        parts = [part for part in parts if part.shape[0]] or [Rows((0, self.width))]
        return parts[0] if len(parts) == 1 else scipy.sparse.vstack(parts, "csr")

    def _affine(self, varying: list[Any]) -> list[tuple[Any, AffineRows]]:
        """Taken out of `varying`; those that all items share come first."""
        if (self.box[0] == self.box[1]).any():  # no probe could show how they depend on that
            return []
        near = self.inside(self.start)
        near_and_far = self.tensor(near), self.tensor(self.far_from(near))
        first, found, kept = self.point.for_items(0), [], self.point.problem.kept
        lone = _restated([block for block, _ in varying], first.problem, first)
        for (block, limits), single in zip(list(varying), lone, strict=True):
            key = "rows", block.term, block.position, block.kept.tobytes()
            pattern = kept.setdefault(key, Pattern("affine rows", None))
            if (rows := affine_rows(block, single, *near_and_far, pattern)) is not None:
                varying[:] = [pair for pair in varying if pair[0] is not block]
                found.append(((block, limits), rows))
        return sorted(found, key=lambda pair: len(pair[1].matrices.values) > 0)

    def for_items(self, index: Index) -> Self:
        point = self.point.for_items(index if isinstance(index, int) else self.places(index))
        other = self.restated(point.problem, point)
        vars(other).update({name: getattr(self, name)[..., index] for name in _OF_EACH_ITEM})
        other.point, other.matrix = point, self.matrix.for_items(index)
        return other

    def restated(self, problem: BoundProblem, like: Evaluation) -> Self:
        """With the maps and sets of `problem`, whose images have the shapes of `like`'s."""
        other, blocks = copy.copy(self), [*self.on_x, *self.constant, *self.varying]
        blocks = _restated(blocks, problem, like)
        rows, functions = len(self.on_x), len(blocks) - len(self.varying)
        other.on_x, other.constant, other.varying = (
            blocks[:rows],
            blocks[rows:functions],
            blocks[functions:],
        )
        return other

    def places(self, index: Array) -> Tensor:
        return torch.from_numpy(index).to(self.point.x.device)

    def tensor(self, x: Array) -> Tensor:
        return to_device(x[: self.size], self.point.x)

    def inside(self, x: Array) -> Array:
        return inside(x, self.box[0, : len(x)], self.box[1, : len(x)], 0.01)

    def far_from(self, x: Array) -> Array:
        return self.inside(x + (1 + abs(x)) * mixed(len(x), x))

    def softness_of_weights(self) -> Array:
        """For each row, the softness at which its cost is its share of the proximity.

        The domain's rows stay hard.
        """
        blocks, terms = self.constant + self.varying, self.point.problem.terms
        own = [0.0 if block.term is None else 1 / terms[block.term].weight for block in blocks]
        return np.repeat(own, [len(block.kept) for block in blocks])

    def as_blocks(self, images: list[Tensor], signed: Tensor) -> tuple[Tensor, ...]:
        """From a multiplier for each value to one for each entry of each image, and each kink."""
        found: list[Any] = [None] * len(images)
        pairs = [(block, signed[..., place]) for block, place in self.row_places()]
        if any(block.term is not None for block in self.on_x):
            own = signed[..., : self.width]
            pairs += zip(self.on_x, self.of_bounds(own, own > 0), strict=True)
        for block, y in pairs:
            if (k := block.term) is not None:
                part = block.transposed(images[k], y)
                found[k] = part if found[k] is None else found[k] + part
        duals = signed[..., self.width :][
            ..., : 0 if self.ceiling is None else self.ceiling.shape[0]
        ]
        duals = duals if self.ceiling is None else ratio(duals, duals.sum(-1, keepdim=True))
        both = zip(found, images, strict=True)
        return (*(torch.zeros_like(image) if y is None else y for y, image in both), duals)

    def of_bounds(self, values: Tensor, is_upper: Tensor) -> list[Tensor]:
        """For each block on `x`, its entries of `values`; zero where another's bound is tighter."""
        lower, upper = (torch.from_numpy(side.T).to(values.device) for side in self._owners)
        owners = upper.where(is_upper, lower)
        return [
            (values * (owners == number))[..., self.places(block.entries(self.size))]
            for number, block in enumerate(self.on_x)
        ]

    def row_multipliers(self, blocks: Sequence[Tensor]) -> Array:
        """The reverse of `as_blocks`, for the rows. The domain's and the ceiling's are unknown."""
        signed = np.zeros(self.lower.shape)
        for block, place in self.row_places():
            if block.term is None:
                continue
            image, y = self.point.images[block.term], blocks[block.term]
            if block.bounds.function is None:
                signed[place] = to_host(block.rows(y))
                continue
            units = torch.eye(len(block.kept), dtype=y.dtype, device=y.device)
            normals = torch.stack([block.transposed(image, unit) for unit in units], -2)
            signed[place] = to_host(dot(torch.linalg.pinv(normals).mT, y.unsqueeze(-2)))
        return signed[self.width :]

    def row_places(self) -> list[tuple[Block, slice]]:
        """Among the values."""
        places, first = [], self.width + (0 if self.ceiling is None else self.ceiling.shape[0])
        for block in self.constant + self.varying:
            places.append((block, slice(first, first := first + len(block.kept))))
        return places


def mixed(length: int, like: Array) -> Array:
    """A fixed vector in general position."""
    return for_all(np.sin(0.5 + 1.3 * np.arange(length) ** 2), like)


def _stated(problem: BoundProblem, like: Evaluation) -> dict[int | None, Any]:
    """For the domain and each constraint: its map, its set as bounds, and an image."""
    stated: dict[int | None, Any] = {}
    if problem.domain is not None:
        stated[None] = IdentityMap(like.x), problem.domain.as_bounds(like.x), like.x
    for k, (term, image) in enumerate(zip(problem.terms, like.images, strict=True)):
        stated[k] = problem.maps[term.source], term.set.as_bounds(image), image
    return stated


def _restated(blocks: list[Block], problem: BoundProblem, like: Evaluation) -> list[Block]:
    stated = _stated(problem, like)
    return [
        b._replace(source=stated[b.term][0], bounds=stated[b.term][1][b.position]) for b in blocks
    ]


def _require_one_kind(marks: Array) -> None:
    if (marks != marks[:, :1]).any():
        kinds = np.unique(np.packbits(marks, 0), axis=1, return_inverse=True)[1].ravel()
        raise MixedBatch([np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1)])
