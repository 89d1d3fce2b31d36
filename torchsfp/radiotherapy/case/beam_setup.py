"""Where a prepared case's beams lie in the treatment room."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class BeamSetup:
    """What an RT plan must state, and a matrix does not tell.

    Attributes:
        isocentre_mm: Along (z, y, x), in DICOM's patient coordinates.
        source_distance_mm: From the source to the isocentre.
        sign: Times a beamlet's position, it gives the collimator's X and Y of IEC 61217.
        beam, energies: For each column that was computed, its beam, and its MV or MeV.
    """

    is_protons: bool
    isocentre_mm: tuple[float, ...]
    source_distance_mm: float
    sign: int
    beam: np.ndarray = field(repr=False)
    energies: np.ndarray = field(repr=False)

    def energies_of(self, beam: int | str) -> np.ndarray:
        return self.energies[self.beam == beam]
