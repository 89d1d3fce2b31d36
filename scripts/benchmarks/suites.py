"""Public test suites for `solve`, with default settings. TORCHSFP_TEST_FILES names their folder."""

import functools
import os
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
import torch
from experiment import Experiment

import torchsfp as sfp
from benchmarks.measuring import in_turns, peer, timed
from benchmarks.suite_files import Program, read_fit, read_linear_program

Attempt = tuple[float, bool]  # the seconds, and whether the answer was right


def suite(experiment: Experiment, pattern: str) -> list[Path]:
    paths = sorted(Path(os.environ.get("TORCHSFP_TEST_FILES", "absent"), "suites").glob(pattern))
    if not paths:
        print(f"\nSkipped: TORCHSFP_TEST_FILES has no suites/{pattern}")
    return sorted(paths, key=lambda path: path.stat().st_size)[:2] if experiment.quick else paths


def score(experiment: Experiment, title: str, attempts: dict[str, dict[str, Attempt]]) -> None:
    """`attempts` is by problem and then by tool. Ratios are of the first tool's time to each's."""
    rows = []
    for tool in next(iter(attempts.values()), {}):
        own = {name: tools[tool] for name, tools in attempts.items()}
        missed = [name for name, (_, is_right) in own.items() if not is_right]
        median = 1e3 * statistics.median(seconds for seconds, _ in own.values())
        ratio = (rows[0][2] if rows else median) / median
        rows.append(
            [tool, f"{len(own) - len(missed)} of {len(own)}", median, ratio, " ".join(missed)]
        )
    experiment.table(title, ["tool", "solved", "median ms", "ours over theirs", "missed"], rows)


def _fits(fit: Any, start: np.ndarray) -> dict[str, Callable[[], Any]]:
    plain, model = fit.model(np), fit.model(torch)
    problem = sfp.Problem(sfp.Constraint(sfp.Point(fit.response), model))
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "x_scale": "jac", "max_nfev": 10_000}

    def by_scipy(function: Callable[[Any], Any], jacobian: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            return scipy.optimize.least_squares(
                lambda b: function(b) - fit.response, start, jacobian, **tight
            ).x

    def recorded(function: Any) -> Callable[[np.ndarray], np.ndarray]:
        return lambda b: function(torch.from_numpy(b)).numpy()

    return {
        "torchsfp": lambda: sfp.solve(problem, start).x,
        "least_squares, NumPy model, complex steps": lambda: by_scipy(plain, "cs"),
        "least_squares, torch model, autograd": lambda: by_scipy(
            recorded(model), recorded(torch.func.jacfwd(model))
        ),
    }


def nist(experiment: Experiment) -> None:
    attempts = {}
    for path in suite(experiment, "nist/*.dat"):
        fit = read_fit(path)
        for k, start in enumerate(fit.starts):
            works = _fits(fit, start.copy())
            found = zip(
                works, in_turns(list(works.values()), 1 if experiment.quick else 2), strict=True
            )
            attempts[f"{path.stem}/{k + 1}"] = {
                tool: (s, fit.digits(x) >= 6) for tool, (s, x) in found
            }
    score(experiment, "NIST's nonlinear regressions, to six certified digits", attempts)


def _point_by_torchsfp(program: Program) -> np.ndarray:
    rows = sfp.Constraint(sfp.Box(*program.limits), program.matrix)
    problem = sfp.Problem(rows, sfp.Box(*program.bounds))
    return sfp.solve(problem, 0 * program.linear, tol=1e-6, time_limit=2).x.numpy()


def _point_by_highs(program: Program) -> np.ndarray:
    rows = (program.matrix, *program.limits)
    found = scipy.optimize.milp(
        0 * program.linear, constraints=rows, bounds=program.bounds, options={"time_limit": 2}
    )
    return 0 * program.linear if found.x is None else found.x


def netlib(experiment: Experiment) -> None:
    attempts, paths = {}, suite(experiment, "netlib/*.gz")
    for path in paths:
        program = read_linear_program(path)
        works = [functools.partial(run, program) for run in (_point_by_torchsfp, _point_by_highs)]
        found = zip(("torchsfp", "HiGHS"), in_turns(works, 2), strict=True)
        attempts[path.name.split(".")[0]] = {
            tool: (s, program.violation(x) <= 1e-6) for tool, (s, x) in found
        }
    if paths and not experiment.quick:
        suppy = peer("suppy_netlib", paths=list(map(str, paths)))
        for tools, *attempt in zip(
            attempts.values(), suppy["seconds"], suppy["solved"], strict=True
        ):
            tools["SupPy"] = tuple(attempt)
    score(experiment, "A point in each of Netlib's feasible regions, within 2 s", attempts)


def empty_regions(experiment: Experiment) -> None:
    attempts = {}
    for path in suite(experiment, "netlib_infeasible/*.gz"):
        program = read_linear_program(path)
        rows = sfp.Constraint(sfp.Box(*program.limits), program.matrix)
        problem = sfp.Problem(rows, sfp.Box(*program.bounds))
        seconds, result = timed(
            functools.partial(sfp.solve, problem, 0 * program.linear, time_limit=3)
        )
        attempts[path.name.split(".")[0]] = {"torchsfp": (seconds, result.status == "stationary")}
    score(experiment, "The best compromise in Netlib's empty regions, within 3 s", attempts)


def bratu(experiment: Experiment) -> None:
    side = 12 if experiment.quick else 100
    source = 6 / (side + 1) ** 2

    def equation(x: torch.Tensor) -> torch.Tensor:
        u = torch.nn.functional.pad(x.reshape(side, side), (1, 1, 1, 1))
        around = u[:-2, 1:-1] + u[2:, 1:-1] + u[1:-1, :-2] + u[1:-1, 2:]
        return 4 * x - around.flatten() - source * x.exp()

    def by_torchsfp() -> np.ndarray:
        problem = sfp.Problem(sfp.Constraint(sfp.Point(0.0), equation))
        return sfp.solve(problem, np.zeros(side**2), tol=1e-8).x.numpy()

    def by_hand() -> np.ndarray:
        line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
        laplacian, x = scipy.sparse.kronsum(line, line, "csc"), np.zeros(side**2)
        while np.linalg.norm(residual := laplacian @ x - source * np.exp(x)) > 1e-8:
            x = x - scipy.sparse.linalg.spsolve(
                laplacian - scipy.sparse.diags_array(source * np.exp(x)), residual
            )
        return x

    rows = []
    for tool, work in (
        ("torchsfp, no pattern given", by_torchsfp),
        ("sparse Newton by hand", by_hand),
    ):
        seconds, x = timed(work, 3)
        rows.append([tool, seconds, float(equation(torch.from_numpy(x)).norm())])
    experiment.table(
        f"Bratu's equation on {side} x {side} points", ["tool", "seconds", "residual"], rows
    )
