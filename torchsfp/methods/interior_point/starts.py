"""First iterates: cold, warm, and beside a saddle."""

import numpy as np

from torchsfp.linalg.by_item import Array, PerItem, each, inner, largest, merged
from torchsfp.linalg.item_matrices import largest_entry, transposed_times, without_values
from torchsfp.linalg.primal_dual import Iterate, Residuals
from torchsfp.methods.interior_point.barrier import BarrierProblem, Point, Trial
from torchsfp.methods.interior_point.inertia import KKTMatrix
from torchsfp.problem.rows import inside

_LEAST_WARM_BARRIER = 1e-9


def with_least_squares_multipliers(
    here: Point, matrix: KKTMatrix, items: PerItem, most: float = np.inf
) -> Iterate:
    """Wächter and Biegler, section 3.6. Where they exceed `most`, the old ones stay."""
    at = here.iterate
    if not len(at.y):
        return at
    matrix.load(without_values(here.derivatives.hessian), here.derivatives.jacobian)
    system, items = matrix.factored(at._replace(z=1e-20 * at.slack), 1.0, items)
    if not items.any():
        return at
    residuals = Residuals(here.residuals.dual, 0 * at.y, 0 * at.z)
    y = at.y + system.step(matrix.saddle, residuals, 0 * at.z, items)[0].y
    return at._replace(y=merged(items & (largest(y) <= most), y, at.y))


def warm(problem: BarrierProblem, y: Array, most: float) -> tuple[Iterate, PerItem] | None:
    """From the program's start and its rows' multipliers, with a barrier parameter as small as
    their KKT error allows, and no larger than `most`."""
    sides, x = problem.sides, problem.unknowns(problem.program.start)
    width = len(x)
    trial = problem.at(inside(x, sides.lower[:width], sides.upper[:width], _LEAST_WARM_BARRIER))
    at = problem.placed(trial, 0.0)._replace(y=y * problem.factor / problem.row_factors)
    point, is_finite = problem.differentiated(at, trial)
    if point is None or not is_finite.all():
        return None
    gradient = point.derivatives.gradient + transposed_times(point.derivatives.jacobian, at.y)
    z = np.maximum(sides.sign * np.concatenate([-gradient, at.y])[sides.entry], 0)
    dual, primal, _ = sides.residuals(at._replace(z=z), gradient, trial.rows)
    error = largest(np.concatenate([dual, primal, np.minimum(z, at.slack)]))
    barrier = np.clip(error**2, _LEAST_WARM_BARRIER, most)
    # Each side gets about the product μ, by raising the smaller of its slack and its multiplier.
    room = barrier / np.maximum(z, barrier**0.5)
    room = np.minimum(room, (sides.upper - sides.lower)[sides.entry] / 4)
    values = at.values - sides.summed(sides.sign * np.maximum(room - at.slack, 0))
    slack = np.maximum(sides.room(values), room)
    return Iterate(values, at.y, slack, np.maximum(z, barrier / slack)), barrier


def below_saddle(
    problem: BarrierProblem, here: Point, matrix: KKTMatrix, items: PerItem
) -> tuple[Iterate, PerItem]:
    """A point along negative curvature, and how far the Lagrangian falls: 0 if there is none."""
    at, hessian, width = here.iterate, here.derivatives.hessian, problem.sides.width
    matrix.load(hessian, here.derivatives.jacobian)
    step, items = matrix.negative_curvature(at, largest_entry(hessian), items)
    found = at, each(0.0, at.y)
    if not items.any():
        return found
    move = step.values[:width]
    curvature = inner(move, hessian @ move)

    def lagrangian(values: Array, trial: Trial) -> PerItem:
        return trial.objective + inner(at.y, trial.rows - values[width:])

    before, items = lagrangian(at.values, here.trial), items & (curvature < 0)
    longest = np.maximum(1.0, largest(at.values[:width])) / largest(move)
    for share in np.outer(0.25 ** np.arange(12), [1, -1]).ravel():
        new = at.moved(step, size := share * longest, 0, 0)
        if (is_inside := items & (new.slack > 0.01 * at.slack).all(0)).any():
            new = merged(is_inside, new, at)
            fall = before - lagrangian(new.values, problem.at(new.values))
            least = np.maximum(-curvature * size**2 / 4, 1e3 * problem.eps * abs(before))
            is_lower = is_inside & (fall > least)
            found, items = merged(is_lower, (new, fall), found), items & ~is_lower
    return found
