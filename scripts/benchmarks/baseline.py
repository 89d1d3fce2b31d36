"""The SciPy baseline: L-BFGS-B on the squared excess over each goal, with all rows."""

import time
from typing import Any

import numpy as np
import scipy.optimize

from benchmarks.prescription import Limit, Phantom


class _Finished(Exception):
    pass


def scipy_plan(matrix: Any, regions: dict, goals: list[Limit], seconds: float) -> np.ndarray:
    """The first weights that meet the goals, or the last ones when time runs out."""
    deadline = time.perf_counter() + seconds
    phantom = Phantom(matrix, regions)
    unit = phantom.uniform_weight()

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        dose = phantom.matrix @ (unit * x)
        if not phantom.missed(dose, goals) or time.perf_counter() > deadline:
            raise _Finished(x)
        value, pull = 0.0, np.zeros(len(dose))
        for goal in goals:
            rows = phantom.regions[goal.region]
            beyond = (goal.sign * (dose[rows] - goal.aim)).clip(min=0)
            if exempt := goal.exempt(phantom.sizes[goal.region]):
                beyond[beyond.argpartition(-exempt)[-exempt:]] = 0
            value += beyond @ beyond / 2
            pull[rows] += goal.sign * beyond
        return value, unit * (phantom.matrix.T @ pull)

    start = np.ones(matrix.shape[1])
    try:
        weights = scipy.optimize.fmin_l_bfgs_b(
            value_and_gradient, start, bounds=[(0, None)] * len(start), factr=0, pgtol=0
        )[0]
    except _Finished as finished:
        (weights,) = finished.args
    return unit * weights
