"""The peers for the public suites and for tomography, in their own environment."""

import itertools
import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from benchmarks import nonlinear_families, nonlinear_models
from benchmarks.suite_files import Program, read_linear_program, read_quadratic_program


def suppy_netlib(paths: list[str]) -> dict[str, Any]:
    """Its extrapolated Landweber method, the best in the other sections, on rows of unit length."""
    from suppy.feasibility import ExtrapolatedLandweberHyperslab

    seconds, solved = [], []
    for program in map(read_linear_program, map(Path, paths)):
        began, x = time.perf_counter(), 0 * program.linear
        lengths = scipy.sparse.linalg.norm(program.matrix, axis=1)
        used = np.flatnonzero(lengths)
        rows = scipy.sparse.csr_array(program.matrix[used] / lengths[used, None])
        limits = (bound[used] / lengths[used] for bound in program.limits)
        method = ExtrapolatedLandweberHyperslab(rows, *limits, 1.9)
        while not program.violation(x) <= 1e-6 and time.perf_counter() - began < 2:
            for _ in range(10):
                x = method.project(x).clip(*program.bounds)
        seconds.append(time.perf_counter() - began)
        solved.append(program.violation(x) <= 1e-6)
    return {"seconds": seconds, "solved": solved}


def _piqp(program: Program) -> np.ndarray:
    import piqp

    (lower, upper), solver = program.limits, piqp.SparseSolver()
    equal, rows = lower == upper, program.matrix
    square, equations, others = map(
        scipy.sparse.csc_matrix, (program.quadratic, rows[equal], rows[~equal])
    )
    solver.setup(
        square, program.linear, equations, upper[equal], others, lower[~equal], upper[~equal]
    )
    solver.solve()
    return solver.result.x


def _osqp(program: Program) -> np.ndarray:
    import osqp

    square, rows = map(scipy.sparse.csc_matrix, (program.quadratic, program.matrix))
    solver, accuracy = osqp.OSQP(), {"eps_abs": 1e-7, "eps_rel": 1e-7, "polishing": True}
    solver.setup(
        square,
        program.linear,
        rows,
        *program.limits,
        verbose=False,
        max_iter=10**7,
        time_limit=5,
        **accuracy,
    )
    return np.array(solver.solve(raise_error=False).x, float)


def quadratic_programs(paths: list[str]) -> dict[str, Any]:
    answers = {}
    for path, (tool, solve) in itertools.product(
        map(Path, paths), {"PIQP": _piqp, "OSQP": _osqp}.items()
    ):
        program, began = read_quadratic_program(path), time.perf_counter()
        try:
            answers[f"{tool} x {path.stem}"] = solve(program)
        except Exception:  # a program that it refuses counts as missed
            answers[f"{tool} x {path.stem}"] = np.nan * program.linear
        answers[f"{tool} seconds {path.stem}"] = time.perf_counter() - began
    return answers


_IPOPT = {"print_time": False, "ipopt": {"print_level": 0, "tol": 1e-6, "max_cpu_time": 60}}


def _casadi_algebra() -> nonlinear_models.Algebra:
    import casadi

    def summed_at(values: Any, index: list[int], length: int) -> Any:
        places = casadi.Sparsity.triplet(length, len(index), index, list(range(len(index))))
        return casadi.DM(places, 1.0) @ values

    return nonlinear_models.Algebra(
        casadi.sin, casadi.cos, casadi.sum1, casadi.vcat, casadi.DM, np.ndarray.tolist, summed_at
    )


def _ranges(model: nonlinear_models.Model) -> dict[str, np.ndarray]:
    return dict(zip(("lbg", "ubg", "lbx", "ubx"), (*model.limits, *model.bounds), strict=True))


def ipopt_in_a_loop(name: str, count: int, grid: str | None = None) -> dict[str, Any]:
    """One solver, with the data as its parameters. Building it is not timed."""
    import casadi

    model, data = nonlinear_families.family(name, count, grid)
    x, item = casadi.SX.sym("x", len(model.start)), casadi.SX.sym("item", data.shape[1])
    objective, rows = (function(x, item) for function in model.functions(_casadi_algebra()))
    solver = casadi.nlpsol("peer", "ipopt", {"x": x, "p": item, "f": objective, "g": rows}, _IPOPT)
    solver(x0=model.start, p=data[0], **_ranges(model))
    began = time.perf_counter()
    least = [float(solver(x0=model.start, p=own, **_ranges(model))["f"]) for own in data]
    return {"seconds": time.perf_counter() - began, "objective": np.array(least)}


def ipopt(grid: str | None = None, steps: int = 0) -> dict[str, Any]:
    """With CasADi's exact sparse derivatives. Loading the solver is not timed."""
    import casadi

    algebra = _casadi_algebra()
    wanted = nonlinear_models.power_flow(Path(grid)) if grid else nonlinear_models.swing_up(steps)
    for model in (nonlinear_models.swing_up(20), wanted):
        began, x = time.perf_counter(), casadi.SX.sym("x", len(model.start))
        objective, rows = (function(x) for function in model.functions(algebra))
        solver = casadi.nlpsol("peer", "ipopt", {"x": x, "f": objective, "g": rows}, _IPOPT)
        built = time.perf_counter()
        found, ended = solver(x0=model.start, **_ranges(model)), time.perf_counter()
    return {
        "x": np.ravel(found["x"]),
        "seconds": ended - began,
        "solver seconds": ended - built,
        "iterations": solver.stats()["iter_count"],
    }


class _Near(Exception):
    pass


def primal_dual(rays: np.ndarray, radius: float, least: float, **csr: Any) -> dict[str, Any]:
    """PyProximal, at the best of a grid of block weights and step ratios.

    Its point may lie 0.1% outside the ball. Checks, the search and the norms are not timed.
    """
    import pylops
    import pyproximal

    matrix = scipy.sparse.csr_array((csr["data"], csr["indices"], csr["indptr"]))
    size = matrix.shape[1]
    gradient = pylops.Gradient((round(size**0.5),) * 2, kind="forward")

    def norm(operator: Any) -> float:
        wrapped = scipy.sparse.linalg.aslinearoperator(operator)
        return (
            1.01 * scipy.sparse.linalg.svds(wrapped, 1, tol=1e-2, return_singular_vectors=False)[0]
        )

    def check(x: np.ndarray) -> None:
        paused = time.perf_counter()
        variation = np.hypot(*(gradient @ x).reshape(2, -1)).sum()
        is_near = (
            abs(variation / least - 1) <= 1e-3
            and np.linalg.norm(matrix @ x - rays) <= 1.001 * radius
        )
        clock[0] += time.perf_counter() - paused
        if is_near or time.perf_counter() - clock[0] > best["seconds"]:
            raise _Near

    best: dict[str, Any] = {"seconds": 8.0, "setting": "none in 8 s"}
    for weight in (1, 3, 0.5):
        scale = weight * 8**0.5 / norm(matrix)
        stack = pylops.VStack([pylops.MatrixMult(scale * matrix), gradient])
        ball = pyproximal.EuclideanBall(scale * rays, scale * radius)
        cost, step = (
            pyproximal.VStack([ball, pyproximal.L21(2)], nn=[len(rays), 2 * size]),
            1 / norm(stack),
        )
        for ratio in (0.02, 0.01, 0.04, 0.005):
            clock = [time.perf_counter()]
            try:
                pyproximal.optimization.primaldual.PrimalDual(
                    pyproximal.Box(0, np.inf),
                    cost,
                    stack,
                    np.zeros(size),
                    ratio * step,
                    step / ratio,
                    niter=10**5,
                    callback=check,
                )
            except _Near:
                if (seconds := time.perf_counter() - clock[0]) < best["seconds"]:
                    best = {"seconds": seconds, "setting": f"weight {weight}, step ratio {ratio}"}
    return best
