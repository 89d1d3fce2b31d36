"""The interior-point method with no objective, for `solve`."""

import contextlib
from typing import NamedTuple

import numpy as np

from torchsfp.linalg.by_item import inner, largest
from torchsfp.linalg.costs import TooDense
from torchsfp.linalg.primal_dual import Iterate
from torchsfp.methods.interior_point.filter_path import FilterPath
from torchsfp.methods.interior_point.method import InteriorPoint
from torchsfp.methods.interior_point.survey import Survey
from torchsfp.methods.progress import Unsuitable
from torchsfp.problem.evaluation import Evaluation
from torchsfp.problem.feasibility import is_well_inside
from torchsfp.problem.program import Program

_TOL, _EXACT_ENOUGH = 1e-14, 1e-9


class Found(NamedTuple):
    point: Evaluation
    is_compromise: bool
    """Whether the path has converged to a least violation that is not zero."""


def least_violation(survey: Survey) -> Found:
    """The first feasible iterate, or else the one of least proximity, which may be the start.

    Where the path with hard rows finds no point, one with soft rows leads to the compromise.
    """
    dense = survey.factor[0]
    if is_well_inside((found := _best_along(survey.program, dense)).point):
        return found
    soft = Program(found.point, None)
    # This scale of the cost brings the multipliers near 1.
    soft.softness = soft.softness_of_weights() * float(max(found.point.distances))
    return _best_along(soft, dense)


def _best_along(program: Program, dense: bool) -> Found:
    """Progress is a new low of the proximity, or of the relative KKT error of soft rows."""
    method, best, fruitless = InteriorPoint(), program.point, 0
    with np.errstate(all="ignore"), contextlib.suppress(Unsuitable, TooDense):
        path = FilterPath.scaled_at_start(method, program, dense=dense)
        state, records = path.start(), np.full(2, np.inf)
        while fruitless < method.patience and not is_well_inside(best):
            state, is_stuck = path.step(state, _TOL)
            if is_stuck:
                break
            trial = program.evaluation(path.point(state).trial.values)
            best = trial if trial.proximity < best.proximity else best
            error = _relative(state.error, state.iterate, path.problem.sides.softness)
            if error < _EXACT_ENOUGH:
                return Found(best, True)
            now = np.array([float(trial.proximity), error])
            lows = now < 0.9 * records
            fruitless, records = 0 if lows.any() else fruitless + 1, np.where(lows, now, records)
    return Found(best, False)


def _relative(error: float, at: Iterate, softness: np.ndarray) -> float:
    """To the multipliers and the cost of soft rows. It stays large where those vanish."""
    cost = inner(softness * at.y, at.y)
    return max(error / largest(at.y), inner(at.slack, at.z) / cost) if cost > 0 else np.inf
