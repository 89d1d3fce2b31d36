"""First iterates: cold, warm, and beside a saddle."""

import numpy as np

from torchsfp.linalg.primal_dual import Iterate, Residuals
from torchsfp.linalg.saddle import Array
from torchsfp.methods.interior_point.barrier import BarrierProblem, Point, Trial, transposed_times
from torchsfp.methods.interior_point.inertia import KKTMatrix
from torchsfp.methods.interior_point.survey import inside

_MOST_FIRST_MULTIPLIER = 1e3
_LEAST_WARM_BARRIER = 1e-9


def with_least_squares_multipliers(first: Point, matrix: KKTMatrix) -> Iterate:
    """Wächter and Biegler, section 3.6."""
    at = first.iterate
    if not len(at.y):
        return at
    matrix.load(0 * first.derivatives.hessian, first.derivatives.jacobian)
    if (system := matrix.factored(at._replace(z=1e-20 * at.slack), 1.0)) is None:
        return at
    y = system.step(matrix.saddle, Residuals(first.residuals.dual, 0 * at.y, 0 * at.z), 0 * at.z)[
        0
    ].y
    return at._replace(y=y) if abs(y).max() <= _MOST_FIRST_MULTIPLIER else at


def warm(problem: BarrierProblem, y: Array, most: float) -> tuple[Iterate, float] | None:
    """From the program's start and its rows' multipliers, with a barrier parameter as small as
    their KKT error allows, and no larger than `most`."""
    sides, x = problem.sides, problem.unknowns(problem.program.start)
    width = len(x)
    trial = problem.at(inside(x, sides.lower[:width], sides.upper[:width], _LEAST_WARM_BARRIER))
    at = problem.placed(trial, 0.0)._replace(y=y * problem.factor / problem.row_factors)
    if (point := problem.differentiated(at, trial)) is None:
        return None
    gradient = point.derivatives.gradient + transposed_times(point.derivatives.jacobian, at.y)
    z = np.maximum(sides.sign * np.concatenate([-gradient, at.y])[sides.entry], 0)
    dual, primal, _ = sides.residuals(at._replace(z=z), gradient, trial.rows)
    error = abs(np.concatenate([dual, primal, np.minimum(z, at.slack)])).max()
    barrier = float(np.clip(error**2, _LEAST_WARM_BARRIER, most))
    # Each side gets about the product μ, by raising the smaller of its slack and its multiplier.
    room = barrier / np.maximum(z, barrier**0.5)
    room = np.minimum(room, (sides.upper - sides.lower)[sides.entry] / 4)
    values = at.values - sides.summed(sides.sign * np.maximum(room - at.slack, 0))
    slack = np.maximum(sides.room(values), room)
    return Iterate(values, at.y, slack, np.maximum(z, barrier / slack)), barrier


def below_saddle(
    problem: BarrierProblem, here: Point, matrix: KKTMatrix
) -> tuple[Iterate, Trial, float] | None:
    """A point along negative curvature, if there is any, and how far the Lagrangian falls."""
    at, hessian, width = here.iterate, here.derivatives.hessian, problem.sides.width
    matrix.load(hessian, here.derivatives.jacobian)
    if (step := matrix.negative_curvature(at, abs(hessian.data).max(initial=0))) is None:
        return None
    move = step.values[:width]
    if not (curvature := float(move @ (hessian @ move))) < 0:
        return None

    def lagrangian(values: Array, trial: Trial) -> float:
        return float(trial.objective + at.y @ (trial.rows - values[width:]))

    before = lagrangian(at.values, here.trial)
    longest = max(1.0, abs(at.values[:width]).max()) / abs(move).max()
    for size in longest * np.outer(0.25 ** np.arange(12), [1, -1]).ravel():
        new = at.moved(step, size, 0, 0)
        if (new.slack > 0.01 * at.slack).all():
            trial = problem.at(new.values)
            fall = before - lagrangian(new.values, trial)
            if fall > max(-curvature * size**2 / 4, 1e3 * problem.eps * abs(before)):
                return new, trial, fall
    return None
