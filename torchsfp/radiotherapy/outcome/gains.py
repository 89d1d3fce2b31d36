"""What sparing gained, and what it cost: the same measures of the plan before and after."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torchsfp.radiotherapy.outcome.outcome import Outcome
from torchsfp.radiotherapy.outcome.quality import assess, named_regions
from torchsfp.radiotherapy.outcome.targets import find_targets, outside_targets, union, without


@dataclass(frozen=True)
class Gain:
    """`measure` says what kind of figure this is, for programs, and `text` which, for people."""

    measure: str
    region: str | None
    text: str
    unit: str
    before: float
    after: float


def sparing_gains(outcome: Outcome) -> list[Gain]:
    """Empty unless the plan was spared."""
    if outcome.before_sparing is None:
        return []
    return list(_gains(outcome.before_sparing, outcome))


def _gains(before: Outcome, after: Outcome) -> Iterator[Gain]:
    def doses(voxels: np.ndarray) -> list[np.ndarray]:
        return [before.dose_in(voxels), after.dose_in(voxels)]

    targets, cc = find_targets(after.criteria), after.case.voxel_volume_cc
    if len(outside := outside_targets(after, targets)):
        both = doses(outside)
        text = "Mean dose outside the targets" if targets else "Mean dose"
        yield Gain("mean_outside", None, text, "Gy", *(float(d.mean()) for d in both))
        if targets:
            lowest = targets[-1].reference
            volumes = (int((d >= lowest).sum()) * (cc or 1) for d in both)
            text = f"Volume outside the targets at {lowest:g} Gy"
            yield Gain("volume_outside", None, text, "cc" if cc else "voxels", *volumes)

    inside = union(target.voxels for target in targets)
    spellings = {v.tobytes(): (name, v) for name, v in named_regions(after).items()}
    for name, voxels in spellings.values():
        if len(without(voxels, inside)):
            means = (float(d.mean()) for d in doses(voxels))
            yield Gain("mean", name, f"Mean dose in {name}", "Gy", *means)
    for target in targets:
        minima = (float(d.min()) for d in doses(target.voxels))
        yield Gain("min", target.name, f"Coldest voxel in {target.name}", "Gy", *minima)
    maxima = (float(plan.voxel_doses.max(initial=0)) for plan in (before, after))
    yield Gain("max", None, "Hottest voxel", "Gy", *maxima)
    first, last = assess(before).modulation, assess(after).modulation
    if first is not None and last is not None:
        yield Gain("modulation", None, "Modulation", "", first, last)
