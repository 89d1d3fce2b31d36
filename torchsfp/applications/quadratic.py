"""Convex quadratic programs."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.basics.inputs import as_real
from torchsfp.drivers.series import Series
from torchsfp.linalg.convert import as_matrix
from torchsfp.linalg.vectors import dot
from torchsfp.maps.linear import Linear
from torchsfp.methods.minimizing import Minimizing
from torchsfp.problem.statement import Constraint, Problem
from torchsfp.result import Result, Status
from torchsfp.sets.boxes import Box
from torchsfp.solvers.base import Solver, as_solver

# Files often give entries to six digits, which can push a zero eigenvalue below zero.
_DATA_ROUNDING = 5e-6


@dataclass(frozen=True, kw_only=True)
class ProgramResult(Result):
    """The `Result` of `quadratic_program`.

    `feasible` means that the optimality conditions hold, so that `x` is a minimiser.

    If `infeasible`, `x` is the best of the points that violate the constraints least.

    Attributes:
        multipliers: One for each row, of shape (m,): positive at an upper bound, and negative at a
            lower one.

    Examples:
        >>> import torchsfp.applications as applications
        >>> applications.quadratic_program([[1.0]], [0.0], lower=2.0).multipliers.round(decimals=4)
        tensor([-2.], dtype=torch.float64)
    """

    multipliers: Tensor = field(repr=False)  # type: ignore[assignment]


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

    Args:
        quadratic: Positive semidefinite, dense or sparse, of shape (n, n).
        linear: Of shape (n,).
        matrix: Dense or sparse, of shape (m, n). Without one, the bounds are on `x` itself.
        lower: A number, or of shape (m,). It may be infinite.
        upper: Likewise. Equal bounds make a row an equation.
        solver: An inner solver. One that cannot lower an objective finds the start.
        **options: Those of `solve`. `tol` and the violation refer to rows of unit length.

    Returns:
        A `ProgramResult`.

    Raises:
        ValueError: If `quadratic` has a negative eigenvalue, or the shapes do not fit.

    Examples:
        >>> import numpy as np, torchsfp.applications as applications
        >>> applications.quadratic_program(np.eye(2), [0.0, 0.0], [[1.0, 1.0]], lower=1.0).x
        tensor([0.5000, 0.5000], dtype=torch.float64)
    """
    objective = _Quadratic(quadratic, linear)
    x = torch.zeros_like(objective.linear)
    rows, low, high, lengths = _unit_rows(matrix, lower, upper, x)
    problem = Problem(Constraint(Box(low, high), rows))
    lowers = solver is not None and as_solver(solver).lowers_objectives
    with Series(
        Minimizing(objective, solver if lowers else None, needs_optimum=True), **options
    ) as series:
        if solver is not None and not lowers:
            x = series.solve(problem, x, solver=solver).x
        result = series.solve(problem, x)
        if result.infeasible:
            widened = Problem(Constraint(_widened(low, high, rows(result.x)), rows))
            best = series.solve(widened, result.x)
            result = _as_compromise(result, best, problem)
        result = series.whole(result)
    assert result.multipliers is not None
    return ProgramResult(**{**vars(result), "multipliers": result.multipliers[0] / lengths})


class _Quadratic:
    batched = True

    def __init__(self, quadratic: Any, linear: Any) -> None:
        from torchsfp.linalg.saddle import is_semidefinite

        given = as_matrix(quadratic)
        size, self.linear = given.shape[0], as_real(linear, "linear").detach().to(given.values)
        if given.shape != (size, size) or self.linear.shape != (size,):
            shapes = f"{given.shape} and {tuple(self.linear.shape)}"
            raise ValueError(f"quadratic and linear must have shapes (n, n) and (n,), not {shapes}")
        (square,) = given.host_rows()
        self.hessian = ((square + square.T) / 2).tocsr()  # the objective sees only this part
        if not is_semidefinite(self.hessian, _DATA_ROUNDING):
            raise ValueError("the program is not convex: quadratic has a negative eigenvalue")
        self.square = _as_map(self.hessian, self.linear)

    def __call__(self, x: Tensor) -> Tensor:
        return dot(x, self.square(x) / 2 + self.linear)


def _as_map(rows: Any, x: Tensor) -> Linear:
    is_full = 4 * rows.nnz >= rows.shape[0] * rows.shape[1]
    return Linear(rows.toarray() if is_full else rows).to(x.device, x.dtype)


def _unit_rows(
    matrix: Any, lower: Any, upper: Any, x: Tensor
) -> tuple[Linear, Tensor, Tensor, Tensor]:
    """The rows at unit length, their bounds, and the lengths that they had."""
    import scipy.sparse

    from torchsfp.linalg.saddle import scaled

    if matrix is not None and lower is None and upper is None:
        raise ValueError("the matrix needs a lower bound, an upper bound or both")
    size = len(x)
    rows = (
        scipy.sparse.eye_array(size, format="csr")
        if matrix is None
        else as_matrix(matrix).host_rows()[0]
    )
    if rows.shape[1] != size:
        raise ValueError(f"the matrix has {rows.shape[1]} columns for {size} unknowns")
    norms = np.sqrt(rows.power(2).sum(1))
    norms[norms == 0] = 1
    lengths, box = torch.from_numpy(norms).to(x), Box(-math.inf if lower is None else lower, upper)
    box.check_fits(lengths)
    low, high = (bound.detach() / lengths for bound in box.bounds_like(x))
    return _as_map(scaled(rows, 1 / norms, np.ones(size)), x), low, high, lengths


def _widened(lower: Tensor, upper: Tensor, image: Tensor) -> Box:
    """Each bound that `image` violates, moved just far enough.

    All points of least violation violate each row alike, so they are the new feasible set.
    """
    bounds = lower.minimum(image), upper.maximum(image)
    return Box(*(image.where(lower == upper, bound) for bound in bounds))


def _as_compromise(nearest: Result, best: Result, problem: Problem) -> Result:
    """The result for an infeasible program, measured against the constraints as they were given."""
    result = best if best.optimal else nearest
    proximity = float(problem(result.x))
    violation = math.sqrt(2 * proximity)
    message = "stationary: the program is infeasible; this is the best compromise"
    message += "" if best.optimal else ", with no regard to the objective"
    return dataclasses.replace(
        result,
        status=Status.STATIONARY,
        proximity=proximity,
        violation=violation,
        message=f"{message} (violation {violation:.3g})",
        optimal=False,
        infeasible=True,
    )
