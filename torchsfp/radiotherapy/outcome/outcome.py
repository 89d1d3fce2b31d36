"""A plan, and how it fares against the goals."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property

import numpy as np

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.compact import locate
from torchsfp.radiotherapy.goals.goal import ResolvedGoal, ResolvedObjective, Verdict


class PlanStatus(StrEnum):
    """Why planning ended. None proves that no plan can meet the goals."""

    MET = "met"
    COMPROMISE = "compromise"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"
    MISSED = "missed"


_ENDINGS = {
    PlanStatus.COMPROMISE: "this is the best compromise found",
    PlanStatus.TIME_LIMIT: "time ran out first, and a longer run may meet them",
    PlanStatus.INTERRUPTED: "planning was stopped first, and a longer run may meet them",
}


@dataclass(frozen=True)
class Conflict:
    """A missed goal, and the goals that pull against it, strongest first. All are given as text."""

    goal: str
    against: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Outcome:
    """Doses are in Gy, from a fresh float64 product of the whole matrix with `weights`."""

    case: Case = field(repr=False)
    weights: np.ndarray = field(repr=False)
    """One for each column of `case`."""
    voxels: np.ndarray = field(repr=False)
    """The grid indices, ascending, that any beamlet reaches. All others have no dose."""
    voxel_doses: np.ndarray = field(repr=False)
    criteria: tuple[ResolvedGoal, ...] = field(repr=False)
    costs: tuple[ResolvedObjective, ...] = field(repr=False)
    ending: PlanStatus = field(default=PlanStatus.MISSED, repr=False)
    """The status if a goal is missed."""
    method: str | None = None
    """None for weights that were only evaluated."""
    conflicts: tuple[Conflict, ...] = ()
    smoothing: Mapping[str, float] = field(default_factory=dict)
    """The total variation `before` and `after` smoothing, if that was done."""
    history: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    """By iteration: `time` in seconds, and `shortfall/<goal>` in Gy for each goal's text."""
    elapsed: float = 0.0
    notes: tuple[str, ...] = ()
    """Sentences about the planning, for the user to see."""
    before_sparing: "Outcome | None" = field(default=None, repr=False)
    """The plan as it was before sparing, if that was done."""

    @cached_property
    def dose(self) -> np.ndarray:
        """The dose of every row of the matrix."""
        dose = np.zeros(self.case.shape[0])
        dose[self.voxels] = self.voxel_doses
        return dose

    def dose_in(self, voxels: np.ndarray) -> np.ndarray:
        """`dose[voxels]`, without an array as large as the grid."""
        return np.append(self.voxel_doses, 0.0)[locate(self.voxels, voxels)]

    @cached_property
    def goals(self) -> tuple[Verdict, ...]:
        """A verdict for each of `criteria`."""
        return tuple(c.judge(self.dose_in(c.voxels)) for c in self.criteria)

    @cached_property
    def objectives(self) -> dict[str, float]:
        """Each objective's value, by its text."""
        return {cost.text: cost.value(self.dose_in(cost.voxels)) for cost in self.costs}

    @property
    def met(self) -> bool:
        return all(verdict.met for verdict in self.goals)

    @property
    def status(self) -> PlanStatus:
        return PlanStatus.MET if self.met else self.ending

    @property
    def message(self) -> str:
        count, missed = len(self.goals), sum(not verdict.met for verdict in self.goals)
        if not count:
            return "There are no goals to meet."
        if not missed:
            return "The goal is met." if count == 1 else f"All {count} goals are met."
        verdict = f"{missed} of {count} goals {'is' if missed == 1 else 'are'} not met"
        verdict = "The goal is not met" if count == 1 else verdict
        return f"{verdict}; {_ENDINGS[self.ending]}." if self.ending in _ENDINGS else f"{verdict}."

    def __str__(self) -> str:
        return self.message

    @staticmethod
    def shown_value(verdict: Verdict) -> str:
        """The value and its unit, with enough digits to stay on its side of the limit."""
        side = np.sign(verdict.value - verdict.limit)
        sides = {d: np.sign(round(verdict.value, d) - verdict.limit) for d in range(2, 20)}
        digits = next((d for d, rounded in sides.items() if rounded == side), 2)
        return f"{verdict.value:.{digits}f}{'' if verdict.unit == '%' else ' '}{verdict.unit}"

    @staticmethod
    def shown_shortfall(verdict: Verdict) -> str:
        """The shortfall in Gy, which never rounds to zero; empty if the goal is met."""
        gray = verdict.shortfall_gy
        return "" if verdict.met else f"{gray:.2f} Gy" if gray >= 0.01 else f"{gray:.1e} Gy"
