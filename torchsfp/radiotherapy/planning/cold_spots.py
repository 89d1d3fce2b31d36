"""A floor under the few cold voxels that a goal such as D99% exempts.

At the skin and beside air dose comes so dear that any price on those voxels is outbid, and a
higher one only raises spikes. So the floor is a bound, wherever it can hold with the others.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from torchsfp.radiotherapy.planning.dose_bounds import DoseBound
from torchsfp.radiotherapy.planning.meeting import MARGINS
from torchsfp.radiotherapy.planning.stages import Stages

FEW_EXEMPT = 0.1
_COLDEST = 0.09
_MOST_ITERATIONS = 15  # a floor that conflicts would take ten times as many to stall
_WATCHED_PER_EXEMPT, _FEWEST_WATCHED = 3, 100


def floors_of(stages: Stages, held: Sequence[DoseBound]) -> list[DoseBound]:
    """One for each nominal goal among `held` that exempts a few cold voxels."""
    goals = {goal.text for goal in stages.goals if not goal.upper and goal.scenarios == 1}
    return [
        replace(b, text=f"{b.text}, coldest voxel", allowed=0, limit=(1 - _COLDEST) * b.limit)
        for b in held
        if b.text in goals and 0 < b.allowed <= FEW_EXEMPT * len(b.voxels)
    ]


def on_coldest(stages: Stages, floor: DoseBound) -> DoseBound:
    """Only the voxels that are coldest now, which saves reading the target's rows twice."""
    doses = floor.map(stages.x).numpy(force=True)
    cold = np.count_nonzero(doses < floor.limit / (1 - _COLDEST))
    voxels = np.sort(
        floor.voxels[np.argsort(doses)[: _WATCHED_PER_EXEMPT * cold + _FEWEST_WATCHED]]
    )
    return replace(floor, voxels=voxels, map=stages.influence.doses_at(voxels))


def reached(stages: Stages, held: Sequence[DoseBound], floors: list[DoseBound]) -> list[DoseBound]:
    """Those of `floors` that `stages.x` could be brought to meet with `held`, each in turn."""
    margin = stages.scale * MARGINS[2 if any(bound.is_tight for bound in held) else 1]
    kept = [floor for floor in floors if not any(stages.shortfalls([floor]))]
    for floor in (floor for floor in floors if floor not in kept):
        pursuit = partial(stages.pursue, [*held, *kept, floor], margin, max_iter=_MOST_ITERATIONS)
        kept += [floor] * stages.attempt(pursuit)
    return kept
