"""Generalised linear models under set constraints (Xu et al., section 5)."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torchsfp.basics.inputs import as_real, one_of, whole_number
from torchsfp.divergences.beta import BetaDivergence
from torchsfp.drivers.series import Series
from torchsfp.drivers.solve import solve
from torchsfp.maps.linear import Linear, real_matrix, start_for
from torchsfp.problem.statement import Constraint, Problem
from torchsfp.result import Result
from torchsfp.sets.base import Set
from torchsfp.sets.boxes import Point
from torchsfp.sets.nonconvex import Sparsity
from torchsfp.solvers.base import Solver
from torchsfp.solvers.mm import MM

Mean = Callable[[Tensor], Tensor]

# Half of each family's deviance is the β-divergence from the response to its mean.
_BETA = {"gaussian": 2, "poisson": 1, "logistic": 1, "gamma": 0}

_STAGE_ITERATIONS = 5  # an early stage has only to find candidates for the support


def regression(
    design: Any,
    response: Any,
    family: str = "gaussian",
    *,
    domain: Set | None = None,
    constraints: Constraint | Iterable[Constraint] = (),
    mean: Mean | None = None,
    offset: Any = None,
    x0: Any = None,
    solver: Solver | None = None,
    **options: Any,
) -> Result:
    """The coefficients of greatest likelihood, for `E[y] = mean(design x + offset)`.

    Args:
        design: Dense or sparse, of shape (m, n). It gets no intercept unless it has a column of
            ones.
        response: `y`, of shape (m,), or (B, m) for a batch.
        family: "gaussian", "poisson", "logistic" or "gamma". Default: "gaussian".
        domain: A set that the coefficients must lie in.
        constraints: Their terms are added to half the deviance, as penalties.
        mean: The inverse link, as a torch function. None is the family's own: the identity, `exp`,
            the sigmoid and `exp`.
        offset: Of shape (m,), such as the logarithm of an exposure.
        x0: The start, of shape (n,). None is zero.
        solver: None is `MM()`.
        **options: Those of `solve`.

    Returns:
        A `Result`, whose proximity is half the deviance. A fit that leaves residuals ends as
        `stationary`.

    Raises:
        ValueError: If the response lies outside the family's range.

    Examples:
        >>> import numpy as np, torchsfp.applications as applications
        >>> fit = applications.regression(np.ones((3, 1)), [1.0, 2.0, 6.0], "poisson")
        >>> fit.x.exp().round(decimals=4)
        tensor([3.], dtype=torch.float64)
    """
    fit, x = _likelihood(design, response, family, mean, offset, x0)
    penalties = list(constraints) if isinstance(constraints, Iterable) else [constraints]
    problem = Problem([fit, *penalties], domain)
    return solve(problem, x, MM() if solver is None else solver, **options)


def sparse_regression(
    design: Any,
    response: Any,
    k: int,
    family: str = "gaussian",
    *,
    mean: Mean | None = None,
    offset: Any = None,
    x0: Any = None,
    solver: Solver | None = None,
    **options: Any,
) -> Result:
    """`regression` with at most `k` non-zero coefficients. The columns should be of like size.

    The domain is `Sparsity(4k)`, then `Sparsity(2k)` and at last `Sparsity(k)`. That escapes most
    of the wrong supports on which a single solve sticks, but it cannot promise the best one.

    Args:
        design: Of shape (m, n), as for `regression`.
        response: Of shape (m,).
        k: The most coefficients that are not zero.
        family: As for `regression`. Default: "gaussian".
        mean: Likewise.
        offset: Likewise.
        x0: Likewise.
        solver: Likewise.
        **options: Those of `solve`.

    Returns:
        A `Result`, as from `regression`.

    Examples:
        >>> import numpy as np, torchsfp.applications as applications
        >>> applications.sparse_regression(np.eye(3), [0.1, 5.0, 0.2], k=1).x.nonzero().tolist()
        [[1]]
    """
    k = whole_number(k, "k", least=1)
    fit, x = _likelihood(design, response, family, mean, offset, x0)
    with Series(MM() if solver is None else solver, **options) as series:
        for size in (4 * k, 2 * k):
            x = series.solve(Problem(fit, Sparsity(size)), x, _STAGE_ITERATIONS).x
        return series.whole(series.solve(Problem(fit, Sparsity(k)), x))


def _likelihood(
    design: Any, response: Any, family: str, mean: Mean | None, offset: Any, x0: Any
) -> tuple[Constraint, Any]:
    """The constraint whose term is half the deviance, and the start."""
    one_of(family, "family", _BETA)
    linear = Linear(real_matrix(design))
    (rows, columns), like = linear.shape, linear.matrix.values
    y = _observations(response, rows, family).to(like)
    shift = as_real(0.0 if offset is None else offset, "offset").to(like)
    if shift.shape not in ((), (rows,)):
        raise ValueError(f"offset has shape {tuple(shift.shape)}, but the design has {rows} rows")
    if mean is not None and not callable(mean):
        raise TypeError(f"mean must be a torch function, not {mean!r:.60}")
    x = y.new_zeros(*y.shape[:-1], columns) if x0 is None else start_for(linear, x0)
    if family == "gaussian" and mean is None:
        return Constraint(Point(y - shift), linear, name="fit"), x
    if family in ("poisson", "gamma") and mean is None and x0 is None:
        x = _start_on_log_scale(linear, y, shift, x)

    def expected(x: Tensor) -> Tensor:
        predictor = linear(x) + shift.to(x)
        if family != "logistic":
            return (mean or torch.exp)(predictor)
        # The chances of both outcomes. One minus the sigmoid would round to zero.
        if mean is None:
            return torch.cat([predictor, -predictor]).sigmoid()
        chance = mean(predictor)
        return torch.cat([chance, 1 - chance])

    observed = torch.cat([y, 1 - y], -1) if family == "logistic" else y
    divergence = BetaDivergence(_BETA[family])
    return Constraint(Point(observed), expected, divergence=divergence, name="fit"), x


def _observations(response: Any, rows: int, family: str) -> Tensor:
    y = as_real(response, "response")
    if y.ndim not in (1, 2) or y.shape[-1] != rows:
        raise ValueError(f"response has shape {tuple(y.shape)}, but the design has {rows} rows")
    if family == "poisson" and (y < 0).any():
        raise ValueError("a poisson response must not be negative")
    if family == "gamma" and (y <= 0).any():
        raise ValueError("a gamma response must be positive")
    if family == "logistic" and ((y < 0) | (y > 1)).any():
        raise ValueError("a logistic response must lie between 0 and 1")
    return y


@torch.no_grad()
def _start_on_log_scale(linear: Linear, y: Tensor, shift: Tensor, x: Tensor) -> Tensor:
    """A rough fit of `log y`. From zero, a Newton step towards large responses overflows `exp`."""
    smoothed = (y + y.mean(-1, keepdim=True)) / 2
    logs = smoothed.where(smoothed > 0, 1.0).log() - shift
    rough = Problem(Constraint(Point(logs), linear))
    return solve(rough, x, MM("cg"), max_iter=3, progress=False).x
