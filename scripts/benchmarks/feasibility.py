"""General problems, from a start of zero to a violation of 1e-6, set-up included."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
import torch
from experiment import Experiment
from torch import Tensor

import torchsfp as sfp
from benchmarks.measuring import in_turns, peer

TOL = 1e-6
OWN_SECONDS, HIGHS_SECONDS = 5, 10
SOLVERS = {
    "LBFGS": sfp.LBFGS(),
    "MM": sfp.MM(),
    "WorkingSet": sfp.WorkingSet(sfp.LBFGS()),
    "StringAveraging": sfp.StringAveraging(),
}


def _solve(region: Callable[[], sfp.Set], function: Any, size: int, solver: Any = None) -> bool:
    problem = sfp.Problem(sfp.Constraint(region(), function))
    result = sfp.solve(
        problem, np.zeros(size), solver, tol=TOL, time_limit=OWN_SECONDS, progress=False
    )
    return result.status == "feasible"


def _seconds(works: list[Callable[[], bool]], repeats: int = 1) -> list[float]:
    """Infinite where the tolerance was not reached."""
    return [seconds if reached else np.inf for seconds, reached in in_turns(works, repeats)]


def _systems(height: int, width: int) -> dict[str, tuple[Any, np.ndarray, np.ndarray]]:
    """Rows with 1% of their entries set, and bounds around a hidden point's image."""
    random = np.random.default_rng(0)
    signed = scipy.sparse.random_array(
        (height, width), density=0.01, rng=random, data_sampler=random.standard_normal
    ).tocsr()
    hidden, below, above = random.standard_normal(width), *random.uniform(0, 1, (2, height))
    image, positive = signed @ hidden, abs(signed) @ hidden
    return {
        "hyperslabs": (signed, image - below, image + above),
        "half-spaces": (signed, image - np.inf, image + above),
        "positive entries": (abs(signed), positive - below, positive + above),
    }


def _highs(matrix: Any, lower: np.ndarray, upper: np.ndarray) -> bool:
    found = scipy.optimize.milp(
        np.zeros(matrix.shape[1]),
        constraints=(matrix, lower, upper),
        bounds=(-np.inf, np.inf),
        options={"time_limit": HIGHS_SECONDS},
    )
    return found.success


def linear(experiment: Experiment) -> None:
    height, width = (400, 100) if experiment.quick else (20_000, 2_000)
    rows = []
    for name, (matrix, lower, upper) in _systems(height, width).items():
        ours = functools.partial(_solve, functools.partial(sfp.Box, lower, upper), matrix, width)
        (default,) = _seconds([ours], 15)
        others = _seconds([functools.partial(ours, solver) for solver in SOLVERS.values()], 2)
        (highs,) = _seconds([functools.partial(_highs, matrix, lower, upper)])
        suppy = {"seconds": np.inf, "method": "not run"}
        if not experiment.quick:
            csr = {part: getattr(matrix, part) for part in ("data", "indices", "indptr")}
            suppy = peer("suppy_linear", lower=lower, upper=upper, tol=TOL, **csr)
        ratio = min(highs, suppy["seconds"]) / default
        rows.append([name, default, *others, suppy["seconds"], suppy["method"], highs, ratio])
    header = ["system", "default", *SOLVERS, "SupPy's best", "", "HiGHS", "ratio"]
    title = f"Linear feasibility, {height} x {width}: seconds, or inf if not done in time"
    experiment.table(title, header, rows)


def _equations(size: int) -> dict[str, Callable[[Tensor], Tensor]]:
    random = torch.Generator().manual_seed(0)
    layer = torch.randn(3 * size // 2, size, generator=random, dtype=torch.float64) / size**0.5
    wanted = torch.tanh(layer @ torch.randn(size, generator=random, dtype=torch.float64) / 2)

    def broyden(x: Tensor) -> Tensor:
        u = torch.nn.functional.pad(x - 1, (1, 1))
        return (3 - 2 * u[1:-1]) * u[1:-1] - u[:-2] - 2 * u[2:] + 1

    def rosenbrock(x: Tensor) -> Tensor:
        first, second = x[0::2] - 1.2, x[1::2] + 1
        return torch.cat([10 * (second - first**2), 1 - first])

    return {
        "dense tanh layer": lambda x: torch.tanh(layer @ x) - wanted,
        "Broyden tridiagonal": broyden,
        "extended Rosenbrock": rosenbrock,
    }


class _Reached(Exception):
    pass


def _until_reached(run: Callable[[Callable[[Tensor], Tensor]], Any], function: Any) -> bool:
    """Ends a peer at its first evaluation within the tolerance."""

    def watched(x: Tensor) -> Tensor:
        residual = function(x)
        if residual.detach().norm() <= TOL:
            raise _Reached
        return residual

    try:
        run(watched)
    except _Reached:
        return True
    return False


def _least_squares(pattern: Any, size: int, function: Callable[[Tensor], Tensor]) -> None:
    def residual(x: np.ndarray) -> np.ndarray:
        return function(torch.from_numpy(x)).numpy()

    # LSMR is what its manual advises for large problems, and is the quicker choice here.
    limits = {"ftol": None, "gtol": None, "xtol": 1e-15, "max_nfev": 200}
    scipy.optimize.least_squares(
        residual, np.zeros(size), jac_sparsity=pattern, tr_solver="lsmr", **limits
    )


def _torch_lbfgs(size: int, function: Callable[[Tensor], Tensor]) -> None:
    x = torch.zeros(size, dtype=torch.float64, requires_grad=True)
    limits = {"max_iter": 10_000, "tolerance_grad": 0, "tolerance_change": 0}
    optimizer = torch.optim.LBFGS([x], history_size=10, line_search_fn="strong_wolfe", **limits)

    def closure() -> Tensor:
        optimizer.zero_grad()
        residual = function(x)
        loss = residual @ residual / 2
        loss.backward()
        return loss

    optimizer.step(closure)


def nonlinear(experiment: Experiment) -> None:
    size, rows = 20 if experiment.quick else 2000, []
    for name, function in _equations(size).items():
        ours = functools.partial(_solve, functools.partial(sfp.Point, 0.0), function, size)
        somewhere = torch.linspace(2, 3, size, dtype=torch.float64)
        pattern = scipy.sparse.csr_array(torch.func.jacfwd(function)(somewhere).numpy())
        pattern = pattern if pattern.nnz < 10 * size else None
        by_scipy, by_torch = (
            functools.partial(_until_reached, functools.partial(run, size), function)
            for run in (functools.partial(_least_squares, pattern), _torch_lbfgs)
        )
        works = [ours, functools.partial(ours, sfp.MM()), by_torch]
        default, mm, lbfgs = _seconds(works, 1 if experiment.quick else 15)
        (fitting,) = _seconds([by_scipy], 1 if pattern is None else 5)
        rows.append([name, default, mm, fitting, fitting / default, lbfgs, lbfgs / default])
    header = ["equations", "default", "MM", "least_squares", "ratio", "torch.optim.LBFGS", "ratio"]
    experiment.table(f"Nonlinear equations, {size} unknowns, no Jacobian: seconds", header, rows)
