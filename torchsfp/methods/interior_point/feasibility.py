"""The interior-point method with no objective, for `solve`."""

import contextlib

import numpy as np

from torchsfp.linalg.costs import TooDense
from torchsfp.methods.interior_point.filter_path import FilterPath
from torchsfp.methods.interior_point.method import InteriorPoint
from torchsfp.methods.interior_point.survey import Survey
from torchsfp.methods.progress import Unsuitable
from torchsfp.problem.evaluation import Evaluation

_TOL = 1e-14


def least_violation(survey: Survey) -> Evaluation:
    """The first feasible iterate, or else the one of least proximity, which may be the start."""
    program, method = survey.program, InteriorPoint()
    best, fruitless = program.point, 0
    with np.errstate(all="ignore"), contextlib.suppress(Unsuitable, TooDense):
        path = FilterPath.scaled_at_start(method, program, dense=survey.factor[0])
        state, record = path.start(), np.inf
        while fruitless < method.patience:
            state, is_stuck = path.step(state, _TOL)
            if is_stuck:
                break
            trial = program.evaluation(path.point(state).trial.values)
            fruitless = 0 if trial.proximity < 0.9 * record else fruitless + 1
            record = record if fruitless else float(trial.proximity)
            best = trial if trial.proximity < best.proximity else best
            if max(best.distances) <= best.problem.tol / 2:
                break
    return best
