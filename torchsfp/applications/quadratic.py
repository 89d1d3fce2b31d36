"""Convex quadratic programs, through their Karush-Kuhn-Tucker system (Xu et al., section 5.1)."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor

from torchsfp.applications.complementarity import solve_pairs
from torchsfp.basics.inputs import as_real
from torchsfp.drivers.series import Series
from torchsfp.linalg.convert import as_matrix
from torchsfp.linalg.vectors import norm
from torchsfp.problem.statement import Constraint, Problem
from torchsfp.result import Result, Status
from torchsfp.sets.boxes import Box, Point
from torchsfp.solvers.base import Solver
from torchsfp.solvers.lbfgs import LBFGS
from torchsfp.solvers.mm import MM


@dataclass(frozen=True, kw_only=True)
class ProgramResult(Result):
    """`feasible` means that the optimality conditions hold, so that `x` is a minimiser."""

    multipliers: Tensor = field(repr=False)
    """One for each row: positive at an upper bound and negative at a lower one."""
    infeasible: bool = False
    """The constraints conflict. `x` is the best of the points that violate them least."""
    unbounded: bool = False
    """The objective has no lower bound. `x` meets the constraints."""


def quadratic_program(
    quadratic: Any,
    linear: Any,
    matrix: Any = None,
    lower: Any = None,
    upper: Any = None,
    *,
    solver: Solver | None = None,
    **options: Any,
) -> ProgramResult:
    """Minimise `½ xᵀ quadratic x + linear · x` subject to `lower ≤ matrix x ≤ upper`.

    `quadratic` is positive semidefinite. Bounds may be infinite, and equal bounds make a row an
    equation. Without a `matrix` they bound `x` itself. `tol` and the violation refer to rows
    and objective scaled to unit size. Matrices are held dense. `options` go to `solve`.
    """
    program = _Program.checked(quadratic, linear, matrix, lower, upper)
    unit, row_scale, objective_scale = program.normalized()
    with Series(MM("direct") if solver is None else solver, **options) as series:
        # Unlike the optimality conditions, the constraints alone give a convex proximity, whose
        # least value shows whether they conflict.
        nearest = series.solve(unit.feasibility(), torch.zeros_like(unit.linear), solver=LBFGS())
        infeasible = nearest.status is Status.STATIONARY
        decided = infeasible or nearest.status is Status.FEASIBLE
        last, multipliers = nearest, torch.zeros_like(unit.lower)
        unbounded = False
        if decided and (dual := unit.boundedness()) is not None:
            last = series.solve(dual, multipliers, solver=LBFGS())
            unbounded = last.status is Status.STATIONARY
        if not unbounded:
            reachable = unit.widened_to(nearest.x) if infeasible else unit
            last, multipliers = reachable.optimize(series, nearest.x)
        optimal = last.status is Status.FEASIBLE
        if unbounded or (infeasible and not optimal):
            last = dataclasses.replace(last, x=nearest.x)
        result = series.whole(last)
    x = result.x
    if infeasible:
        result = _as_compromise(result, unit.feasibility(), optimal)
    elif unbounded:
        message = "stationary: the program is unbounded; this point meets its constraints"
        result = dataclasses.replace(result, message=message)
    return ProgramResult(
        **{**vars(result), "objective": float(x @ (program.quadratic @ x / 2 + program.linear))},
        multipliers=multipliers * objective_scale / row_scale,
        infeasible=infeasible,
        unbounded=unbounded,
    )


def _as_compromise(result: Result, feasibility: Problem, optimal: bool) -> Result:
    """The result for an infeasible program, measured against the constraints as they were given."""
    proximity = float(feasibility(result.x))
    violation = math.sqrt(2 * proximity)
    message = "stationary: the program is infeasible; this is the best compromise"
    message += "" if optimal else ", with no regard to the objective"
    return dataclasses.replace(
        result,
        status=Status.STATIONARY,
        proximity=proximity,
        violation=violation,
        message=f"{message} (violation {violation:.3g})",
    )


@dataclass(frozen=True)
class _Program:
    quadratic: Tensor
    linear: Tensor
    matrix: Tensor
    lower: Tensor
    upper: Tensor

    @classmethod
    def checked(cls, quadratic: Any, linear: Any, matrix: Any, lower: Any, upper: Any) -> Self:
        square = as_matrix(quadratic).dense()
        size = len(square)
        vector = as_real(linear, "linear").detach().to(square)
        if square.shape != (size, size) or vector.shape != (size,):
            shapes = f"{tuple(square.shape)} and {tuple(vector.shape)}"
            raise ValueError(f"quadratic and linear must have shapes (n, n) and (n,), not {shapes}")
        square = (square + square.T) / 2  # the objective sees only this part
        spectrum = torch.linalg.eigvalsh(square)
        if spectrum[0] < -10 * _rounding(spectrum):
            raise ValueError(
                f"the program is not convex: quadratic has eigenvalue {spectrum[0]:.3g}"
            )
        if matrix is None:
            rows = torch.diag(torch.ones_like(vector))
        elif lower is None and upper is None:
            raise ValueError("the matrix needs a lower bound, an upper bound or both")
        else:
            rows = as_matrix(matrix).dense().to(square)
        if rows.shape[1] != size:
            raise ValueError(f"the matrix has {rows.shape[1]} columns for {size} unknowns")
        box = Box(-math.inf if lower is None else lower, upper)
        box.check_fits(rows[:, 0])
        low, high = (bound.detach().expand(len(rows)) for bound in box.bounds_like(vector))
        return cls(square, vector, rows, low, high)

    def normalized(self) -> tuple["_Program", Tensor, Tensor]:
        """The same program with rows of unit length, and the divisors of rows and objective.

        The latter brings the multipliers near the size of `x`, at which the bounds hint.
        """
        rows = norm(self.matrix)
        rows = rows.where(rows > 0, 1.0)
        lower, upper = self.lower / rows, self.upper / rows
        hints = torch.cat([lower, upper]).abs()
        hints = hints[hints.isfinite() & (hints > 0)]
        size, slope = norm(self.quadratic).max(), self.linear.abs().max()
        if len(hints):
            size = size.maximum(slope / hints.median().clamp(min=1))
        size = size.where(size > 0, slope.where(slope > 0, 1.0))
        matrix = self.matrix / rows.unsqueeze(-1)
        return _Program(self.quadratic / size, self.linear / size, matrix, lower, upper), rows, size

    def bounds(self) -> Box:
        return Box(self.lower, self.upper)

    def feasibility(self) -> Problem:
        return Problem(Constraint(self.bounds(), self.matrix))

    def widened_to(self, x: Tensor) -> "_Program":
        """The program with each bound that `x` violates moved just far enough.

        All points of least violation violate each row alike, so they are the new feasible set.
        """
        image, equal = self.matrix @ x, self.lower == self.upper
        lower, upper = (
            image.where(equal, bound)
            for bound in (self.lower.minimum(image), self.upper.maximum(image))
        )
        return dataclasses.replace(self, lower=lower, upper=upper)

    def boundedness(self) -> Problem | None:
        """Multipliers that cancel the slope in the directions without curvature, if there are any.

        They exist just if the objective has a lower bound.
        """
        spectrum, directions = torch.linalg.eigh(self.quadratic)
        flat = directions.T[spectrum <= _rounding(spectrum)]
        if not len(flat):
            return None
        zero = torch.zeros_like(self.lower)
        signs = Box(
            zero.where(self.lower.isinf(), -math.inf), zero.where(self.upper.isinf(), math.inf)
        )
        return Problem(Constraint(Point(-flat @ self.linear), flat @ self.matrix.T), signs)

    def optimize(self, series: Series, x0: Tensor) -> tuple[Result, Tensor]:
        """Solve the optimality conditions for `x` and the multipliers, which are one vector."""
        equal = self.lower == self.upper
        above, below = self.upper.isfinite() & ~equal, self.lower.isfinite() & ~equal
        equations = self.matrix[equal]
        rows = torch.cat([self.matrix[above], -self.matrix[below]])
        limits = torch.cat([self.upper[above], -self.lower[below]])
        sizes = [len(x0), len(equations), len(rows)]

        def pairs(unknowns: Tensor) -> tuple[Tensor, Tensor]:
            x, _, signed = unknowns.split(sizes)
            return signed, limits - rows @ x

        flat = torch.cat([self.quadratic, equations.T, rows.T], -1)
        system = torch.cat([flat, torch.nn.functional.pad(equations, (0, sum(sizes[1:])))])
        linear = Constraint(Point(torch.cat([-self.linear, self.upper[equal]])), system)
        start = torch.nn.functional.pad(x0, (0, sum(sizes[1:])))
        if len(rows):
            result = solve_pairs(series, pairs, start, linear)
        else:
            result = series.solve(Problem(linear), start)
        x, free, at_upper, at_lower = result.x.split(
            [*sizes[:2], int(above.sum()), int(below.sum())]
        )
        multipliers = torch.zeros_like(self.lower)
        multipliers[equal] = free
        multipliers[above] += at_upper
        multipliers[below] -= at_lower
        return dataclasses.replace(result, x=x), multipliers


def _rounding(spectrum: Tensor) -> Tensor:
    """The size below which an eigenvalue cannot be told from zero."""
    return len(spectrum) * torch.finfo(spectrum.dtype).eps * spectrum.abs().max()
