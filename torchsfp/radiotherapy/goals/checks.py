"""Goals that get a verdict, but that planning does not pursue, such as a conformity index."""

import math
import operator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.goals.errors import NeverMet
from torchsfp.radiotherapy.goals.goal import Goal, ResolvedGoal, Verdict
from torchsfp.radiotherapy.goals.metrics import OF_PRESCRIPTION, VOLUME_AT_DOSE, volume_at
from torchsfp.radiotherapy.goals.statement import Metrics

_COMPARE = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


@dataclass(frozen=True, eq=False)
class Check:
    """Such a goal on one case.

    Attributes:
        isodose: The goal's own dose in Gy.
        prescription: In Gy, where the metric compares `isodose` with it.
    """

    goal: Goal
    voxels: np.ndarray
    isodose: float
    prescription: float
    voxels_per_cc: Fraction

    def judge(self, doses: np.ndarray, all_doses: np.ndarray) -> Verdict:
        """From the doses of `voxels`, and those of every voxel that has one."""
        goal, value = self.goal, self._value(doses, all_doses)
        holds, limit = _COMPARE[goal.sign], float(goal.limit.number)
        met = holds(value, limit)
        variation = None if goal.fallback is None else float(goal.fallback.limit.number)
        return Verdict(
            goal.text,
            value,
            limit,
            goal.limit.unit,
            met,
            0.0 if met else math.nan,
            goal.priority,
            variation,
            within_variation=not met and variation is not None and holds(value, variation),
            planned=False,
        )

    def _value(self, doses: np.ndarray, all_doses: np.ndarray) -> float:
        metric, size = self.goal.metric, len(doses)
        if metric == "Volume":
            return float(size / self.voxels_per_cc)
        if metric in VOLUME_AT_DOSE:
            return volume_at(doses, self.isodose, metric == "V", self.voxels_per_cc)
        enclosed = int((all_doses >= self.isodose).sum())
        if metric == "CI":
            return enclosed / size
        if metric == "CN":
            covered = int((doses >= self.isodose).sum())
            return covered**2 / (size * enclosed) if enclosed else 0.0
        prescribed = int((all_doses >= self.prescription).sum())
        if not prescribed:
            return math.nan
        if metric == "GI":
            return enclosed / prescribed
        return self._radius_cm(enclosed) - self._radius_cm(prescribed)

    def _radius_cm(self, voxels: int) -> float:
        return math.cbrt(3 * float(voxels / self.voxels_per_cc) / (4 * math.pi))


def criterion_or_check(
    goal: Goal, case: Case, metrics: Metrics | None = None
) -> ResolvedGoal | Check:
    if not goal.is_planned:
        return _check(goal, case)
    try:
        return goal.resolve(case, metrics)
    except NeverMet:
        # A protocol may spare 700 cc of a liver that has 600: that is a miss, and no mistake.
        if not goal.from_protocol or goal.limit.unit != "cc":
            raise
        cause = "the structure is too small for any dose to meet it, so it is only evaluated"
        return _check(goal.noting(goal.remark(cause)), case)


def _check(goal: Goal, case: Case) -> Check:
    goal, voxels = goal.placed(case)
    isodose = 0 if goal.at is None else Fraction(goal.at.number) * goal.gray_per(goal.at.unit)
    prescription = 100 * goal.gray_per("%") if goal.metric in OF_PRESCRIPTION else 0
    if (conversion := goal.conversion(case)) is not None:
        isodose = Fraction(conversion.inverse(float(isodose)))
    per_cc = goal.voxels_per("cc", case, len(voxels)) if goal.limit.unit else Fraction(1)
    return Check(goal, voxels, float(isodose), float(prescription), per_cc)
