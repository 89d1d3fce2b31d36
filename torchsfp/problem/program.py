"""One item of a problem as a nonlinear program, on the host: `min f(x)`, with `(x, c(x))` between
`lower` and `upper`. This is the one way from sets and maps to an interior-point method.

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
from torchsfp.derivatives.lagrangian import Lagrangian, Recorded, SecondDerivatives
from torchsfp.linalg.central_path import QuadraticProgram
from torchsfp.linalg.saddle import Array, Rows
from torchsfp.maps.linear import LargestEntry, Linear
from torchsfp.objectives.envelope import Nonsmooth
from torchsfp.problem.binding import BoundMap
from torchsfp.problem.evaluation import Evaluation, gradient_of
from torchsfp.sets.base import Bounds


class Values(NamedTuple):
    x: Array
    objective: float
    rows: Array
    recorded: Recorded


class Derivatives(NamedTuple):
    gradient: Array
    jacobian: Rows
    hessian: Rows


class _Block(NamedTuple):
    """Some bounds of the constraint `term`, or for None the domain. `kept` are those that bind."""

    term: int | None
    source: BoundMap
    bounds: Bounds
    length: int
    kept: Array
    limits: Array
    """The lower bounds, the upper bounds and the softness."""


def to_host(vector: Tensor | float) -> Array:
    return np.asarray(vector.numpy(force=True) if isinstance(vector, Tensor) else vector, float)


class Program:
    """Every set must have `as_bounds`. With an objective, a constraint on entries of `x` itself
    becomes their bounds, so that the iterates keep to it. Without one it stays a row."""

    def __init__(self, point: Evaluation, objective: Nonsmooth | None) -> None:
        self.point, self.size = point, len(point.x)
        function = None if objective is None else objective.value
        self._ceiling = function.linear if isinstance(function, LargestEntry) else None
        self._objective = None if self._ceiling is not None else objective
        self.width = self.size + (self._ceiling is not None)
        self._box = np.tile([[-math.inf], [math.inf]], self.width)
        self._owners = np.full((2, self.width), -1)
        self._on_x, self._constant, self._varying = self._sorted(objective is not None)
        self.start, self.matrix, limits = self._constant_rows()
        limits = np.concatenate([limits, *(block.limits for block in self._varying)], 1)
        self.lower, self.upper = np.concatenate([self._box, limits[:2]], 1)
        self.softness = limits[2]
        self.is_equation = (self.lower == self.upper)[self.width :] & (self.softness == 0)
        self.has_equations, self.has_functions = self.is_equation.any(), bool(self._varying)
        self.leaves_domain = any(
            b.term is None and (b.limits[0] < b.limits[1]).any() for b in self._varying
        )
        """Whether an iterate may lie far outside the domain."""
        self.lagrangian = Lagrangian(self._functions)
        self._sizes = abs(self.start[: self.size])
        self._sizes[self._sizes == 0] = 1.0
        self._assembly: Any = None

    # ---- from sets to rows ----

    def _sorted(self, takes_bounds: bool) -> tuple[list[_Block], list[_Block], list[_Block]]:
        """The blocks that bound `x` itself, the rows of a matrix, and the rows of a function."""
        problem, x = self.point.problem, self.point.x
        stated: list[Any] = [(None, IdentityMap(x), problem.domain, x)] * bool(problem.domain)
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
        box = self._box[:, entries]
        narrowed = np.stack([np.maximum(box[0], lower), np.minimum(box[1], upper)])
        if (narrowed[0] > narrowed[1]).any():
            return False
        self._owners[:, entries] = np.where(narrowed != box, number, self._owners[:, entries])
        self._box[:, entries] = narrowed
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

    def _functions(self, x: Tensor) -> tuple[Tensor, Tensor]:
        images: dict[int, Tensor] = {}
        rows = []
        for block in self._varying:
            if id(source := block.source) not in images:
                images[id(source)] = _image(source, x)
            rows.append(_rows(block, images[id(source)]))
        value = x.new_zeros(()) if self._objective is None else self._objective.value(x)
        return value, rows[0] if len(rows) == 1 else torch.cat([x.new_zeros(0), *rows])

    @property
    def functions(self) -> list[FunctionMap | Nonsmooth]:
        """The user's own."""
        sources = (self._objective, *self.point.problem.maps)
        return [source for source in sources if isinstance(source, FunctionMap | Nonsmooth)]

    # ---- values and derivatives ----

    def tensor(self, x: Array) -> Tensor:
        return torch.from_numpy(x[: self.size]).to(self.point.x)

    def at(self, x: Array) -> Values:
        recorded = self.lagrangian.at(self.tensor(x))
        objective = x[-1] if self._ceiling is not None else recorded.objective.detach()
        rows = np.concatenate([self.matrix @ x, to_host(recorded.rows)])
        return Values(x, float(objective), rows, recorded)

    def steps(self, x: Array) -> Array:
        """Small changes of the unknowns that stay within their bounds."""
        x, (lower, upper) = x[: self.size], self._box[:, : self.size]
        size = np.maximum(abs(x), 0.1 * self._sizes) * torch.finfo(self.point.x.dtype).eps ** (
            1 / 3
        )
        return np.minimum(size, np.minimum(x - lower, upper - x) / 4)

    def second_derivatives(self, at: Values, factor: float, y: Array) -> SecondDerivatives:
        own = torch.from_numpy(y[self.matrix.shape[0] :]).to(self.point.x)
        steps = self.tensor(self.steps(at.x))
        return SecondDerivatives(self.lagrangian, at.recorded, factor, own, steps)

    def derivatives(
        self, at: Values, factor: float, y: Array, second: SecondDerivatives | None = None
    ) -> Derivatives | None:
        """The gradient of `f`, the Jacobian, and the Hessian of `factor · f + y · c`, if finite."""
        second = second or self.second_derivatives(at, factor, y)
        both = second.matrix() if second.gradient.isfinite().all() else None
        if both is None or not np.isfinite(both.data).all():
            return self._mended_derivatives(at, factor, y)
        is_own = factor > 0 and not self.has_functions
        gradient = (
            to_host(second.gradient) / factor if is_own else to_host(at.recorded.gradient(1.0))
        )
        if not np.isfinite(gradient).all():
            return None
        return Derivatives(np.append(gradient, [1.0] * (self.width - self.size)), *self.split(both))

    def _mended_derivatives(self, at: Values, factor: float, y: Array) -> Derivatives | None:
        """Differences may find what autograd gave as NaN."""
        x, step, was_differenced = (
            self.tensor(at.x),
            self.tensor(self.steps(at.x)),
            self.lagrangian.is_differenced,
        )
        mended = sum(m.mend(x + k * step) for m in self.functions for k in (0, -1, 1))
        if was_differenced and not mended:
            return None
        self.lagrangian.is_differenced = True
        found = self.derivatives(self.at(at.x), factor, y)
        self.lagrangian.is_differenced = found is not None or mended > 0
        return found

    def gradient(self, at: Values, y: Array) -> Array:
        """Of `f + y · c`."""
        count = self.matrix.shape[0]
        own = at.recorded.gradient(1.0, torch.from_numpy(y[count:]).to(self.point.x))
        return np.append(to_host(own), [1.0] * (self.width - self.size)) + y[:count] @ self.matrix

    def split(self, both: Rows) -> tuple[Rows, Rows]:
        """From `[H, Jᵀ]` to the Jacobian of all rows, and the Hessian."""
        if self._assembly is None or self._assembly[0] != both.nnz:  # a pattern only ever grows
            self._assembly = both.nnz, *self._places(both)
        _, (of_j, j_places), (of_h, h_places) = self._assembly
        values = np.concatenate([self.matrix.data, both.data[of_j]])
        jacobian = Rows((values, *j_places), (len(self.softness), self.width))
        return jacobian, Rows((both.data[of_h], *h_places), (self.width, self.width))

    def _places(self, both: Rows) -> tuple[Any, Any]:
        unknown, matrix = np.repeat(np.arange(self.size), np.diff(both.indptr)), self.matrix
        of_h, of_j = (
            np.flatnonzero(m) for m in (both.indices < self.size, both.indices >= self.size)
        )
        of_j = of_j[np.argsort(both.indices[of_j], kind="stable")]
        counts = np.bincount(both.indices[of_j] - self.size, minlength=both.shape[1] - self.size)
        j_starts = np.concatenate([matrix.indptr, matrix.nnz + counts.cumsum()])
        h_starts = np.append(0, np.bincount(unknown[of_h], minlength=self.width).cumsum())
        j_columns = np.concatenate([matrix.indices, unknown[of_j]])
        return (of_j, (j_columns, j_starts)), (of_h, (both.indices[of_h].astype(int), h_starts))

    def quadratic(
        self,
        at: Values | None = None,
        found: Derivatives | None = None,
        hessian: Rows | None = None,
    ) -> QuadraticProgram:
        """The program of a step from `start`, if the rows are linear and `f` is quadratic.

        Its derivatives were `found` `at` another point, unless there are none but `hessian`.
        """
        gradient, jacobian, rows = np.zeros(self.width), self.matrix, self.matrix @ self.start
        if at is not None and found is not None:
            (gradient, jacobian, hessian), back = found, self.start - at.x
            gradient = gradient + hessian @ back
            rows = np.concatenate([rows, (at.rows + jacobian @ back)[len(rows) :]])
        elif self._objective is not None:
            gradient = to_host(self.at(self.start).recorded.gradient(1.0))
        here = np.concatenate([self.start, rows])
        hessian = hessian if hessian is not None and hessian.data.any() else None
        bounds = self.lower - here, self.upper - here
        return QuadraticProgram(hessian, gradient, jacobian, *bounds, self.softness)

    # ---- multipliers ----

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
                    signed[place] = np.linalg.lstsq(normals, to_host(y))[0]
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
    leaf = image.detach().requires_grad_()
    with torch.enable_grad():
        return gradient_of(torch.dot(_rows(block, leaf), torch.from_numpy(y).to(leaf)), leaf)
