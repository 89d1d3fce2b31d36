"""Complementarity problems (Xu et al., section 5.1)."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsfp.basics.inputs import as_real
from torchsfp.derivatives.jacobians import as_vector
from torchsfp.drivers.series import Series
from torchsfp.maps.linear import Linear, real_matrix, start_for
from torchsfp.problem.statement import Constraint, Problem
from torchsfp.result import Result
from torchsfp.sets.boxes import Point
from torchsfp.sets.nonconvex import Complementarity
from torchsfp.solvers.base import Solver
from torchsfp.solvers.mm import MM

_GUIDE_ITERATIONS = 500


def nonlinear_complementarity(
    function: Callable[[Tensor], Tensor], x0: Any, solver: Solver | None = None, **options: Any
) -> Result:
    """Find `x ≥ 0` with `function(x) ≥ 0` and `x · function(x) = 0`.

    Args:
        function: A torch function from shape (n,) to shape (n,). It must accept negative entries,
            since iterates may have them.
        x0: The start, of shape (n,).
        solver: None is `MM()`.
        **options: Those of `solve`.

    Returns:
        A `Result`, whose violation is the distance from `(x, function(x))` to `Complementarity()`.

    Examples:
        >>> import torchsfp.applications as applications
        >>> applications.nonlinear_complementarity(lambda x: x**3 - 8, [1.0]).x.round(decimals=4)
        tensor([2.], dtype=torch.float64)
    """
    if not callable(function):
        raise TypeError(f"the first argument must be a torch function, not {function!r:.60}")

    def pairs(x: Tensor) -> tuple[Tensor, Tensor]:
        image = as_vector(function(x), x)
        if image.shape != x.shape:
            raise ValueError(f"the function gives {len(image)} values for {len(x)} unknowns")
        return x, image

    with Series(MM() if solver is None else solver, **options) as series:
        return series.whole(solve_pairs(series, pairs, x0))


def linear_complementarity(
    matrix: Any, offset: Any, x0: Any = None, solver: Solver | None = None, **options: Any
) -> Result:
    """Find `x ≥ 0` with `matrix x + offset ≥ 0` and `x · (matrix x + offset) = 0`.

    Args:
        matrix: Dense or sparse, of shape (n, n).
        offset: Of shape (n,).
        x0: The start, of shape (n,). None is zero.
        solver: None is `MM()`.
        **options: Those of `solve`.

    Returns:
        A `Result`, as from `nonlinear_complementarity`.

    Examples:
        >>> import torchsfp.applications as applications
        >>> applications.linear_complementarity([[2.0, 0.0], [0.0, 1.0]], [-1.0, 1.0]).x[0]
        tensor(0.5000, dtype=torch.float64)
    """
    linear = Linear(real_matrix(matrix))
    shift = as_real(offset, "offset").to(linear.matrix.values)
    if linear.shape[0] != linear.shape[1]:
        raise ValueError(f"the matrix must be square, not shape {linear.shape}")
    if shift.shape != linear.shape[:1]:
        shapes = f"{tuple(shift.shape)}, but the matrix has {linear.shape[0]} rows"
        raise ValueError(f"offset has shape {shapes}")
    start = torch.zeros_like(shift) if x0 is None else start_for(linear, x0)
    return nonlinear_complementarity(lambda x: linear(x) + shift.to(x), start, solver, **options)


def solve_pairs(
    series: Series, pairs: Callable[[Tensor], tuple[Tensor, Tensor]], x0: Any, *others: Constraint
) -> Result:
    """Make the two vectors `pairs(x)` complementary, and meet the `others`.

    The distance to the set has local minima on wrong supports even for a monotone problem, where
    the Fischer-Burmeister equations have none. So they lead the way and the set has the last word.
    """
    name = "complementarity"
    guide = Constraint(Point(0.0), lambda x: _fischer_burmeister(*pairs(x)), name=name)
    exact = Constraint(Complementarity(), lambda x: torch.cat(pairs(x)), name=name)
    near = series.solve(Problem([guide, *others]), x0, _GUIDE_ITERATIONS)
    return series.solve(Problem([exact, *others]), near.x)


def _fischer_burmeister(u: Tensor, v: Tensor) -> Tensor:
    """`u + v − √(u² + v²)`, which is zero just where `u ≥ 0`, `v ≥ 0` and `u v = 0`."""
    corner = (u == 0) & (v == 0)  # the root has no derivative there
    return u + v - torch.hypot(u.where(~corner, 1.0), v).where(~corner, 0.0)
