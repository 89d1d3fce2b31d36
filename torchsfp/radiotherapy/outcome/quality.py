"""What a physicist checks beyond the goals. docs/report.md gives the definitions."""

import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from torchsfp.radiotherapy.outcome.modulation import modulation
from torchsfp.radiotherapy.outcome.outcome import Outcome
from torchsfp.radiotherapy.outcome.spots import Spot, find_spots
from torchsfp.radiotherapy.outcome.targets import (
    Target,
    find_targets,
    outside_targets,
    union,
    without,
)

_HIGH_DOSE = 0.8  # of the maximum: the region that stands in for a target where there is none


@dataclass(frozen=True)
class RegionDoses:
    """The doses are None for an empty structure."""

    name: str
    voxels: int
    volume_cc: float | None
    min_gy: float | None
    mean_gy: float | None
    max_gy: float | None


@dataclass(frozen=True)
class TargetIndices:
    """An index is None where its denominator is zero."""

    name: str
    reference_gy: float
    coverage_percent: float
    d98_gy: float
    d50_gy: float
    d2_gy: float
    conformity: float | None
    """Paddick's: TV_PIV² / (TV · PIV)."""
    homogeneity: float | None
    """ICRU Report 83's: (D2% − D98%) / D50%."""
    gradient: float | None
    """Paddick and Lippitz's: the volume at half the reference dose, over PIV."""


@dataclass(frozen=True)
class Quality:
    structures: tuple[RegionDoses, ...]
    targets: tuple[TargetIndices, ...]
    modulation: float | None
    warnings: tuple[Spot, ...]


# The text, the summary and the page all ask.
_ASSESSED: WeakKeyDictionary[Outcome, Quality] = WeakKeyDictionary()


def assess(outcome: Outcome) -> Quality:
    if outcome not in _ASSESSED:
        targets = find_targets(outcome.criteria)
        _ASSESSED[outcome] = Quality(
            tuple(_region_doses(outcome, *region) for region in _regions(outcome).items()),
            tuple(_indices(outcome, target, targets) for target in targets),
            _modulation(outcome, targets),
            find_spots(outcome, targets, outside_targets(outcome, targets)),
        )
    return _ASSESSED[outcome]


def _modulation(outcome: Outcome, targets: list[Target]) -> float | None:
    if targets:
        return modulation(outcome, targets[0].voxels)
    doses = outcome.voxel_doses
    return modulation(outcome, outcome.voxels[doses > _HIGH_DOSE * doses.max(initial=0)])


def named_regions(outcome: Outcome) -> dict[str, np.ndarray]:
    """The regions of the goals and objectives, by each spelling that they use."""
    named = {criterion.region: criterion.voxels for criterion in outcome.criteria}
    return named | {cost.region: cost.voxels for cost in outcome.costs}


def _regions(outcome: Outcome) -> dict[str, np.ndarray]:
    """Every structure, then the other regions that the goals build from them."""
    regions = dict(outcome.case.structures)
    for name, voxels in named_regions(outcome).items():
        if not any(np.array_equal(voxels, known) for known in regions.values()):
            regions[name] = voxels
    return regions


def _region_doses(outcome: Outcome, name: str, voxels: np.ndarray) -> RegionDoses:
    doses, cc = outcome.dose_in(voxels), outcome.case.voxel_volume_cc
    low, mean, high = (float(f(doses)) if len(doses) else None for f in (np.min, np.mean, np.max))
    return RegionDoses(name, len(voxels), None if cc is None else cc * len(voxels), low, mean, high)


def _indices(outcome: Outcome, target: Target, targets: list[Target]) -> TargetIndices:
    reference = target.reference
    # An isodose rightly encloses the higher targets too, and a boost is no inhomogeneity.
    enclosed = union(other.voxels for other in targets if other.reference >= reference)
    own = without(target.voxels, union(o.voxels for o in targets if o.reference > reference))
    hottest = np.sort(outcome.dose_in(own if len(own) else target.voxels))[::-1]
    d98, d50, d2 = (float(hottest[math.ceil(len(hottest) * v / 100) - 1]) for v in (98, 50, 2))
    covered = int((outcome.dose_in(enclosed) >= reference).sum())
    isodose, half = (int((outcome.voxel_doses >= d).sum()) for d in (reference, reference / 2))
    return TargetIndices(
        target.name,
        reference,
        float(100 * (outcome.dose_in(target.voxels) >= reference).mean()),
        d98,
        d50,
        d2,
        conformity=covered**2 / (len(enclosed) * isodose) if isodose else None,
        homogeneity=(d2 - d98) / d50 if d50 else None,
        gradient=half / isodose if isodose else None,
    )
