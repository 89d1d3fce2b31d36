"""Which goals give way first, when they cannot all hold."""

import itertools
from collections.abc import Sequence

from torchsfp.radiotherapy.goals.goal import ResolvedGoal
from torchsfp.radiotherapy.outcome.targets import find_targets, union, without
from torchsfp.radiotherapy.planning.dose_bounds import DoseBound

COMPROMISES = ("clinic", "shared")
CLINIC_NOTE = (
    "The goals conflict and have no priorities, so they were taken in the clinic's order: "
    "near-maximum limits on organs, then target coverage, then the rest."
)
# A limit is near the maximum if it exempts no more than D2% does, or than D2cc.
_NEAR_MAXIMUM_SHARE, _NEAR_MAXIMUM_CC = 0.02, 2.0


def clinic_priorities(goals: Sequence[ResolvedGoal], voxel_cc: float | None) -> list[int]:
    """A region that lies mostly in the targets is no organ."""
    inside = union(target.voxels for target in find_targets(goals))

    def priority(goal: ResolvedGoal) -> int:
        count = len(goal.voxels)
        is_organ = 2 * len(without(goal.voxels, inside)) > count
        if not goal.upper:
            return 2
        few = _NEAR_MAXIMUM_SHARE * count
        few = few if voxel_cc is None else max(few, min(_NEAR_MAXIMUM_CC / voxel_cc, count / 10))
        return 1 if is_organ and goal.kind == "rank" and goal.allowed <= few else 3

    return list(map(priority, goals))


def in_levels(bounds: Sequence[DoseBound]) -> list[list[DoseBound]]:
    """By priority. Every variation comes before any limit that has one."""
    passes = [b.fallback or b for b in bounds], [b for b in bounds if b.fallback is not None]
    ordered = (sorted(chosen, key=lambda bound: bound.priority) for chosen in passes)
    return [
        list(level)
        for chosen in ordered
        for _, level in itertools.groupby(chosen, lambda bound: bound.priority)
    ]
