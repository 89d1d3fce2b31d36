"""The dose as it is drawn: a box of the grid, its colours and its isodose levels."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, to_hex

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.outcome.outcome import Outcome
from torchsfp.radiotherapy.outcome.targets import Target, find_targets
from torchsfp.radiotherapy.report.backdrop import backdrop

_MOST_VOXELS, _MOST_A_SIDE, _MARGIN_VOXELS = 2_000_000, 600, 2
_TOP_OF_SCALE = 1.15  # of the highest reference dose, so that a hot spot turns no target green
_ISODOSE_SHARES = (1.1, 0.9, 0.7, 0.5, 0.3)
_CLOSEST_LEVELS = 0.08

_BRIGHT = colormaps["turbo"](np.linspace(0.07, 0.9, 256))[:, :3]  # without its near-black ends
# Dimmed, so that the isodose lines stand out in the same hues. It fades to the black of no dose.
_WASH = ListedColormap(_BRIGHT * np.interp(range(256), [0, 40, 255], [0.2, 0.62, 0.8])[:, None])
_WASH_OVER_CT = ListedColormap(np.c_[_BRIGHT, np.interp(range(256), [5, 40, 255], [0, 0.35, 0.5])])
_LINES = 0.8 * _BRIGHT + 0.2


@dataclass(frozen=True)
class Plane:
    """The grid axes, 0 to 2 for z, y and x, through the picture and along its sides."""

    name: str
    normal: int
    vertical: int
    horizontal: int

    @property
    def upward(self) -> bool:
        """In DICOM's axes z points to the head and y to the back."""
        return self.vertical == 0


_PLANES = (Plane("Axial", 0, 1, 2), Plane("Coronal", 1, 0, 2), Plane("Sagittal", 2, 0, 1))


class DoseVolume:
    """The box that holds all dose and structures, thinned if it is very large.

    Attributes:
        windows: The grid indices that are kept along z, y and x.
        focus: The place in the box of a voxel amid the highest target, or else of the hottest.
        top: The dose at the red end of the scale.
        isodoses: Each line's colour by its dose, highest first.
        ct: The greys that lie under the dose, if the case has a CT.
    """

    def __init__(self, outcome: Outcome) -> None:
        case, targets = outcome.case, find_targets(outcome.criteria)
        assert case.grid_shape is not None
        self.grid_shape = case.grid_shape
        self.voxel_size = case.voxel_size_mm or (1.0, 1.0, 1.0)
        self.unit = "voxels" if case.voxel_size_mm is None else "mm"
        self.origin = case.origin_mm or (0.0, 0.0, 0.0)
        focus = _focus(outcome, targets, self.grid_shape)
        self.windows = _windows(outcome, focus, self.grid_shape)
        self.shape = tuple(map(len, self.windows))
        self.focus = [window.index(at) for window, at in zip(self.windows, focus, strict=True)]
        self.ct = backdrop(case, self.windows)
        self.wash = _WASH if self.ct is None else _WASH_OVER_CT
        doses = np.nan_to_num(outcome.voxel_doses, posinf=0)
        self.dose = self._filled(outcome.voxels, doses)

        hottest = float(doses.max(initial=0))
        highest = targets[0].reference if targets else hottest
        self.top = min(hottest, _TOP_OF_SCALE * highest) or 1.0
        levels = {target.reference for target in targets}
        for share in _ISODOSE_SHARES:
            level = float(f"{share * highest:.2g}")
            if all(abs(level - other) > _CLOSEST_LEVELS * highest for other in levels):
                levels.add(level)
        self.isodoses = {
            level: to_hex(_LINES[int(255 * min(level / self.top, 1))])
            for level in sorted(levels, reverse=True)
            if 0 < level <= hottest
        }

    @property
    def planes(self) -> list[Plane]:
        """Those that are more than a line."""
        shape = self.shape
        wide = [
            plane for plane in _PLANES if min(shape[plane.vertical], shape[plane.horizontal]) > 1
        ]
        return wide or [_PLANES[int(np.argmin(shape))]]

    def cut(self, box: np.ndarray, plane: Plane) -> np.ndarray:
        """The slice through the focus."""
        return box.take(self.focus[plane.normal], plane.normal)

    def cut_ct(self, plane: Plane) -> np.ndarray:
        """Through the middle of the focus, which may lie between two layers of greys."""
        assert self.ct is not None
        parts = self.ct.shape[plane.normal] // self.shape[plane.normal]
        middle = self.focus[plane.normal] * parts + np.array([parts - 1, parts]) // 2
        return self.ct.take(middle, plane.normal).mean(plane.normal)

    def position(self, axis: int, index: Any) -> Any:
        """Of an index of the grid, or of several."""
        return self.origin[axis] + index * self.voxel_size[axis]

    def mask(self, voxels: np.ndarray) -> np.ndarray:
        return self._filled(voxels, np.ones(len(voxels), bool))

    def _filled(self, voxels: np.ndarray, values: np.ndarray) -> np.ndarray:
        places, kept = [], np.ones(len(voxels), bool)
        for window, index in zip(
            self.windows, np.unravel_index(voxels, self.grid_shape), strict=True
        ):
            place, rest = np.divmod(index - window.start, window.step)
            places.append(place)
            kept &= rest == 0
        box = np.zeros(self.shape, values.dtype)
        box[tuple(place[kept] for place in places)] = values[kept]
        return box


def positions_note(case: Case) -> str:
    if case.origin_mm is None:
        return "Positions count from the centre of the grid's first voxel."
    return "Positions are the patient's: x to the left, y to the back and z to the head."


def _focus(outcome: Outcome, targets: list[Target], shape: tuple[int, ...]) -> list[int]:
    if targets:
        # The voxel nearest the centroid, which itself may lie in a gap.
        places = np.column_stack(np.unravel_index(targets[0].voxels, shape))
        return places[np.square(places - places.mean(0)).sum(1).argmin()].tolist()
    hottest = outcome.voxels[outcome.voxel_doses.argmax()] if len(outcome.voxels) else 0
    return [int(index) for index in np.unravel_index(hottest, shape)]


def _windows(outcome: Outcome, focus: list[int], shape: tuple[int, ...]) -> list[range]:
    low = high = np.array(focus)
    for voxels in filter(len, (outcome.voxels, *outcome.case.structures.values())):
        indices = np.unravel_index(voxels, shape)
        low = np.minimum(low, [index.min() for index in indices])
        high = np.maximum(high, [index.max() for index in indices])
    starts = np.maximum(low - _MARGIN_VOXELS, 0)
    stops = np.minimum(high + _MARGIN_VOXELS + 1, shape)
    steps = np.ceil((stops - starts) / _MOST_A_SIDE).astype(int)
    while math.prod(counts := np.ceil((stops - starts) / steps)) > _MOST_VOXELS:
        steps[counts.argmax()] += 1
    starts += (focus - starts) % steps
    return [range(*window) for window in zip(starts, stops, steps, strict=True)]
