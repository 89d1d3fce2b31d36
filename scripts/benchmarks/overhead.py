"""Small problems, where the time goes to Python and not to arithmetic."""

import functools

import numpy as np
import torch
from aragon_artacho import random_pairs
from experiment import Experiment
from torch import Tensor

import torchsfp as sfp
from benchmarks.measuring import in_turns, timed

_RANDOM = torch.Generator().manual_seed(0)
MATRIX, CENTRE = torch.randn(2, 30, 10, generator=_RANDOM, dtype=torch.float64)
LOWER, UPPER = CENTRE[:, 0] - 0.1, CENTRE[:, 0] + 0.1
START, STEP, DAMPING = torch.ones(10, dtype=torch.float64), 1e-4, 1e-12


def bent(x: Tensor) -> Tensor:
    return torch.asinh(MATRIX @ x)


def cq_by_hand(count: int) -> Tensor:
    """Like the library's loop, these record the proximity and test for the end."""
    x, history = START, []
    for _ in range(count):
        image = MATRIX @ x
        residual = image - image.clamp(LOWER, UPPER)
        violation = residual.norm().item()
        history.append(violation**2 / 2)
        if violation <= 0:
            break
        x = x - STEP * (MATRIX.T @ residual)
    return x


def mm_by_hand(count: int) -> Tensor:
    def residual_at(x: Tensor) -> Tensor:
        image = bent(x)
        return image - image.clamp(LOWER, UPPER)

    x, history = START / 10, []
    residual = residual_at(x)
    for _ in range(count):
        history.append((residual @ residual).item() / 2)
        if history[-1] <= 0:
            break
        jacobian = torch.func.jacrev(bent)(x)
        gradient = jacobian.T @ residual
        direction = -torch.linalg.solve(jacobian.T @ jacobian + DAMPING * torch.eye(10), gradient)
        slope, step = (gradient @ direction).item(), 1.0
        residual = residual_at(x + direction)
        while (residual @ residual).item() / 2 > history[-1] + 1e-4 * step * slope:
            step /= 2
            residual = residual_at(x + step * direction)
        x = x + step * direction
    return x


def iteration(experiment: Experiment) -> None:
    rows = []
    for name, function, x0, solver, by_hand, count in [
        ("CQ, a matrix", MATRIX, START, sfp.CQ(step=STEP), cq_by_hand, 1000),
        ("MM, a nonlinear map", bent, START / 10, sfp.MM(), mm_by_hand, 12),
    ]:
        problem = sfp.Problem(sfp.Constraint(sfp.Box(LOWER, UPPER), function))
        solve = functools.partial(sfp.solve, problem, x0, solver, tol=0, progress=False)
        works = [functools.partial(solve, max_iter=n) for n in (count, 0)]
        (ours, result), (set_up, _), (theirs, x) = in_turns(
            [*works, functools.partial(by_hand, count)], 1 if experiment.quick else 100
        )
        each = [1e6 * seconds / count for seconds in (ours - set_up, theirs)]
        rows.append([name, *each, each[0] / each[1], 1e6 * set_up, float((x - result.x).norm())])
    header = ["iteration", "torchsfp µs", "by hand µs", "ratio", "set-up µs", "difference"]
    experiment.table("One iteration with 10 unknowns", header, rows)


def batch(experiment: Experiment) -> None:
    count = 20 if experiment.quick else 10_000
    problem, starts = random_pairs(count, np.random.default_rng(0))
    solver = sfp.Superiorized(sfp.StringAveraging(), torch.linalg.vector_norm, 0.7)
    solve = functools.partial(sfp.solve, solver=solver, tol=1e-4, max_iter=50, progress=False)
    sides = [constraint.set for constraint in problem.constraints]

    def loop() -> Tensor:
        problems = (
            sfp.Problem(sfp.Constraint(sfp.Halfspace(s.normal[k], s.offset[k])) for s in sides)
            for k in range(count)
        )
        return torch.stack([solve(*item).x for item in zip(problems, starts, strict=True)])

    together, result = timed(functools.partial(solve, problem, starts), 3)
    apart, xs = timed(loop)
    row = [together, apart, apart / together, float((xs - result.x).abs().max())]
    header = ["batch s", "loop s", "ratio", "largest difference"]
    experiment.table(f"{count:,} superiorized solves of two half-planes", header, [row])
