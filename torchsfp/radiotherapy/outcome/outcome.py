"""A plan, and how it fares against the goals."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property

import numpy as np

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.compact import locate
from torchsfp.radiotherapy.case.matrices import NOMINAL
from torchsfp.radiotherapy.delivery.apertures import Aperture
from torchsfp.radiotherapy.goals.checks import Check
from torchsfp.radiotherapy.goals.goal import ResolvedGoal, Verdict
from torchsfp.radiotherapy.goals.metrics import spaced
from torchsfp.radiotherapy.goals.objective import ResolvedObjective
from torchsfp.radiotherapy.goals.penalties import ResolvedPenalty


class PlanStatus(StrEnum):
    """Why planning ended. None proves that no plan can meet the goals.

    Attributes:
        MET: Every goal holds.
        COMPROMISE: Some goal is missed, and this is the best compromise found.
        TIME_LIMIT: Time ran out first.
        INTERRUPTED: Planning was stopped first.
        MISSED: Weights that were only evaluated miss a goal.

    Examples:
        >>> import torchsfp.radiotherapy as rt
        >>> rt.PlanStatus.MET == "met"
        True
    """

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
    nearest: float | None = None
    """The best value, in the goal's unit, that was reached while the other goals kept theirs."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """What `plan` and `evaluate` return: weights and doses, and how they fare against the goals.

    Doses are in Gy, from a fresh float64 product of the whole matrix with `weights`, and then
    the dose model, if there is one.

    Attributes:
        weights: One for each column of the case.
        dose: One for each row of the case, in Gy.
        met: Whether every goal holds.
        acceptable: Whether each holds at least at its variation.
        status: Why planning ended.
        message: That in a sentence.
        goals: A `Verdict` for each goal.
        verdicts: Those, and the verdicts of the goals that are only evaluated.
        objectives: The value of each objective.
        conflicts: For each missed goal, those that pull against it.
        before_sparing: The plan as it was before sparing, if that was done.
        history: By iteration: `time` in seconds, and `shortfall/<goal>` in Gy.
        elapsed: The seconds taken.
        notes: Sentences about the planning, for the user to see.
        apertures: The `Aperture`s that deliver the weights, if they were asked for.
        free_fluence: The plan as it was before it was bound to apertures.

    Examples:
        >>> import numpy as np, torchsfp.radiotherapy as rt
        >>> case = rt.Case(np.array([[1.0, 0.0], [0.5, 1.0]]), {"PTV": [0], "Cord": [1]})
        >>> rt.evaluate(case, "PTV: Min >= 2 Gy", [2.0, 0.0]).dose.tolist()
        [2.0, 1.0]
    """

    case: Case = field(repr=False)
    weights: np.ndarray = field(repr=False)
    """One for each column of `case`."""
    voxels: np.ndarray = field(repr=False)
    """The grid indices, ascending, that any beamlet reaches. All others have no dose."""
    voxel_doses: np.ndarray = field(repr=False)
    criteria: tuple[ResolvedGoal, ...] = field(repr=False)
    costs: tuple[ResolvedObjective | ResolvedPenalty, ...] = field(repr=False)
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
    checks: tuple[Check, ...] = field(default=(), repr=False)
    """The goals that are only evaluated."""
    model_label: str | None = None
    """What kind of dose the dose model gives, if there is one."""
    scenario_doses: tuple[tuple[str, np.ndarray, np.ndarray], ...] = field(default=(), repr=False)
    """The name, `voxels` and `voxel_doses` of each scenario but the nominal one."""
    apertures: tuple[Aperture, ...] = field(default=(), repr=False)
    """If they were asked for, by beam. `weights` is their fluence."""
    free_fluence: "Outcome | None" = field(default=None, repr=False)
    """Then also the plan that was reached without them."""

    @property
    def dose_label(self) -> str:
        """What kind of dose `dose` is, which the goals speak of."""
        return self.model_label or self.case.dose_label

    @property
    def dose_sentence(self) -> str:
        linear = f"The matrix times the weights gives the {self.case.dose_label}, in Gy."
        if self.model_label is None:
            return linear
        return f"All doses here are the {self.model_label}, in Gy. {linear}"

    @cached_property
    def scenarios(self) -> dict[str, "Outcome"]:
        """The same weights in each scenario alone, the nominal one first; empty without any."""
        own = [(NOMINAL, self.voxels, self.voxel_doses)] if self.scenario_doses else []
        return {
            name: self.with_doses(voxels, doses)
            for name, voxels, doses in (*own, *self.scenario_doses)
        }

    def with_doses(self, voxels: np.ndarray, doses: np.ndarray) -> "Outcome":
        """The same goals on this one dose."""
        return replace(
            self, voxels=voxels, voxel_doses=doses, scenario_doses=(), before_sparing=None
        )

    @cached_property
    def worst_scenarios(self) -> dict[str, tuple[str, Verdict]]:
        """By each goal's text, the single scenario in which it fares worst, and its verdict."""
        worst = {}
        for k, criterion in enumerate(self.criteria if self.scenarios else ()):
            sign = 1 if criterion.goal.sign.startswith("<") else -1
            verdicts = [(name, plan.goals[k]) for name, plan in self.scenarios.items()]
            worst[criterion.text] = max(verdicts, key=lambda v: (sign * v[1].value, not v[1].met))
        return worst

    def worst_dose_in(self, voxels: np.ndarray, hottest: bool) -> np.ndarray:
        """Each voxel's highest or lowest dose over the scenarios."""
        doses = [plan.dose_in(voxels) for plan in self.scenarios.values() or [self]]
        return (np.max if hottest else np.min)(doses, axis=0)

    def _doses_for(self, each: ResolvedGoal | ResolvedObjective | ResolvedPenalty) -> np.ndarray:
        return (
            self.worst_dose_in(each.voxels, each.upper)
            if each.robust
            else self.dose_in(each.voxels)
        )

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
        return tuple(c.judge(self._doses_for(c)) for c in self.criteria)

    @cached_property
    def verdicts(self) -> tuple[Verdict, ...]:
        """`goals`, and then a verdict for each of `checks`."""
        checked = (c.judge(self.dose_in(c.voxels), self.voxel_doses) for c in self.checks)
        return (*self.goals, *checked)

    @cached_property
    def objectives(self) -> dict[str, float]:
        """Each objective's value, by its text."""
        return {cost.text: cost.value(self._doses_for(cost)) for cost in self.costs}

    def checked(self) -> "Outcome":
        """Itself. A user's metric that fails raises now, and not when a verdict is first read."""
        if any(each.own for each in self.criteria) or any(each.own for each in self.costs):
            _ = self.goals, self.objectives
        return self

    @property
    def shown_objectives(self) -> dict[str, str]:
        """Each objective's value with its unit, by its text."""
        return {
            c.text: f"{self.objectives[c.text]:{'.4g' if c.own else '.2f'}}{spaced(c.unit)}"
            for c in self.costs
        }

    @property
    def met(self) -> bool:
        return all(verdict.met for verdict in self.verdicts)

    @property
    def acceptable(self) -> bool:
        """Whether every goal is met, or at least within its variation."""
        return all(verdict.met or verdict.within_variation for verdict in self.verdicts)

    @property
    def status(self) -> PlanStatus:
        if self.met:
            return PlanStatus.MET
        # How planning ended says nothing about a goal that it did not pursue.
        return PlanStatus.MISSED if all(verdict.met for verdict in self.goals) else self.ending

    @property
    def message(self) -> str:
        count, missed = len(self.verdicts), [each for each in self.verdicts if not each.met]
        if not count:
            return "There are no goals to meet."
        if not missed:
            return "The goal is met." if count == 1 else f"All {count} goals are met."
        verdict = f"{len(missed)} of {count} goals {'is' if len(missed) == 1 else 'are'} not met"
        verdict = "The goal is not met" if count == 1 else verdict
        kinds = {
            "within the acceptable variation": sum(each.within_variation for each in missed),
            "evaluated only": sum(not each.planned for each in missed),
        }
        if details := ", ".join(f"{number} {kind}" for kind, number in kinds.items() if number):
            verdict += f" ({details})"
        return f"{verdict}; {_ENDINGS[self.status]}." if self.status in _ENDINGS else f"{verdict}."

    def __str__(self) -> str:
        return self.message

    @staticmethod
    def shown_value(verdict: Verdict) -> str:
        """The value and its unit, with enough digits to stay on its side of each limit."""
        if np.isnan(verdict.value):
            return "undefined"
        limits = np.array([x for x in (verdict.limit, verdict.variation) if x is not None])
        side = np.sign(verdict.value - limits)
        least = 2
        if not verdict.unit and verdict.planned and 0 < abs(verdict.value) < 1:  # a user's metric
            least -= math.floor(math.log10(abs(verdict.value)))
        sides = {d: np.sign(round(verdict.value, d) - limits) for d in range(least, least + 18)}
        digits = next((d for d, rounded in sides.items() if (rounded == side).all()), least)
        return f"{verdict.value:.{digits}f}{spaced(verdict.unit)}"

    def shown_nearest(self, conflict: Conflict) -> str:
        verdict = next((each for each in self.goals if each.text == conflict.goal), None)
        if verdict is None or conflict.nearest is None:
            return ""
        return self.shown_value(replace(verdict, value=conflict.nearest))

    @staticmethod
    def shown_variation(verdict: Verdict) -> str:
        """The limit of the acceptable variation; empty if there is none."""
        return (
            "" if verdict.variation is None else f"{verdict.variation:.12g}{spaced(verdict.unit)}"
        )

    @staticmethod
    def shown_shortfall(verdict: Verdict) -> str:
        """The shortfall in Gy, which never rounds to zero; empty if there is none."""
        if verdict.met or not verdict.planned:
            return ""
        gray = verdict.shortfall_gy
        return f"{gray:.2f} Gy" if gray >= 0.01 else f"{gray:.1e} Gy"
