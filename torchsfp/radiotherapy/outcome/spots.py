"""Cold and hot spots that the goals let through."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from torchsfp.radiotherapy.case.margins import distances_to
from torchsfp.radiotherapy.outcome.outcome import Outcome
from torchsfp.radiotherapy.outcome.targets import Target, union

# Shares of a reference dose: the target's own for a cold spot, and the highest for a hot one.
_COLD, _HOT_INSIDE, _HOT_OUTSIDE, _HOT_FAR = 0.9, 1.2, 1.15, 0.9
_FAR_MM = 20

Kind = Literal["cold", "hot"]


@dataclass(frozen=True)
class Spot:
    """The voxels of one place that lie beyond a threshold. `dose_gy` and `row` are the worst's."""

    kind: Kind
    dose_gy: float
    row: int
    threshold_gy: float
    voxels: int
    volume_cc: float | None
    message: str


def find_spots(outcome: Outcome, targets: list[Target], outside: np.ndarray) -> tuple[Spot, ...]:
    if not targets:
        return ()
    spots = []
    for kind, place, voxels, share, reference in _places(outcome, targets, outside):
        doses, threshold = outcome.dose_in(voxels), share * reference
        excess = doses - threshold if kind == "hot" else threshold - doses
        if not (count := int((excess > 0).sum())):
            continue
        row, dose = int(voxels[excess.argmax()]), float(doses[excess.argmax()])
        if _fails_a_goal(outcome, kind, row, dose):
            continue
        cc = outcome.case.voxel_volume_cc
        volume = None if cc is None else count * cc
        size = f"{count:,} voxel{'s' * (count > 1)}" + (f" ({volume:,.2f} cc)" if volume else "")
        side, way = ("above", "up") if kind == "hot" else ("below", "down")
        message = (
            f"{kind.capitalize()} spot {place}: {way} to {dose:.1f} Gy, "
            f"with {size} {side} {share:.0%} of {reference:g} Gy."
        )
        spots.append(Spot(kind, dose, row, threshold, count, volume, message))
    return tuple(spots)


def _places(
    outcome: Outcome, targets: list[Target], outside: np.ndarray
) -> Iterator[tuple[Kind, str, np.ndarray, float, float]]:
    for target in targets:
        yield "cold", f"in {target.name}", target.voxels, _COLD, target.reference
    # A lower target borders on the higher ones, so its own dose says nothing of what is too hot.
    inside, highest = union(target.voxels for target in targets), targets[0].reference
    them = "the target" if len(targets) == 1 else "the targets"
    yield "hot", f"in {them}", inside, _HOT_INSIDE, highest
    yield "hot", f"outside {them}", outside, _HOT_OUTSIDE, highest
    far = _far_from(inside, outside[outcome.dose_in(outside) > _HOT_FAR * highest], outcome)
    yield "hot", f"over {_FAR_MM} mm from {them}", far, _HOT_FAR, highest


def _far_from(inside: np.ndarray, voxels: np.ndarray, outcome: Outcome) -> np.ndarray:
    shape, size = outcome.case.grid_shape, outcome.case.voxel_size_mm
    if shape is None or size is None or not len(voxels):
        return voxels[:0]
    distances = distances_to(inside, voxels, shape, size, _FAR_MM * (1 + 1e-9))
    return voxels[np.isinf(distances)]


def _fails_a_goal(outcome: Outcome, kind: Kind, row: int, dose: float) -> bool:
    """Whether the voxel counts against a missed goal, whose verdict is then the warning."""
    return any(
        not verdict.met
        and goal.kind == "rank"
        and goal.upper == (kind == "hot")
        and (dose >= goal.dose if goal.upper else dose <= goal.dose)
        and row in goal.voxels
        for goal, verdict in zip(outcome.criteria, outcome.goals, strict=True)
    )
