"""What sparing lowers. Every term is in Gy, and every dose in it is a share of the goals' own."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchsfp.maps.linear import Linear
from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.fluence import fluence_layout
from torchsfp.radiotherapy.case.influence import Influence
from torchsfp.radiotherapy.case.margins import distances_to
from torchsfp.radiotherapy.goals.goal import ResolvedGoal
from torchsfp.radiotherapy.outcome.targets import Target, find_targets, union, without
from torchsfp.radiotherapy.planning.dose_bounds import DoseBound
from torchsfp.radiotherapy.planning.factoring import exactly_lowest, is_small
from torchsfp.radiotherapy.planning.lowering import Aim, lowest, roughly
from torchsfp.radiotherapy.planning.stacking import Preference
from torchsfp.radiotherapy.planning.stages import Stages

_ORGAN_SHARE = 0.5
# Beside a target the dose may be its own. It should fall towards this share of it, by e in 15 mm.
_FAR_SHARE, _FALL_OFF_MM = 0.53, 15.0
_FALL_OFF_COST, _UNEVENNESS_COST, _ROUGHNESS_COST = 110.0, 30.0, 0.24
_HOTTEST = 1.12
_EXEMPT_SHARE, _EXEMPT_SLACK, _EXEMPT_COST = 0.1, 0.04, 2.0
_SAMPLE = 5000
_METHOD, _METHOD_IF_TIGHT = roughly(0.0, 0.02, 40), roughly(0.0, 0.02, 12)
_MARGIN, _PRESSURE = 0.002, 30.0


@dataclass(frozen=True)
class Sparing:
    """`means` is the row that gives the weighted mean doses, and `jumps` the fluence's steps."""

    means: Tensor
    jumps: Linear | None
    preferences: list[Preference]
    has_fall_off: bool
    notes: list[str]

    def lower(self, stages: Stages, held: Sequence[DoseBound]) -> DoseBound:
        """Returns a bound that keeps most of the gain."""

        def cost(x: Tensor) -> Tensor:
            roughness = 0 if self.jumps is None else self.jumps(x).square().mean()
            return self.means.to(x) @ x + _ROUGHNESS_COST * stages.scale * roughness

        is_tight = any(bound.is_tight for bound in held)
        method = _METHOD_IF_TIGHT if is_tight else _METHOD
        cools = self.has_fall_off and not is_tight
        aim = Aim(cost, method, _MARGIN * stages.scale, self.preferences, cools, _PRESSURE)
        found = None
        if is_tight and is_small(stages, held, sum(len(p.voxels) for p in self.preferences)):
            found = exactly_lowest(stages, held, cost, stages.x, self.preferences)
            stages.stop_if_cut_short()
        found = lowest(stages, held, aim, stages.x) if found is None else found
        stages.x = stages.x if found is None else found
        stages.stop_if_cut_short()
        reached = float(self.means @ stages.x)
        room = 0.02 * max(reached, 0.1 * stages.scale)
        limit, no_voxels = reached + room, np.zeros(0, int)
        means, weight = Linear(self.means.unsqueeze(0)), len(stages.influence.voxels)
        return DoseBound(
            "sparing", means, False, True, limit, 0, weight, voxels=no_voxels, room=room
        )


def sparing(
    case: Case, influence: Influence, goals: Sequence[ResolvedGoal], uniform: Tensor
) -> Sparing:
    """`uniform` is the open field that gives the targets their dose."""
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
    organs = {
        g.voxels.tobytes(): g.voxels
        for g in goals
        if g.upper and 2 * len(g.voxels) < len(tissue) and len(without(g.voxels, inside))
    }
    shares = np.zeros(len(influence.voxels) + 1)
    shares[influence.locate(healthy)] = 1 / max(1, len(union([healthy, tissue])))
    for voxels in organs.values():
        np.add.at(shares, influence.locate(voxels), _ORGAN_SHARE / len(organs) / len(voxels))
    means = influence.matrix.adjoint(torch.from_numpy(shares).to(influence.device))
    jumps = _jumps(case, uniform)
    if jumps is None:
        notes.append(
            "The beamlets lie on no known lattice, so sparing could not smooth the fluence."
        )
    return Sparing(means, jumps, preferences, has_grid, notes)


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
    return goal.kind == "rank" and goal.allowed <= _EXEMPT_SHARE * len(goal.voxels)


def _for_exempt(
    influence: Influence, goals: Sequence[ResolvedGoal], inside: np.ndarray, scale: float
) -> list[Preference]:
    """The fall-off already keeps healthy tissue below a limit above the targets' doses."""

    def at_risk(goal: ResolvedGoal) -> np.ndarray:
        is_high = goal.upper and goal.dose > scale
        return np.intersect1d(goal.voxels, inside, assume_unique=True) if is_high else goal.voxels

    return [
        Preference(
            influence.reached(at_risk(goal)),
            goal.upper,
            goal.dose * (1 + _EXEMPT_SLACK * (1 if goal.upper else -1)),
            _EXEMPT_COST / scale,
        )
        for goal in goals
        if goal.allowed and _has_few_exempt(goal)
    ]


def _jumps(case: Case, uniform: Tensor) -> Linear | None:
    """The differences between neighbouring cells of the fluence, over those of the open field."""
    if (layout := fluence_layout(case)) is None:
        return None
    used, cell_of = np.unique(layout.cells, return_inverse=True)
    number = np.full(layout.shape, -1)
    number.flat[used] = np.arange(len(used))
    sides = [(number[:, 1:], number[:, :-1]), (number[:, :, 1:], number[:, :, :-1])]
    pairs = np.concatenate([np.stack([a, b])[:, (a >= 0) & (b >= 0)] for a, b in sides], 1)
    if not pairs.size or not uniform.any():
        return None
    cells = scipy.sparse.csr_array((np.ones(len(cell_of)), (cell_of, np.arange(len(cell_of)))))
    return Linear((cells[pairs[0]] - cells[pairs[1]]) * (len(used) / float(uniform.sum()))).to(
        uniform.device
    )
