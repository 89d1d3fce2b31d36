"""A problem as a nonlinear program on the host, with its values and derivatives.

This is the one way from a problem to an interior-point method.
"""

from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchsfp.derivatives.jacobians import FunctionMap, RecordedJacobian
from torchsfp.derivatives.lagrangian import Lagrangian, Recorded, SecondDerivatives
from torchsfp.linalg.by_item import Array, Index, PerItem, to_device, to_host, zeros
from torchsfp.linalg.central_path import QuadraticProgram
from torchsfp.linalg.convert import with_values
from torchsfp.linalg.item_matrices import (
    AnyRows,
    ItemMatrices,
    Places,
    largest_entry,
    transposed_times,
)
from torchsfp.linalg.saddle import Rows, row_of_each_entry
from torchsfp.linalg.vectors import probe
from torchsfp.maps.linear import LargestEntry
from torchsfp.objectives.envelope import Nonsmooth
from torchsfp.problem.affine_rows import are_alike
from torchsfp.problem.evaluation import Evaluation
from torchsfp.problem.formulation import Formulation
from torchsfp.problem.rows import rows_at


class Values(NamedTuple):
    x: Array
    objective: PerItem
    rows: Array
    recorded: Recorded

    @property
    def is_finite(self) -> PerItem:
        return np.isfinite(self.objective + self.rows.sum(0))


class Derivatives(NamedTuple):
    """They are zero for an item of a batch whose own are not finite."""

    gradient: Array
    jacobian: AnyRows
    hessian: AnyRows
    is_finite: PerItem

    def for_items(self, index: Array) -> "Derivatives":
        jacobian, hessian = (
            matrices.for_items(index) for matrices in (self.jacobian, self.hessian)
        )
        return Derivatives(self.gradient[:, index], jacobian, hessian, self.is_finite[index])


class Program(Formulation):
    """`min f(x)`, with `(x, c(x))` between `lower` and `upper`. With no objective `f` is 0."""

    def __init__(self, point: Evaluation, objective: Nonsmooth | None) -> None:
        function = None if objective is None else objective.value
        ceiling = function.linear if isinstance(function, LargestEntry) else None
        super().__init__(point, ceiling, takes_bounds=objective is not None)
        self.objective = objective if ceiling is None else None
        self.lagrangian = Lagrangian(point.x.shape[:-1].numel())
        rows = [(b.term, b.position, b.kept.tobytes()) for b in self.varying]
        key = "pattern", objective is None, *rows
        self.lagrangian.pattern = point.problem.kept.setdefault(key, self.lagrangian.pattern)
        self.spares = point.problem.kept.setdefault("factors", {})
        self._assembly: dict[int, Any] = {}

    def for_items(self, index: Index) -> Self:
        other = super().for_items(index)
        if self.objective is not None:
            places = index if isinstance(index, int) else self.places(index)
            other.objective = self.objective.for_items(places)
        other._assembly = {} if isinstance(index, int) else self._assembly
        return other

    def _functions(self, x: Tensor) -> tuple[Tensor, Tensor, dict[int, Tensor]]:
        value = x.new_zeros(x.shape[:-1]) if self.objective is None else self.objective.value(x)
        return value, *rows_at(self.varying, x)

    @property
    def functions(self) -> list[FunctionMap | Nonsmooth]:
        """The user's own."""
        sources = (self.objective, *self.point.problem.maps)
        return [source for source in sources if isinstance(source, FunctionMap | Nonsmooth)]

    def at(self, x: Array) -> Values:
        recorded = Recorded(self._functions, self.tensor(x))
        own = recorded.objective.numpy(force=True).astype(float)[()]
        rows = np.concatenate([self.matrix @ x, to_host(recorded.rows)])
        return Values(x, x[-1] if self.width > self.size else own, rows, recorded)

    def evaluation(self, at: Values) -> Evaluation:
        """The problem at the same point, if that is in the domain, with no call of a function."""
        recorded = at.recorded
        point = self.point.at(x := recorded.x.detach())
        if not torch.equal(point.x, x):
            return point
        linearized = [
            (image.detach(), RecordedJacobian(source, recorded.x, image))
            if isinstance(source, FunctionMap)
            and (image := recorded.images.get(id(source))) is not None
            else source.linearize(x)
            for source in point.problem.maps
        ]
        known = {} if self.objective is None else {"objective": recorded.objective.detach()}
        return point.assuming(linearized=linearized, **known)

    def multipliers(self, point: Evaluation, signed: Array) -> tuple[Tensor, ...]:
        return self.as_blocks(point.images, to_device(signed, point.x))

    def steps(self, x: Array) -> Array:
        """Small changes of the unknowns that stay within their bounds."""
        x, start, (lower, upper) = x[: self.size], self.start[: self.size], self.box[:, : self.size]
        size = np.maximum(abs(x), 0.1 * np.where(start != 0, abs(start), 1.0))
        size = size * torch.finfo(self.point.x.dtype).eps ** (1 / 3)
        return np.minimum(size, np.minimum(x - lower, upper - x) / 4)

    def second_derivatives(self, at: Values, factor: PerItem, y: Array) -> SecondDerivatives:
        own, x = y[self.matrix.shape[0] :], self.point.x
        factor = to_device(factor, x) if np.ndim(factor) else float(factor)
        steps = self.tensor(self.steps(at.x))
        return SecondDerivatives(self.lagrangian, at.recorded, factor, to_device(own, x), steps)

    def derivatives(
        self, at: Values, factor: PerItem, y: Array, second: SecondDerivatives | None = None
    ) -> Derivatives:
        """The gradient of `f`, the Jacobian, and the Hessian of `factor · f + y · c`."""
        second = second or self.second_derivatives(at, factor, y)
        is_own = np.all(factor > 0) and not self.has_functions
        gradient = (
            to_host(second.gradient) / factor if is_own else to_host(at.recorded.gradient(1.0))
        )
        is_finite = np.isfinite(to_host(second.gradient).sum(0))
        gradient = np.concatenate([gradient, zeros(self.width - self.size, gradient) + 1])
        jacobian = hessian = None
        if is_finite.any():
            pattern, values = self._entries(at, factor, y, second)
            is_finite = is_finite & np.isfinite(values.sum(-1)).reshape(np.shape(is_finite) and -1)
            values = values if is_finite.all() else np.nan_to_num(values, posinf=0, neginf=0)
            jacobian, hessian = self.split(pattern, values)
        if (is_finite | ~at.is_finite).all() or not (
            found := self._mended(at, factor, y, is_finite)
        ):
            is_finite = is_finite & np.isfinite(gradient.sum(0))
            gradient = gradient if is_finite.all() else np.where(is_finite, gradient, 0.0)
            return Derivatives(gradient, jacobian, hessian, is_finite)
        return found

    def _entries(
        self, at: Values, factor: PerItem, y: Array, second: SecondDerivatives
    ) -> tuple[Rows, Array]:
        """The first item alone shows a pattern sooner, and may have the Hessian of all."""
        if at.x.ndim == 2 and not np.ndim(factor):
            x = at.recorded.x
            may_share = not self.has_functions and not self.lagrangian.is_differenced
            if may_share and are_alike(second.times(probe(x).expand_as(x))):
                return self.of_first_item(at.x, factor, y).entries()
            if self.lagrangian.pattern.pattern is None:
                _ = self.of_first_item(at.x, factor, y).sparse
        return second.entries()

    def of_first_item(self, x: Array, factor: float, y: Array) -> SecondDerivatives:
        lone = self.for_items(0)
        return lone.second_derivatives(lone.at(x[:, 0]), factor, y[:, 0])

    def _mended(
        self, at: Values, factor: PerItem, y: Array, is_finite: PerItem
    ) -> Derivatives | None:
        """Differences may find what autograd gave as NaN."""
        x, step = self.tensor(at.x), self.tensor(self.steps(at.x))
        mended = sum(m.mend(x + k * step) for m in self.functions for k in (0, -1, 1))
        if (was_differenced := self.lagrangian.is_differenced) and not mended:
            return None
        self.lagrangian.is_differenced = True
        found = self.derivatives(self.at(at.x), factor, y)
        is_better = bool((found.is_finite & ~is_finite).any())
        self.lagrangian.is_differenced = was_differenced or is_better or mended > 0
        return found if is_better else None

    def gradient(self, at: Values, y: Array) -> Array:
        """Of `f + y · c`."""
        count = self.matrix.shape[0]
        own = to_host(at.recorded.gradient(1.0, to_device(y[count:], self.point.x)))
        own = np.concatenate([own, zeros(self.width - self.size, own) + 1])
        return own + transposed_times(self.matrix, y[:count])

    def split(self, pattern: Rows, values: Array) -> tuple[AnyRows, AnyRows]:
        """From `[H, Jᵀ]` to the Jacobian of all rows, and the Hessian.

        `values` has a row for each item, or one for a Hessian that they share.
        """
        if pattern.nnz not in self._assembly:  # a pattern only ever grows
            self._assembly[pattern.nnz] = self._places(pattern)
        (of_j, jacobian), (of_h, hessian) = self._assembly[pattern.nnz]
        if self.start.ndim == 1:
            own = np.concatenate([self.matrix.data, values[0, of_j]])
            return with_values(jacobian.pattern, own), with_values(hessian.pattern, values[0, of_h])
        count, matrix = self.start.shape[1], self.matrix
        if len(values) < count and not self.has_functions:
            return matrix, ItemMatrices.shared_by(
                count, with_values(hessian.pattern, values[0, of_h])
            )
        by_entry = np.broadcast_to(values.T, (values.shape[1], count))
        if self.has_functions:
            own = np.concatenate([matrix.values, by_entry[of_j]])
            matrix = ItemMatrices(matrix.shared, jacobian, own)
        no_rows = matrix.shared if not matrix.shared.shape[0] else Rows((0, self.width))
        return matrix, ItemMatrices(no_rows, hessian, np.ascontiguousarray(by_entry[of_h]))

    def _places(self, both: Rows) -> tuple[Any, Any]:
        unknown, is_of_h = row_of_each_entry(both), both.indices < self.size
        matrix = self.matrix if self.start.ndim == 1 else self.matrix.places.pattern
        of_h, of_j = np.flatnonzero(is_of_h), np.flatnonzero(~is_of_h)
        of_j = of_j[np.argsort(both.indices[of_j], kind="stable")]
        counts = np.bincount(both.indices[of_j] - self.size, minlength=both.shape[1] - self.size)
        j_starts = np.concatenate([matrix.indptr, matrix.nnz + counts.cumsum()])
        h_starts = np.append(0, np.bincount(unknown[of_h], minlength=self.width).cumsum())
        j_columns = np.concatenate([matrix.indices, unknown[of_j]])
        jacobian = Rows((0.0 * j_columns, j_columns, j_starts), (len(j_starts) - 1, self.width))
        hessian = Rows((0.0 * of_h, both.indices[of_h], h_starts), (self.width, self.width))
        return (of_j, Places(jacobian)), (of_h, Places(hessian))

    def quadratic(
        self,
        at: Values | None = None,
        found: Derivatives | None = None,
        hessian: Rows | None = None,
    ) -> QuadraticProgram:
        """The program of a step from `start`, if the rows are linear and `f` is quadratic.

        Its derivatives were `found` `at` another point, unless there are none but `hessian`.
        """
        gradient, jacobian, rows = np.zeros(self.start.shape), self.matrix, self.matrix @ self.start
        square: AnyRows = hessian
        if at is not None and found is not None:
            (gradient, jacobian, square, _), back = found, self.start - at.x
            gradient = gradient + square @ back
            if self.has_functions:
                rows = np.concatenate([rows, (at.rows + jacobian @ back)[len(rows) :]])
        elif self.objective is not None:
            gradient = to_host(self.at(self.start).recorded.gradient(1.0))
            if hessian is not None and self.start.ndim == 2:
                square = ItemMatrices.shared_by(self.start.shape[1], hessian)
        here = np.concatenate([self.start, rows])
        square = square if square is not None and largest_entry(square).any() else None
        bounds = self.lower - here, self.upper - here
        return QuadraticProgram(square, gradient, jacobian, *bounds, self.softness)
