"""The order of planning: the goals, what they miss, the objectives, sparing, and then smoothing
or apertures.

Each part keeps what those before it gained. With a least spot weight, the plan that this gives
decides which spots are on, and the course is followed once more with those.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from torchsfp.radiotherapy.outcome.outcome import Conflict
from torchsfp.radiotherapy.planning.conflicts import find_conflicts
from torchsfp.radiotherapy.planning.dose_bounds import DoseBound
from torchsfp.radiotherapy.planning.meeting import approach, meet, meet_in_order
from torchsfp.radiotherapy.planning.ordering import CLINIC_NOTE, in_levels
from torchsfp.radiotherapy.planning.roughness import Roughness
from torchsfp.radiotherapy.planning.shaping import Shaping
from torchsfp.radiotherapy.planning.smoothing import smooth
from torchsfp.radiotherapy.planning.sparing import Sparing
from torchsfp.radiotherapy.planning.spots import settle_spots
from torchsfp.radiotherapy.planning.stages import Stages, Stopped
from torchsfp.radiotherapy.planning.weighted import WeightedSum
from torchsfp.radiotherapy.planning.wishes import (
    distance_note,
    kept_as_it_is,
    pursue_volume,
    pursue_wish,
)


@dataclass(kw_only=True)
class Course:
    """The fields after `roughness` are filled in as it is followed, and so outlast a stop."""

    has_clinic_order: bool
    shares_misses: bool
    nominal_goals: Sequence[DoseBound]
    """If any goal is robust. From where these hold, few rows of the scenarios are violated."""
    wishes: Sequence[DoseBound]
    weighted: WeightedSum | None
    sparing: Callable[[bool], Sparing] | None
    min_spot: Tensor | None
    shaping: Shaping | None
    roughness: Roughness | None

    notes: list[str] = field(default_factory=list)
    conflicts: tuple[Conflict, ...] = ()
    before_sparing: Tensor | None = None
    smoothing: dict[str, float] = field(default_factory=dict)

    def follow(self, stages: Stages) -> None:
        if self.nominal_goals:
            stages.begin("the goals, in the nominal scenario")
            approach(stages, self.nominal_goals)
        self._follow(stages)
        if self.min_spot is not None:
            held = [_held(stages, goal) for goal in stages.goals]
            self.conflicts, first = (), self.before_sparing
            stages.begin("choosing the spots")
            settle_spots(stages, held, self.min_spot)
            try:
                self._follow(stages)
            finally:
                self.before_sparing = first

    def _follow(self, stages: Stages) -> None:
        stages.begin("meeting the goals")
        is_met = not stages.goals or meet(stages, stages.goals)
        # Older runs' checkpoints of the later solves are of other problems, and are passed over.
        stages.journal.prefix += "-later"
        if not is_met:
            stages.begin("coming as near as the conflict allows")
            self._give_way(stages)
        try:
            self._improve(stages, [*stages.goals] if is_met else self._nearest_to_goals(stages))
        except (Stopped, KeyboardInterrupt):
            self.notes.append("Planning was cut short while it was improving the plan.")
            raise
        finally:
            if self.smoothing and self.roughness is not None:
                self.smoothing["after"] = float(self.roughness(stages.x))

    def _give_way(self, stages: Stages) -> None:
        if len(levels := in_levels(stages.goals)) > 1 or self.has_clinic_order:
            self.notes += [CLINIC_NOTE] * (self.has_clinic_order and len(stages.goals) > 1)
            has_variations = any(goal.fallback for goal in stages.goals)
            meet_in_order(stages, levels, saves_goals=self.has_clinic_order or has_variations)
        self.conflicts = find_conflicts(stages)

    def _nearest_to_goals(self, stages: Stages) -> list[DoseBound]:
        """The bounds to hold from now on. Each missed goal first gets as near as it can."""
        held = {goal: _held(stages, goal) for goal in stages.goals}
        missed = [goal for goal in stages.goals if held[goal] is not goal]
        for goal in () if self.shares_misses else sorted(missed, key=lambda goal: goal.priority):
            pursue_wish(stages, [bound for g, bound in held.items() if g is not goal], goal)
            held[goal] = _held(stages, goal)
        return list(held.values())

    def _improve(self, stages: Stages, held: list[DoseBound]) -> None:
        if self.weighted is not None:
            stages.begin("the weighted sum")
            self.weighted.lower(stages, held)
        # Older runs lowered another sum, and their checkpoints have no mark.
        as_formerly = stages.journal.has_next()
        sparing = None if self.sparing is None else self.sparing(as_formerly)
        if sparing is not None:
            self.before_sparing, self.notes = stages.x, self.notes + sparing.notes
            stages.journal.prefix += "" if as_formerly else "-spared"
            # Most weights make no difference to an objective, and so stay as sparing leaves them.
            if self.wishes:
                sparing.lower(stages, held)
        for wish in self.wishes:
            stages.begin(wish.text)
            pursue = pursue_wish if wish.limit == float("inf") else pursue_volume
            stages.ran_out, stages.best_possible = False, None
            held += [kept] if (kept := pursue(stages, held, wish)) else []
            if note := distance_note(stages, wish):
                self.notes.append(note)
            elif stages.ran_out:
                self.notes.append(
                    f"'{wish.text}' was still improving slowly when planning went on."
                )
        spared = [] if sparing is None else [sparing.lower(stages, held)]
        if self.shaping is not None:
            stages.begin("apertures")
            self.shaping.optimise(stages, held, sparing, self.weighted)
        held += spared
        if self.roughness is not None and held:
            stages.begin("smoothing")
            self.smoothing["before"] = float(self.roughness(stages.x))
            smooth(stages, held, self.roughness)


def _held(stages: Stages, goal: DoseBound) -> DoseBound:
    """The goal if it is met. Otherwise what was reached, within its variation if that is met."""
    if not any(stages.shortfalls([goal])):
        return goal
    kept = kept_as_it_is(stages, goal)
    if goal.fallback is None or any(stages.shortfalls([goal.fallback])):
        return kept
    if goal.fallback.allowed != goal.allowed or goal.sign * (kept.limit - goal.fallback.limit) > 0:
        return goal.fallback
    return kept
