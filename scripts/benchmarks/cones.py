"""Cones and sets of matrices, by default settings, beside Higham's iteration, SCS and Clarabel."""

import functools

import numpy as np
import torch
from experiment import Experiment

import torchsfp as sfp
from benchmarks.measuring import in_turns, timed


class OwnSemidefinite(sfp.Set):
    def project(self, y):
        values, vectors = torch.linalg.eigh((y + y.T) / 2)
        return vectors * values.relu() @ vectors.T


def higham(given: torch.Tensor, tol: float = 1e-6) -> tuple[torch.Tensor, int]:
    """Alternating projections with Dykstra's correction (Higham, 2002), and their number."""
    y, correction, count = given, torch.zeros_like(given), 0
    while True:
        values, vectors = torch.linalg.eigh(shifted := y - correction)
        x = vectors * values.relu() @ vectors.T
        correction, y, count = x - shifted, x.clone().fill_diagonal_(1), count + 1
        if (y - x).norm() <= tol * y.norm():
            return y, count


def _randn(rng: np.random.Generator, *shape: int) -> torch.Tensor:
    return torch.from_numpy(rng.standard_normal(shape))


def _estimates(order: int) -> dict[str, torch.Tensor]:
    rng = np.random.default_rng(order)
    noise = torch.from_numpy(rng.uniform(-1, 1, (order, order))).triu(1)
    noise = noise + noise.T
    valid = torch.corrcoef(_randn(rng, order, 2 * order))
    return {"uniform": noise.clone().fill_diagonal_(1), "nearly valid": valid + 0.1 * noise}


def _statements(order: int) -> dict[str, sfp.Problem]:
    problem = functools.partial(sfp.Problem, shape=(order, order))
    diagonal, cone = sfp.Constraint(sfp.Point(1.0), torch.diagonal), sfp.PositiveSemidefinite()
    bounds = sfp.Box(2 * torch.eye(order, dtype=torch.float64) - 1, 1.0)
    return {
        "cone as domain": problem(diagonal, cone),
        "cone as constraint": problem([diagonal, sfp.Constraint(cone)]),
        "bounds as domain": problem(sfp.Constraint(cone), bounds),
        "own set": problem(diagonal, OwnSemidefinite()),
    }


def _by_scs(given: torch.Tensor) -> tuple[float, torch.Tensor]:
    import cvxpy

    x = cvxpy.Variable(given.shape, PSD=True)
    nearest = cvxpy.Minimize(cvxpy.sum_squares(x - given.numpy()))
    problem = cvxpy.Problem(nearest, [cvxpy.diag(x) == 1])
    problem.solve("SCS", time_limit_secs=120)
    stats = problem.solver_stats
    return stats.setup_time + stats.solve_time, torch.from_numpy(x.value)


def correlation(experiment: Experiment) -> None:
    rows = []
    for order in (12,) if experiment.quick else (100, 500):
        for kind, given in _estimates(order).items():
            exact, statements = higham(given, 1e-10)[0], _statements(order)

            def distance(x: torch.Tensor, given: torch.Tensor = given) -> torch.Tensor:
                return (x - given).square().sum()

            works = [
                functools.partial(sfp.minimize, distance, p, given) for p in statements.values()
            ]
            repeats = 1 if experiment.quick else 9 if order < 500 else 3
            (base, (x, count)), *ours = in_turns(
                [functools.partial(higham, given), *works], repeats
            )
            found = [(f"Higham, {count} iterations", base, x, "")]
            found += [(n, s, r.x, r.optimal) for n, (s, r) in zip(statements, ours, strict=True)]
            found += [] if experiment.quick else [("SCS", *_by_scs(given), "")]
            rows += [
                (order, kind, name, s, s / base, float((x - exact).abs().max()), optimal)
                for name, s, x, optimal in found
            ]
    header = ["Order", "Matrix", "By", "Seconds", "Over Higham's", "Largest error", "Optimal"]
    experiment.table("The nearest correlation matrix. SCS's time leaves out CVXPY's", header, rows)


def _completed_by_scs(whole: torch.Tensor, known: torch.Tensor) -> tuple[float, torch.Tensor]:
    import cvxpy

    x, places = cvxpy.Variable(whole.shape), known.numpy().nonzero()
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.normNuc(x)), [x[places] == whole.numpy()[places]])
    problem.solve("SCS", eps=1e-7, time_limit_secs=20)
    stats = problem.solver_stats
    return stats.setup_time + stats.solve_time, torch.from_numpy(x.value)


def completion(experiment: Experiment) -> None:
    rows, shape = [], (16, 14) if experiment.quick else (60, 50)
    for seed in range(1 if experiment.quick else 3):
        rng, rank = np.random.default_rng(seed), 1 if experiment.quick else 3
        whole = _randn(rng, shape[0], rank) @ _randn(rng, rank, shape[1])
        known = torch.from_numpy(rng.random(shape) < 0.45)
        agrees = sfp.Constraint(sfp.Point(whole[known]), lambda x, known=known: x[known])
        nuclear = functools.partial(torch.linalg.matrix_norm, ord="nuc")
        ways = {
            "least nuclear norm": (functools.partial(sfp.minimize, nuclear), None),
            f"Rank({rank})": (sfp.solve, sfp.Rank(rank)),
        }
        for name, (call, domain) in ways.items():
            problem = sfp.Problem(agrees, domain, shape=shape)
            seconds, result = timed(functools.partial(call, problem, 0 * whole, time_limit=20))
            error = float((result.x - whole).norm() / whole.norm())
            ending = "optimal" if result.optimal else result.status
            rows.append(
                (seed, name, seconds, error, ending, float(nuclear(result.x) - nuclear(whole)))
            )
        if not experiment.quick:  # with few entries, the least nuclear norm need not be the truth's
            seconds, x = _completed_by_scs(whole, known)
            error, excess = (x - whole).norm() / whole.norm(), nuclear(x) - nuclear(whole)
            rows.append((seed, "least nuclear norm, SCS", seconds, float(error), "", float(excess)))
    header = ["Seed", "By", "Seconds", "Relative error", "Ending", "Nuclear norm less the truth's"]
    experiment.table(f"A {shape[0]} × {shape[1]} matrix from 45% of its entries", header, rows)


def _cone_program(unknowns: int, cones: int, width: int, equations: int) -> list[torch.Tensor]:
    """Least `c x` with each `A x + b` in the cone and `F x = g`. It and its dual have interiors."""
    rng = np.random.default_rng(unknowns)
    a, f, x = (
        _randn(rng, cones, width, unknowns),
        _randn(rng, equations, unknowns),
        _randn(rng, unknowns),
    )
    slack, dual = inside = _randn(rng, 2, cones, width)
    inside[..., 0] = inside[..., 1:].norm(dim=-1) + torch.from_numpy(rng.random((2, cones)))
    c = torch.einsum("kw,kwn->n", dual, a) + f.T @ _randn(rng, equations)
    return [c, a, slack - a @ x, f, f @ x]


def _by_clarabel(c, a, b, f, g) -> tuple[float, float]:
    import cvxpy

    x = cvxpy.Variable(len(c))
    image = cvxpy.reshape(a.reshape(-1, len(c)) @ x, b.shape, order="C") + b
    cones = cvxpy.SOC(image[:, 0], image[:, 1:], axis=1)
    problem = cvxpy.Problem(cvxpy.Minimize(c @ x), [cones, f @ x == g])
    problem.solve("CLARABEL")
    seconds = problem.solver_stats.solve_time
    return seconds, problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


def cone_programs(experiment: Experiment) -> None:
    rows, sizes = (
        [],
        [(10, 3, 5, 2), (50, 20, 6, 10), (30, 1, 400, 1), (200, 40, 11, 20), (500, 200, 5, 50)],
    )
    for size in sizes[: 1 if experiment.quick else None]:
        c, a, b, f, g = data = _cone_program(*size)
        cones = sfp.Constraint(sfp.SecondOrderCone(), lambda x, a=a, b=b: a @ x + b)
        problem = sfp.Problem([cones, sfp.Constraint(sfp.Point(g), f)])
        work = functools.partial(sfp.minimize, c.dot, problem, 0 * c)
        seconds, result = timed(work, 1 if experiment.quick else 3)
        theirs = ["", "", ""]
        if not experiment.quick:
            their_seconds, least = _by_clarabel(*(tensor.numpy() for tensor in data))
            theirs = [their_seconds, least, abs(result.objective - least)]
        rows.append((*size, result.optimal, seconds, *theirs))
    header = ["Unknowns", "Cones", "Width", "Equations", "Optimal", "Seconds"]
    header += ["Clarabel's", "Its optimum", "Gap"]
    experiment.table("Second-order cone programs. Clarabel's time leaves out CVXPY's", header, rows)


def eigenvectors(experiment: Experiment) -> None:
    rows = []
    for seed in range(1 if experiment.quick else 5):
        rng = np.random.default_rng(seed)
        matrix = _randn(rng, 30, 30)
        values, vectors = torch.linalg.eigh(matrix := matrix + matrix.T)
        problem = sfp.Problem([], sfp.Orthonormal(), shape=(30, 4))

        def objective(x: torch.Tensor, matrix: torch.Tensor = matrix) -> torch.Tensor:
            return -torch.trace(x.T @ matrix @ x)

        seconds, result = timed(
            functools.partial(sfp.minimize, objective, problem, _randn(rng, 30, 4))
        )
        sine = torch.linalg.matrix_norm(vectors[:, :-4].T @ result.x, 2)
        error = abs(result.objective + values[-4:].sum())
        rows.append((seed, result.optimal, seconds, float(error), float(sine)))
    header = ["Seed", "Optimal", "Seconds", "Error of the sum", "Angle to the true span"]
    experiment.table("The leading four eigenvectors of a matrix of order 30", header, rows)


SECTIONS = [correlation, completion, cone_programs, eigenvectors]

if __name__ == "__main__":
    from experiment import main

    main("cones", __doc__, SECTIONS)
