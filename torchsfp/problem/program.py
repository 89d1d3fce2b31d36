"""One item of a problem as a nonlinear program on the host, with its values and derivatives.

This is the one way from a problem to an interior-point method.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsfp.derivatives.jacobians import FunctionMap, RecordedJacobian
from torchsfp.derivatives.lagrangian import Lagrangian, Recorded, SecondDerivatives
from torchsfp.linalg.central_path import QuadraticProgram
from torchsfp.linalg.convert import with_values
from torchsfp.linalg.saddle import Array, Rows
from torchsfp.maps.linear import LargestEntry
from torchsfp.objectives.envelope import Nonsmooth
from torchsfp.problem.evaluation import Evaluation
from torchsfp.problem.formulation import Formulation, to_host


class Values(NamedTuple):
    x: Array
    objective: float
    rows: Array
    recorded: Recorded


class Derivatives(NamedTuple):
    gradient: Array
    jacobian: Rows
    hessian: Rows


class Program(Formulation):
    """`min f(x)`, with `(x, c(x))` between `lower` and `upper`. With no objective `f` is 0."""

    def __init__(self, point: Evaluation, objective: Nonsmooth | None) -> None:
        function = None if objective is None else objective.value
        ceiling = function.linear if isinstance(function, LargestEntry) else None
        super().__init__(point, ceiling, takes_bounds=objective is not None)
        self._objective = objective if ceiling is None else None
        self.lagrangian = Lagrangian(self._functions)
        self._sizes = np.where(self.start != 0, abs(self.start), 1.0)[: self.size]
        self._assembly: Any = None

    def _functions(self, x: Tensor) -> tuple[Tensor, Tensor, dict[int, Tensor]]:
        value = x.new_zeros(()) if self._objective is None else self._objective.value(x)
        return value, *self.varying_rows(x)

    @property
    def functions(self) -> list[FunctionMap | Nonsmooth]:
        """The user's own."""
        sources = (self._objective, *self.point.problem.maps)
        return [source for source in sources if isinstance(source, FunctionMap | Nonsmooth)]

    def tensor(self, x: Array) -> Tensor:
        return torch.from_numpy(x[: self.size]).to(self.point.x)

    def at(self, x: Array) -> Values:
        recorded = self.lagrangian.at(self.tensor(x))
        objective = x[-1] if self.width > self.size else recorded.objective.detach()
        rows = np.concatenate([self.matrix @ x, to_host(recorded.rows)])
        return Values(x, float(objective), rows, recorded)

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
        known = {} if self._objective is None else {"objective": recorded.objective.detach()}
        return point.assuming(linearized=linearized, **known)

    def steps(self, x: Array) -> Array:
        """Small changes of the unknowns that stay within their bounds."""
        x, (lower, upper) = x[: self.size], self.box[:, : self.size]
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
        _, (of_j, jacobian), (of_h, hessian) = self._assembly
        values = np.concatenate([self.matrix.data, both.data[of_j]])
        return with_values(jacobian, values), with_values(hessian, both.data[of_h])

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
        jacobian = Rows((0.0 * j_columns, j_columns, j_starts), (len(self.softness), self.width))
        hessian = Rows((0.0 * of_h, both.indices[of_h], h_starts), (self.width, self.width))
        return (of_j, jacobian), (of_h, hessian)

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
