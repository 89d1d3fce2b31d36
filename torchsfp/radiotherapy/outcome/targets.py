"""The targets of a plan, and the tissue outside them, as the goals imply them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from torchsfp.radiotherapy.goals.goal import ResolvedGoal
from torchsfp.radiotherapy.outcome.outcome import Outcome

_COVERING_PERCENT = 90
_ISODOSE_OF_A_MEAN = 0.95


@dataclass(frozen=True, eq=False)
class Target:
    """A region with a lower limit, and the `reference` dose in Gy that should cover it."""

    name: str
    voxels: np.ndarray
    reference: float


def find_targets(goals: Iterable[ResolvedGoal]) -> list[Target]:
    """Highest dose first. Regions with the same voxels are one target."""
    groups: dict[bytes, list[ResolvedGoal]] = {}
    for goal in goals:
        if not goal.upper and goal.dose > 0 and goal.allowed < len(goal.voxels):
            groups.setdefault(goal.voxels.tobytes(), []).append(goal)
    targets = [Target(g[0].region, g[0].voxels, _reference(g)) for g in groups.values()]
    return sorted(targets, key=lambda target: -target.reference)


def _reference(goals: list[ResolvedGoal]) -> float:
    covering = [goal.dose for goal in goals if (goal.volume_percent or 0) >= _COVERING_PERCENT]
    # Half of a target lies below its mean or median, so that isodose is not meant to enclose it.
    return max(covering, default=_ISODOSE_OF_A_MEAN * max(goal.dose for goal in goals))


def outside_targets(outcome: Outcome, targets: list[Target]) -> np.ndarray:
    """The voxels in a structure or in a beamlet's reach, and in no target."""
    known = union([outcome.voxels, *outcome.case.structures.values()])
    return without(known, union(target.voxels for target in targets))


def union(parts: Iterable[np.ndarray]) -> np.ndarray:
    # A stable sort merges the sorted runs, many times faster than np.unique.
    voxels = np.sort(np.concatenate([np.zeros(0, np.int64), *parts]), kind="stable")
    return voxels[np.diff(voxels, prepend=-1) > 0]


def without(voxels: np.ndarray, others: np.ndarray) -> np.ndarray:
    return voxels[~np.isin(voxels, others, assume_unique=True)]
