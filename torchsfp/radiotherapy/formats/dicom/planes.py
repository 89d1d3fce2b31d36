"""Which of a structure's contours lie in one plane, and which heights each plane stands for."""

from itertools import compress

import numpy as np

# Rounding and a slight tilt move a contour by less than this, in mm and in slices.
_SAME_PLANE_MM, _SAME_PLANE_SLICES = 0.6, 0.4
_NEXT_SLICE, _SECOND_SLICE = 1.5, 2.5  # the widest steps, in slices, that count as these
_WIDEST_STEP_MM, _FEWEST_STEPS = 10, 3
_TIE_SLICES = 0.03  # a height midway between two planes belongs to the upper one


class Stack:
    """A structure's planes. Places are counted in slices, which evens out an uneven scan.

    A plane stands for its slice, or for its stated slab. Where a structure is drawn on every
    second slice or so, it also stands for the slices up to halfway to the next plane.
    """

    def __init__(self, contours: list[np.ndarray], slices: np.ndarray, slabs: list[float]) -> None:
        self._slices = slices
        each = np.array([height_of(contour) for contour in contours])
        tolerance = min(_SAME_PLANE_MM, _SAME_PLANE_SLICES * np.diff(slices).min())
        groups = _levels(np.argsort(each, kind="stable"), each, tolerance)
        self.planes = [_without_copies([contours[k] for k in group]) for group in groups]
        heights = np.array([each[group].mean() for group in groups])
        nearest = slices[abs(heights[:, None] - slices).argmin(1)]
        if abs(heights - nearest).max() <= tolerance and np.diff(nearest).all():
            heights = nearest
        self._places = self._place(heights)
        half = np.array([max(slabs[k] for k in group) for group in groups]) / 2
        self.doubts: list[str] = []
        below, above = self._reaches(heights, has_slab=half > 0)
        self._low = np.minimum(self._places - below, self._place(heights - half))
        self._high = np.maximum(self._places + above, self._place(heights + half))

    def at(self, z: float) -> list[np.ndarray]:
        """The nearest plane's contours, and the separate parts of other planes that reach `z`."""
        place = self._place(z) + _TIE_SLICES
        reaching = np.flatnonzero((self._low < place) & (place <= self._high))
        found: list[np.ndarray] = []
        for k in sorted(reaching, key=lambda k: abs(self._places[k] - place)):
            plane = self.planes[k]
            found += compress(plane, common_width(plane, found).max(1) <= 0) if found else plane
        return found

    def _place(self, z: np.ndarray | float) -> np.ndarray:
        slices, gaps = self._slices, np.diff(self._slices)
        beyond = np.minimum(z - slices[0], 0) / gaps[0] + np.maximum(z - slices[-1], 0) / gaps[-1]
        return np.interp(z, slices, np.arange(len(slices))) + beyond

    def _reaches(self, heights: np.ndarray, has_slab: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How many slices each plane reaches down and up."""
        steps, steps_mm = np.diff(self._places), np.diff(heights)
        closed = steps < _NEXT_SLICE
        skipped = ~closed & (steps_mm <= _WIDEST_STEP_MM + _SAME_PLANE_MM)
        skipped &= ~(has_slab[:-1] & has_slab[1:])
        for k in np.flatnonzero(skipped):
            # Markers in a row are apart sideways, or are small beside their distance.
            width = common_width(self.planes[k], self.planes[k + 1]).max()
            skipped[k] = width > (0 if steps[k] < _SECOND_SLICE else steps_mm[k] / 2)
        if skipped.sum() >= max(_FEWEST_STEPS, closed.sum()):
            closed |= skipped
            self.doubts.append("Not drawn on every slice, and filled in from the nearest contours")
        elif skipped.any():
            self.doubts.append("Not drawn on some slices within them, which stay outside")
        halves = np.pad(np.where(closed, steps / 2, 0), 1)
        below, above = halves[:-1], halves[1:]
        # An end reaches as far outward as inward.
        below, above = np.where(below, below, above), np.where(above, above, below)
        return np.maximum(below, 0.5), np.maximum(above, 0.5)


def height_of(contour: np.ndarray) -> float:
    return float(contour[:, 0].min() + contour[:, 0].max()) / 2


def common_width(some: list[np.ndarray], others: list[np.ndarray]) -> np.ndarray:
    """For each pair, the shorter side of what their bounding boxes share; below 0 if nothing."""
    one, other = (
        np.array([(points[:, 1:].min(0), points[:, 1:].max(0)) for points in contours])
        for contours in (some, others)
    )
    low, high = np.maximum(one[:, None, 0], other[:, 0]), np.minimum(one[:, None, 1], other[:, 1])
    return (high - low).min(2)


def _levels(order: np.ndarray, heights: np.ndarray, tolerance: float) -> list[np.ndarray]:
    """Groups of nearly equal heights. A long chain of close ones is a finely drawn structure."""
    groups = []
    for group in np.split(order, np.flatnonzero(np.diff(heights[order]) > tolerance) + 1):
        is_chain = np.ptp(heights[group]) > 1.5 * tolerance
        groups += _levels(group, heights, tolerance / 2) if is_chain else [group]
    return groups


def _without_copies(contours: list[np.ndarray]) -> list[np.ndarray]:
    """A copy is no hole, wherever it starts and whichever way it runs."""
    if len(contours) == 1:
        return contours
    corners = (np.unique(each[:, 1:].round(3) @ [1, 1j] + 0).tobytes() for each in contours)
    return list(dict(zip(corners, contours, strict=True)).values())
