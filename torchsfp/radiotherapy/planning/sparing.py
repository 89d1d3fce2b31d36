"""What sparing lowers. Every term is in Gy, and every dose in it is a share of the goals' own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from torchsfp.maps.linear import Linear
from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.compact import locate
from torchsfp.radiotherapy.case.fluence import fluence_layout
from torchsfp.radiotherapy.case.influence import Influence
from torchsfp.radiotherapy.case.margins import distances_to
from torchsfp.radiotherapy.goals.goal import ResolvedGoal
from torchsfp.radiotherapy.outcome.targets import Target, find_targets, union, without
from torchsfp.radiotherapy.planning import cold_spots
from torchsfp.radiotherapy.planning.cold_spots import FEW_EXEMPT
from torchsfp.radiotherapy.planning.dose_bounds import DoseBound
from torchsfp.radiotherapy.planning.factoring import exactly_lowest, is_small
from torchsfp.radiotherapy.planning.fluence_costs import Jumps, LongRows, jumps, long_rows
from torchsfp.radiotherapy.planning.lowering import Aim, inner_steps, lowest, roughly
from torchsfp.radiotherapy.planning.stacking import Preference
from torchsfp.radiotherapy.planning.stages import Stages

_ORGAN_SHARE = 0.5
# Beside a target the dose may be its own. It should fall towards this share of it, by e in 15 mm.
_FAR_SHARE, _FALL_OFF_MM = 0.53, 15.0
_FALL_OFF_COST, _UNEVENNESS_COST, _ROUGHNESS_COST = 110.0, 30.0, 0.24
_HOTTEST = 1.12
_LONG_ROWS_COST = 0.01
_EXEMPT_SLACK, _EXEMPT_COST = 0.04, 2.0
# Robust coverage needs dose around a target, in the organs there too, and uneven dose within it.
# At their full weight, the terms that oppose this would raise the dose everywhere else.
_SHAPING_IF_ROBUST, _ORGANS_IF_ROBUST = 0.1, 0.5
_SAMPLE = 5000
_METHOD, _METHOD_IF_TIGHT = roughly(0.0, 0.02, 40), roughly(0.0, 0.02, 12)
# While the multipliers build up, the sum can pause for a few iterations, far above its end.
_FEWEST_OUTER = 10
_MARGIN, _PRESSURE = 0.002, 30.0
_MOST_TANGENTS, _TANGENT_ERROR = 4, 0.1


@dataclass(frozen=True)
class Sparing:
    """`shares` weigh the voxels' doses into the mean doses."""

    shares: np.ndarray
    jumps: Jumps | None
    preferences: list[Preference]
    has_fall_off: bool
    notes: list[str]
    long_rows: LongRows | None
    has_floors: bool

    def lower(self, stages: Stages, held: Sequence[DoseBound]) -> DoseBound:
        """Returns a bound that keeps most of the gain."""
        stages.begin("sparing")
        means = stages.influence.gradient(self.shares, stages.x)
        floors = cold_spots.floors_of(stages, held) if self.has_floors else []
        kept = [cold_spots.on_coldest(stages, floor) for floor in floors]
        # With room to move, the solve itself finds out whether the floors can hold.
        if any(bound.is_tight for bound in held):
            kept = cold_spots.reached(stages, held, kept)
        if stages.influence.model is None:
            self._lower(stages, held, means, kept)
        else:
            means = self._lower_modelled(stages, held, means, kept)
        has_others = kept and any(stages.shortfalls(floors)) and not any(stages.shortfalls(kept))
        if has_others and (floors := cold_spots.reached(stages, held, floors)):
            self._lower(stages, held, means, floors)
        reached = float(means @ stages.x)
        room = 0.02 * max(reached, 0.1 * stages.scale)
        limit, no_voxels = reached + room, np.zeros(0, int)
        row, weight = Linear(means.unsqueeze(0)), len(stages.influence.voxels)
        return DoseBound("sparing", row, False, True, limit, 0, weight, voxels=no_voxels, room=room)

    def _lower_modelled(
        self, stages: Stages, held: Sequence[DoseBound], means: Tensor, floors: list[DoseBound]
    ) -> Tensor:
        """A model's mean would read every row in every step. Its tangent is one row, and is taken
        anew until it foretells the gain. Returns the last."""

        def mean(x: Tensor) -> float:
            return float(self.shares @ stages.influence.doses(x.numpy(force=True))[1])

        for attempt in range(_MOST_TANGENTS):
            start, before = stages.x, mean(stages.x)
            self._lower(stages, held, means, floors)
            floors = [] if any(stages.shortfalls(floors)) else floors
            foretold, after = before + float(means @ (stages.x - start)), mean(stages.x)
            if attempt and after > before:
                stages.x = start
                break
            if abs(after - foretold) <= _TANGENT_ERROR * max(abs(before - after), after):
                break
            means = stages.influence.gradient(self.shares, stages.x)
        return means

    def _lower(
        self, stages: Stages, held: Sequence[DoseBound], means: Tensor, floors: list[DoseBound]
    ) -> None:
        def cost(x: Tensor) -> Tensor:
            roughness = 0 if self.jumps is None else self.jumps(x)
            spikes = 0 if self.long_rows is None else _LONG_ROWS_COST * self.long_rows(x)
            return means.to(x) @ x + stages.scale * (_ROUGHNESS_COST * roughness + spikes)

        is_tight = any(bound.is_tight for bound in held)
        method = _METHOD_IF_TIGHT if is_tight else _METHOD
        if self.has_floors:
            # With room to move, a pause after a step for each beamlet is the end. Further steps
            # would only drift along the optimum's flat directions, as rounding leads them.
            enough = _FEWEST_OUTER if is_tight else math.ceil(len(stages.x) / inner_steps(held))
            method = replace(method, min_outer=min(_FEWEST_OUTER, max(method.min_outer, enough)))
        cools = self.has_fall_off and not is_tight
        aim = Aim(cost, method, _MARGIN * stages.scale, self.preferences, cools, _PRESSURE)
        found, every = None, [*held, *floors]
        if is_tight and is_small(stages, every, sum(len(p.voxels) for p in self.preferences)):
            found = exactly_lowest(stages, every, cost, stages.x, self.preferences)
            stages.stop_if_cut_short()
        if found is None and any(stages.shortfalls(floors)):
            found, every = lowest(stages, every, aim._replace(insists=False), stages.x), [*held]
            if found is None:
                stages.stop_if_cut_short()
        found = lowest(stages, every, aim, stages.x) if found is None else found
        stages.x = stages.x if found is None else found
        stages.stop_if_cut_short()


def sparing(
    case: Case,
    influence: Influence,
    goals: Sequence[ResolvedGoal],
    uniform: Tensor,
    as_formerly: bool = False,
) -> Sparing:
    """`uniform` is the open field that gives the targets their dose. Older runs' checkpoints
    resume only `as_formerly`: without floors, the cost of long rows or a least number of steps."""
    targets = find_targets(goals)
    scale, inside = targets[0].reference, union(target.voxels for target in targets)
    healthy = without(influence.voxels, inside)
    tissue = without(union(case.structures.values()), inside)
    notes, preferences = (
        [],
        _for_targets(influence, targets, goals) + _for_exempt(influence, goals, inside, scale),
    )
    if not (has_grid := case.grid_shape is not None and case.voxel_size_mm is not None):
        notes.append(
            "The case has no grid, so sparing could not shape the dose around the targets."
        )
    elif len(healthy):
        preferences.insert(0, _fall_off(case, healthy, targets))
    is_robust = any(goal.robust and not goal.upper for goal in goals)
    shaping, of_organs = (_SHAPING_IF_ROBUST, _ORGANS_IF_ROBUST) if is_robust else (1.0, 1.0)
    preferences = [replace(each, weights=shaping * each.weights) for each in preferences]
    organs = {
        g.voxels.tobytes(): g.voxels
        for g in goals
        if g.upper and 2 * len(g.voxels) < len(tissue) and len(without(g.voxels, inside))
    }
    shares = np.zeros(len(influence.voxels) + 1)
    shares[locate(influence.voxels, healthy)] = 1 / max(1, len(union([healthy, tissue])))
    for voxels in organs.values():
        rows = locate(influence.voxels, voxels)
        np.add.at(shares, rows, of_organs * _ORGAN_SHARE / len(organs) / len(voxels))
    layout = fluence_layout(case)
    if (roughness := jumps(layout, uniform)) is None:
        notes.append(
            "The beamlets lie on no known lattice, so sparing could not smooth the fluence."
        )
    spikes = None if as_formerly else long_rows(layout, uniform)
    return Sparing(shares[:-1], roughness, preferences, has_grid, notes, spikes, not as_formerly)


def _sample(voxels: np.ndarray, most: float) -> np.ndarray:
    """Spread evenly, by the golden ratio, since a fixed stride could line up with the grid."""
    return voxels[(np.arange(len(voxels)) * 0.6180339887) % 1 < most / max(1, len(voxels))]


def _fall_off(case: Case, healthy: np.ndarray, targets: list[Target]) -> Preference:
    assert case.grid_shape is not None and case.voxel_size_mm is not None
    voxels = _sample(healthy, _SAMPLE)
    far = _FAR_SHARE * targets[0].reference
    limits = np.full(len(voxels), far)
    for target in targets:
        mm = distances_to(
            target.voxels, voxels, case.grid_shape, case.voxel_size_mm, 5 * _FALL_OFF_MM
        )
        limits = np.maximum(limits, far + (target.reference - far) * np.exp(-mm / _FALL_OFF_MM))
    return Preference(voxels, True, limits, _FALL_OFF_COST / targets[0].reference / len(voxels))


def _for_targets(
    influence: Influence, targets: list[Target], goals: Sequence[ResolvedGoal]
) -> list[Preference]:
    """A ceiling and a floor for each target, unless a goal gives it one."""
    preferences, hotter = [], np.zeros(0, int)
    for target in targets:
        own = [g for g in goals if not g.upper and np.array_equal(g.voxels, target.voxels)]
        voxels = _sample(influence.reached(without(target.voxels, hotter)), _SAMPLE / 8)
        hotter = union([hotter, target.voxels])
        if not len(voxels):
            continue
        has_floor = any(map(_has_few_exempt, own))
        # Nothing else opposes a cold half, if a hot half can make up the mean.
        cost = _UNEVENNESS_COST * (1 if has_floor else 10)
        weight = cost / targets[0].reference / len(voxels) / len(targets)
        ceiling = max(_HOTTEST * target.reference, 1.05 * max(goal.dose for goal in own))
        if not any(_is_ceiling(goal, voxels, 1.1 * ceiling) for goal in goals):
            preferences.append(Preference(voxels, True, ceiling, weight))
        if not has_floor:
            preferences.append(Preference(voxels, False, target.reference, weight))
    return preferences


def _is_ceiling(goal: ResolvedGoal, voxels: np.ndarray, most: float) -> bool:
    is_tight = goal.upper and goal.dose <= most and _has_few_exempt(goal)
    return is_tight and not len(without(voxels, goal.voxels))


def _has_few_exempt(goal: ResolvedGoal) -> bool:
    return goal.kind == "rank" and goal.allowed <= FEW_EXEMPT * len(goal.voxels)


def _for_exempt(
    influence: Influence,
    goals: Sequence[ResolvedGoal],
    inside: np.ndarray,
    scale: float,
) -> list[Preference]:
    """The fall-off already keeps healthy tissue below a limit above the targets' doses."""

    def at_risk(goal: ResolvedGoal) -> np.ndarray:
        is_high = goal.upper and goal.dose > scale
        return np.intersect1d(goal.voxels, inside, assume_unique=True) if is_high else goal.voxels

    return [
        Preference(
            influence.reached(at_risk(goal)),
            goal.upper,
            goal.dose * (1 + _EXEMPT_SLACK if goal.upper else 1 - _EXEMPT_SLACK),
            _EXEMPT_COST / scale,
        )
        for goal in goals
        if goal.allowed and _has_few_exempt(goal)
    ]
