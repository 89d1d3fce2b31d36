"""The CT that a case was made from, and the structures on its grid."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from torchsfp.radiotherapy.case.beam_setup import BeamSetup
from torchsfp.radiotherapy.case.grid import Grid

AIR_HU = -1000
TISSUE_HU = -400  # fat is above it, and lung below
_NOTABLE_CHANGE = 0.1


@dataclass(frozen=True, eq=False)
class Anatomy:
    """Positions are DICOM's patient coordinates: x to the left, y to the back, z to the head.

    Attributes:
        hounsfield: The CT, on `grid`.
        runs: For each structure, the start and stop of each stretch of its voxels in C order.
            On a CT's grid these take a hundredth of the memory of indices.
        source: What ties a dose to the DICOM study, by DICOM keyword; empty if there is none.
        setup: How the beams lie to it, if `prepare_case` made them.
    """

    grid: Grid
    hounsfield: np.ndarray = field(repr=False)
    runs: Mapping[str, np.ndarray] = field(repr=False)
    source: Mapping[str, str] = field(default_factory=dict, repr=False)
    setup: BeamSetup | None = field(default=None, repr=False)

    def voxels(self, name: str) -> np.ndarray:
        """A structure's indices in `grid`, ascending."""
        starts, stops = self.runs[name].T
        lengths = stops - starts
        return np.repeat(stops - lengths.cumsum(), lengths) + np.arange(lengths.sum())

    def volume_cc(self, name: str) -> float:
        return float(np.diff(self.runs[name]).sum() * np.prod(self.grid.voxel_size_mm) / 1000)

    def structures_on(self, grid: Grid) -> tuple[dict[str, np.ndarray], list[str]]:
        """Each structure's voxels in another grid, and a note on those whose volume changes."""
        nearest = np.ix_(*(self.grid.nearest(k, axis) for k, axis in enumerate(grid.axes)))
        centres = np.ravel_multi_index(nearest, self.grid.shape, mode="clip")
        for index, count in zip(nearest, self.grid.shape, strict=True):
            centres = np.where((index >= 0) & (index < count), centres, -1)
        structures, changes = {}, []
        for name, runs in self.runs.items():
            voxels = np.flatnonzero(np.searchsorted(runs.ravel(), centres.ravel(), "right") % 2)
            structures[name] = voxels if len(voxels) else self._fullest_voxel(name, grid)
            before = self.volume_cc(name)
            after = len(structures[name]) * np.prod(grid.voxel_size_mm) / 1000
            if abs(after - before) > _NOTABLE_CHANGE * before:
                changes.append(f"{name} ({before:.3g} to {after:.3g} cc)")
        note = f"The dose grid changes the volume of these by over 10%: {', '.join(changes)}."
        return structures, [note] if changes else []

    def _fullest_voxel(self, name: str, grid: Grid) -> np.ndarray:
        """A lens must not vanish because it lies between the centres of a coarse grid."""
        indices = np.unravel_index(self.voxels(name), self.grid.shape)
        places = np.array([grid.nearest(k, self.grid.axes[k][indices[k]]) for k in range(3)])
        places = places[:, ((places >= 0) & (places < np.c_[list(grid.shape)])).all(0)]
        held, counts = np.unique(np.ravel_multi_index(places, grid.shape), return_counts=True)
        return held[np.argsort(-counts, kind="stable")[:1]]


def runs_of(mask: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(mask.ravel() != 0, prepend=False, append=False)).reshape(-1, 2)
