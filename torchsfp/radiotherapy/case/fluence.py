"""Beamlet weights as one image for each beam."""

from dataclasses import dataclass

import numpy as np

from torchsfp.radiotherapy.case.case import Case

_SAME_PLACE_MM = 0.01
_MOST_CELLS_A_SIDE = 2000


@dataclass(frozen=True, eq=False)
class FluenceLayout:
    """Beamlets as cells of a stack of images, of `shape` (beams, rows, columns).

    Columns run along a beamlet's first coordinate and rows along its second. Spots that differ
    only in energy share a cell.
    """

    beams: list[int | str]
    shape: tuple[int, int, int]
    cells: np.ndarray
    """For each beamlet, its cell's position in the flattened stack."""
    origins_mm: np.ndarray
    """For each beam, the two coordinates of the first cell's centre."""
    spacings_mm: np.ndarray

    @property
    def mask(self) -> np.ndarray:
        """Which cells have a beamlet."""
        return self.images(np.ones(len(self.cells))) > 0

    def images(self, weights: np.ndarray) -> np.ndarray:
        return np.bincount(self.cells, weights, int(np.prod(self.shape))).reshape(self.shape)


def fluence_layout(case: Case) -> FluenceLayout | None:
    """None unless the case has beamlet positions and each beam's lie on a rectangular lattice."""
    if case.beamlet_position_mm is None:
        return None
    beams = case.beams or [0]
    places = np.zeros((case.shape[1], 3), np.int64)  # beam, first and second coordinate
    origins, spacings = np.zeros((2, len(beams), 2))
    for k, beam in enumerate(beams):
        columns = np.arange(case.shape[1]) if case.beam is None else case.beam_columns([beam])
        positions = case.beamlet_position_mm[columns]
        origins[k], spacings[k] = positions.min(0), [_spacing(axis) for axis in positions.T]
        steps = (positions - origins[k]) / spacings[k]
        if abs(steps - steps.round()).max() > 0.1 or steps.max() > _MOST_CELLS_A_SIDE:
            return None
        places[columns, 0], places[columns, 1:] = k, steps.round()
    beam_of, column_of, row_of = places.T
    shape = (len(beams), int(row_of.max()) + 1, int(column_of.max()) + 1)
    cells = np.ravel_multi_index((beam_of, row_of, column_of), shape)
    return FluenceLayout(beams, shape, cells, origins, spacings)


def _spacing(coordinates: np.ndarray) -> float:
    gaps = np.diff(np.sort(coordinates))
    gaps = gaps[gaps > _SAME_PLACE_MM]
    return float(gaps.min()) if len(gaps) else 1.0
