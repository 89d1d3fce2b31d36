"""Unevenly spaced slices: whether one is missing, and how to bring them to one spacing."""

from collections.abc import Sequence

import numpy as np

from torchsfp.radiotherapy.case.size_limits import MAX_VOXELS, check_size
from torchsfp.radiotherapy.formats.dicom.pixels import SAME_PLACE_MM

_ROOM_FOR_A_SLICE = 1.45  # a lost slice makes a gap at least half as wide again as the next
_FINEST_MM = 1.0
_ROUNDING_MM = 2 * SAME_PLACE_MM  # of a gap, which has two ends


def is_even(heights: np.ndarray) -> bool:
    even = np.linspace(heights[0], heights[-1], len(heights))
    return bool(abs(heights - even).max() <= min(SAME_PLACE_MM, (even[1] - even[0]) / 4))


def check_complete(
    heights: np.ndarray, thicknesses: np.ndarray, numbers: np.ndarray, drawn: Sequence[np.ndarray]
) -> None:
    """A scan changes its spacing for a stretch of slices; anything else is a loss."""
    gaps = np.diff(heights)
    signs = {
        "and the slices beside them are closer": _stands_out(gaps, thicknesses),
        "and their InstanceNumbers skip one": _skips_a_number(gaps, numbers),
        "and a contour lies between them": _holds_a_contour(heights, drawn),
    }
    for sign, found in signs.items():
        for k in np.flatnonzero(found)[:1]:
            raise ValueError(
                f"a CT slice is missing: z = {heights[k]:g} and {heights[k + 1]:g} mm are "
                f"{gaps[k]:.4g} mm apart, {sign}"
            )


def resampled(heights: np.ndarray, planes: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """An even axis, which meets every slice if it can, and the planes interpolated onto it."""
    span, narrowest = np.ptp(heights), np.diff(heights).min()
    finest = min(_FINEST_MM, np.median(np.diff(heights)))
    steps = narrowest / np.arange(1, (narrowest + _ROUNDING_MM) // finest + 1)
    for step in (*steps, finest):
        count = round(span / step)
        places = (heights - heights[0]) * count / span
        if abs(places - places.round()).max() * step <= SAME_PLACE_MM:
            places = places.round()
            break
    check_size((count + 1) * planes[0].size, MAX_VOXELS, "voxels")
    cube = np.empty((count + 1, *planes[0].shape), np.int16)
    for k, place in enumerate(np.interp(np.arange(count + 1), places, np.arange(len(planes)))):
        below = min(int(place), len(planes) - 2)
        share = place - below
        cube[k] = np.rint((1 - share) * planes[below] + share * planes[below + 1])
    return np.linspace(heights[0], heights[-1], count + 1), cube


def note_on(heights: np.ndarray, axis: np.ndarray) -> str:
    gaps = np.diff(heights)
    return (
        f"The CT's slices are {gaps.min():.3g} to {gaps.max():.3g} mm apart, and are resampled to "
        f"{axis[1] - axis[0]:.3g} mm. If they were scanned evenly, some are missing."
    )


def _stands_out(gaps: np.ndarray, thicknesses: np.ndarray) -> np.ndarray:
    """A gap, or a pair of gaps, that is wider than those on both sides."""
    around = np.pad(gaps, 1)
    wide = gaps >= _ROOM_FOR_A_SLICE * np.maximum(around[:-2], around[2:])
    pairs = np.minimum(gaps[1:-2], gaps[2:-1])
    wide[1:-2] |= pairs >= _ROOM_FOR_A_SLICE * np.maximum(gaps[:-3], gaps[3:])
    # Slices that are thicker than the rest account for their gap.
    thicker = np.maximum(thicknesses[:-1], thicknesses[1:])
    return wide & ~((thicker > thicknesses.min()) & (gaps <= thicker + _ROUNDING_MM))


def _skips_a_number(gaps: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Where the numbers skip as many slices as would give a neighbour's spacing."""
    skips = abs(np.diff(numbers))
    skipping = (skips > 1) & (np.median(skips) == 1)
    closed, around = gaps / np.where(skipping, skips, 1), np.pad(gaps, 1, constant_values=np.inf)
    fits = np.minimum(abs(closed - around[:-2]), abs(closed - around[2:])) <= _ROUNDING_MM
    return skipping & fits


def _holds_a_contour(heights: np.ndarray, drawn: Sequence[np.ndarray]) -> np.ndarray:
    """Of a structure that is otherwise drawn on the slices, even where they are as far apart."""
    gaps = np.diff(heights)
    found, middles = np.zeros(len(gaps), bool), heights[:-1] + gaps / 2
    roomy = gaps >= _ROOM_FOR_A_SLICE * gaps.min()
    for each in drawn:
        holds = (abs(each - middles[:, None]) <= gaps[:, None] / 4).any(1)
        passed = (middles > each.min()) & (middles < each.max()) & ~holds
        if passed.sum() > holds.sum():
            found |= holds & roomy & (gaps <= gaps[passed].max() + _ROUNDING_MM)
    return found
