"""The CT as it is drawn under the dose."""

import math

import numpy as np

from torchsfp.radiotherapy.case.anatomy import AIR_HU
from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.grid import Grid, averaged

_MOST_PIXELS = 8_000_000
# One window for all sites: soft tissue gets most of the greys, and lung and bone keep some.
_HOUNSFIELD, _GREYS = (AIR_HU, -200, 300, 1300), (0, 45, 200, 252)
_GREY_STEP = 4  # finer steps hold only noise, which does not compress


def backdrop(case: Case, windows: list[range]) -> np.ndarray | None:
    """Greys over these windows of the dose grid, with a whole number of them to a voxel's side."""
    if case.anatomy is None or case.grid is None:
        return None
    ct, counts = case.anatomy.grid, np.array([len(window) for window in windows])
    sides = np.multiply(case.grid.voxel_size_mm, [window.step for window in windows])
    parts = np.maximum(sides / ct.voxel_size_mm + 1e-6, 1).astype(int)
    while math.prod(counts * parts) > _MOST_PIXELS and parts.max() > 1:
        parts[np.where(parts > 1, sides / parts, np.inf).argmin()] -= 1
    first = np.array([axis[w.start] for axis, w in zip(case.grid.axes, windows, strict=True)])
    origin = first - (sides - sides / parts) / 2
    pixels = Grid(*(tuple(each.tolist()) for each in (counts * parts, origin, sides / parts)))
    greys = np.interp(averaged(case.anatomy.hounsfield, ct, pixels, AIR_HU), _HOUNSFIELD, _GREYS)
    return np.rint(greys / _GREY_STEP).astype(np.uint8) * np.uint8(_GREY_STEP)
