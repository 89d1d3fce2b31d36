"""Many bounds as few constraints, whose cost in each step does not grow with their number."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg.sharded import Sharded
from torchsfp.maps.linear import Linear
from torchsfp.problem.statement import Constraint
from torchsfp.radiotherapy.case.influence import Influence
from torchsfp.radiotherapy.planning.dose_bounds import DoseBound
from torchsfp.radiotherapy.planning.methods import by_voxel, side_by_side
from torchsfp.sets.boxes import Box
from torchsfp.sets.penalized import Penalized


@dataclass(frozen=True)
class Preference:
    """Each Gy² by which one of `voxels` lies beyond its `limits` costs half of its `weights`."""

    voxels: np.ndarray
    upper: bool
    limits: np.ndarray | float
    weights: np.ndarray | float


class Stack:
    """All voxels are rows of one map, and all means of another."""

    def __init__(
        self,
        influence: Influence,
        bounds: Sequence[DoseBound],
        margin: float,
        preferences: Sequence[Preference],
    ) -> None:
        of_voxels = [bound for bound in bounds if bound.by_voxel]
        means = [b for b in bounds if not b.by_voxel and isinstance(b.map, Linear)]
        self.groups = [[bound] for bound in bounds if not (bound.by_voxel or bound in means)]
        self.constraints = [by_voxel(bound, margin) for (bound,) in self.groups]
        if means:
            rows = torch.cat([bound.map.matrix.dense() for bound in means])  # type: ignore[union-attr, operator]
            box = side_by_side(means, margin).to(influence.device)
            self.groups.append(means)
            self.constraints.append(Constraint(box, rows))
        if of_voxels or preferences:
            self.groups.append(of_voxels)
            self.constraints += _on_voxels(influence, of_voxels, margin, preferences)
        elif isinstance(influence.matrix, Sharded):
            # Only its maps tell a solve that ranks must share the clock, and that one writes.
            first = influence.doses_at(influence.voxels[:1])
            self.constraints.append(Constraint(Box(-math.inf), first))

    def rows(self, vectors: Sequence[Tensor]) -> Iterator[tuple[DoseBound, Tensor]]:
        """From a vector for each constraint, a view of each bound's own entries."""
        for group, vector in zip(self.groups, vectors, strict=False):
            counts = [bound.size for bound in group]
            yield from zip(group, vector[: sum(counts)].split(counts), strict=True)


def _on_voxels(
    influence: Influence,
    bounds: Sequence[DoseBound],
    margin: float,
    preferences: Sequence[Preference],
) -> list[Constraint]:
    bounded = [influence.places(bound.voxels, bound.scenarios) for bound in bounds]
    voxels, places = _with_places(np.concatenate([np.zeros(0, int), *bounded]), preferences)
    doses = influence.doses_at(voxels)
    sets = [side_by_side(bounds, margin, len(voxels) - sum(map(len, bounded)))]
    if preferences:
        limits, weights = np.tile([[-math.inf], [math.inf]], len(voxels)), np.ones(len(voxels))
        for wish, rows in zip(preferences, places, strict=True):
            limits[int(wish.upper), rows], weights[rows] = wish.limits, wish.weights
        sets.append(Penalized(Box(*limits), torch.from_numpy(weights)))
    return [Constraint(region.to(influence.device), doses) for region in sets]


def _with_places(
    voxels: np.ndarray, preferences: Sequence[Preference]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """A row for each voxel of each preference: one that is there and still free, or a new one."""
    places, is_free = [], np.ones(len(voxels), bool)
    for wish in preferences:
        free = np.flatnonzero(is_free)
        free = free[np.argsort(voxels[free], kind="stable")]
        found = np.searchsorted(voxels[free], wish.voxels)
        is_new = np.append(voxels[free], -1)[found] != wish.voxels
        rows = np.append(free, 0)[found]
        rows[is_new] = len(voxels) + np.arange(is_new.sum())
        voxels, is_free = np.append(voxels, wish.voxels[is_new]), np.append(is_free, is_new[is_new])
        is_free[rows] = False
        places.append(rows)
    return voxels, places
