"""One look for each region, in all figures."""

from dataclasses import dataclass

import numpy as np

from torchsfp.radiotherapy.case.regions import fold
from torchsfp.radiotherapy.outcome.outcome import Outcome
from torchsfp.radiotherapy.outcome.quality import named_regions

GREY = "#8a949e"
DASHES = ("-", "--", ":", "-.")
_COLORS = (
    "#d55e00",
    "#0072b2",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
    "#6f4bb8",
    "#8c564b",
    "#37474f",
    "#9a9a00",
    "#d81b8c",
    "#00a5b5",
)


@dataclass(frozen=True, eq=False)
class Region:
    name: str
    voxels: np.ndarray
    color: str
    dashes: str


def shown_regions(outcome: Outcome) -> dict[str, Region]:
    """The regions of the goals and objectives, by each spelling that they use."""
    regions: dict[str, Region] = {}
    for name, voxels in named_regions(outcome).items():
        known = distinct(regions)
        same = (r for r in known if fold(r.name) == fold(name) and np.array_equal(r.voxels, voxels))
        cycle, color = divmod(len(known), len(_COLORS))
        regions[name] = next(
            same, Region(name, voxels, _COLORS[color], DASHES[cycle % len(DASHES)])
        )
    return regions


def distinct(regions: dict[str, Region]) -> list[Region]:
    return list(dict.fromkeys(regions.values()))


def other_structures(outcome: Outcome) -> dict[str, np.ndarray]:
    """Those with voxels that are not among `shown_regions`."""
    named = named_regions(outcome).values()
    return {
        name: voxels
        for name, voxels in outcome.case.structures.items()
        if len(voxels) and not any(np.array_equal(voxels, other) for other in named)
    }
