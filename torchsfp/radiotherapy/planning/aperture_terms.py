"""What the search for apertures lowers: bounds with their multipliers, and the plan's objective."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from torchsfp.maps.linear import Linear
from torchsfp.radiotherapy.delivery.search import Hinge
from torchsfp.radiotherapy.planning.cold_spots import floors_of
from torchsfp.radiotherapy.planning.dose_bounds import DoseBound
from torchsfp.radiotherapy.planning.sparing import Sparing
from torchsfp.radiotherapy.planning.stacking import Preference
from torchsfp.radiotherapy.planning.stages import Stages
from torchsfp.radiotherapy.planning.watched_rows import gradient
from torchsfp.radiotherapy.planning.weighted import WeightedSum

# A mean dose presses with 1. Doses are shares of the plan's dose scale.
_FIRST_PENALTY, _GROWTH, _MOST_GROWTH = 0.04, 1.35, 1e4
_MARGIN, _FLOOR_ROOM = 0.002, 0.008
_MISSED_PRESSURE, _WISH_PRESSURE, _LEAST_PRESSURE = 24.0, 12.0, 1.0
_SUM_AS_DOSE = 0.1
_SQUARED = {
    "SquaredDeviation": (False, True),
    "SquaredOverdosing": (True,),
    "SquaredUnderdosing": (False,),
}


@dataclass(eq=False)
class Term:
    """A bound in an augmented Lagrangian. `multipliers` has one for each entry of its image.

    Apertures cannot reach all that a free fluence did. So where the limit was set from that plan,
    each Gy beyond it has a price, `most_pressure`, and the multipliers sum to no more.
    """

    bound: DoseBound
    places: np.ndarray
    scale: float
    most_pressure: float
    is_goal: bool = True
    growth: float = 1.0
    multipliers: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.multipliers = np.zeros(self.bound.size)

    @property
    def is_firm(self) -> bool:
        return self.most_pressure == math.inf

    @property
    def level(self) -> tuple[bool, float]:
        """Where firm terms conflict, the later levels give way."""
        return not self.is_goal, self.bound.priority

    @property
    def penalty(self) -> float:
        return self.growth * _FIRST_PENALTY * self.bound.weight / self.scale

    @property
    def aim(self) -> float:
        bound = self.bound
        return bound.limit - bound.sign * bound.own_margin(min(_MARGIN * self.scale, bound.room))

    def counts(self, doses: np.ndarray) -> np.ndarray:
        """Which entries are not exempt. Those that are furthest out are."""
        bound = self.bound
        worst = (bound.sign * doses).reshape(bound.scenarios, -1).max(0)
        counted = np.ones(len(worst), bool)
        if bound.allowed:
            counted[np.argpartition(-worst, bound.allowed)[: bound.allowed]] = False
        return np.tile(counted, bound.scenarios)

    def hinge(self, rows: np.ndarray, doses: np.ndarray) -> Hinge:
        used = self.counts(doses) & (rows >= 0)
        limits = self.aim - self.bound.sign * self.multipliers[used] / self.penalty
        return Hinge(rows[used], self.bound.upper, limits, self.penalty)

    def update(self, doses: np.ndarray, is_missed: bool) -> None:
        excess = np.nan_to_num(self.bound.sign * (doses - self.aim), posinf=0)
        self.multipliers = (self.multipliers + self.penalty * excess).clip(0) * self.counts(doses)
        if (total := self.multipliers.sum()) > self.most_pressure:
            self.multipliers *= self.most_pressure / total
        if is_missed and self.is_firm:
            self.growth = min(_GROWTH * self.growth, _MOST_GROWTH)

    def give_way(self) -> None:
        self.growth, self.multipliers = self.growth / 2, self.multipliers / 2


def terms_of(stages: Stages, held: Sequence[DoseBound], spares: bool) -> list[Term]:
    """A missed goal outweighs the objectives, and each of those the next. Sparing keeps out the
    cold spots that the free plan does not have."""
    goals, terms, pressure = {goal.text for goal in stages.goals}, [], _WISH_PRESSURE
    for bound in held:
        most = _MISSED_PRESSURE if bound.is_tight else math.inf
        if bound.text not in goals:
            most, pressure = pressure, max(pressure / 2, _LEAST_PRESSURE)
        places = stages.influence.places(bound.voxels, bound.scenarios)
        terms.append(Term(bound, places, stages.scale, most))
    for floor in floors_of(stages, held) if spares else ():
        limit = (1 - _FLOOR_ROOM) * min(floor.limit, float(floor.map(stages.x).min()))
        terms.append(Term(floor.with_limit(limit), floor.voxels, stages.scale, math.inf, False))
    return terms


class Objective:
    """`prices` for the beamlets, and `preferences` for the voxels. `stages.x` is the free plan."""

    def __init__(
        self,
        stages: Stages,
        held: Sequence[DoseBound],
        sparing: Sparing | None,
        weighted: WeightedSum | None,
    ) -> None:
        self.stages, self.prices = stages, np.zeros(len(stages.x))
        self.preferences: list[Preference] = []
        if sparing is not None:
            self.prices += stages.influence.gradient(sparing.shares, stages.x).numpy(force=True)
            is_tight = any(bound.is_tight for bound in held)
            self.preferences += [self._eased(p) if is_tight else p for p in sparing.preferences]
        if weighted is not None:
            self._add_sum(weighted)
        for bound in held:
            if not bound.by_voxel and not isinstance(bound.map, Linear):
                self._add_curvature(bound)

    def _doses(self, voxels: np.ndarray) -> np.ndarray:
        return self.stages.influence.doses_at(voxels)(self.stages.x).numpy(force=True)

    def _eased(self, preference: Preference) -> Preference:
        """Sparing must not take back what the free plan gave to its objectives."""
        further = np.maximum if preference.upper else np.minimum
        limits = further(self._doses(preference.voxels), preference.limits)
        return replace(preference, limits=limits)

    def _add_curvature(self, bound: DoseBound) -> None:
        """A curved average is seen only by its tangent, which hides new hot or cold spots."""
        doses = self._doses(bound.voxels)
        limits = (np.maximum if bound.upper else np.minimum)(doses, bound.limit)
        weight = _FIRST_PENALTY / self.stages.scale
        self.preferences.append(Preference(bound.voxels, bound.upper, limits, weight))

    def _add_sum(self, weighted: WeightedSum) -> None:
        """Squared terms are taken as they are, and others by their model at the free plan."""
        x, scale = self.stages.x, self.stages.scale
        factor = _SUM_AS_DOSE * scale / max(float(weighted(x)), 1e-6 * float(weighted(0 * x)), 1e-9)
        for doses, penalties in weighted.regions.values():
            for each in penalties:
                weight, term = 2 * factor * each.weight / len(each.voxels), each.term
                if term.kind in _SQUARED:
                    self.preferences += [
                        Preference(each.voxels, upper, term.dose, weight)
                        for upper in _SQUARED[term.kind]
                    ]
                elif term.kind.endswith("DVH"):
                    image = doses(x)
                    is_exempt = (each.deviations(image) == 0).numpy(force=True)
                    upper, image = term.kind == "MaxDVH", image.numpy(force=True)
                    is_exempt &= (image > term.dose) == upper
                    voxels = each.voxels[~is_exempt]
                    self.preferences.append(Preference(voxels, upper, term.dose, weight))
                else:
                    self.prices += factor * gradient(each.cost, x, doses)
