"""Filling a structure's contours, by the even-odd rule, so that a contour in another is a hole."""

import numpy as np

from torchsfp.radiotherapy.case.grid import Grid
from torchsfp.radiotherapy.formats.dicom.planes import Stack, common_width

_NOTABLE_SHARE = 0.1  # of the smaller contour


def filled(
    contours: list[np.ndarray],
    grid: Grid,
    slices: np.ndarray | None = None,
    slabs: list[float] | None = None,
    doubts: list[str] | None = None,
) -> np.ndarray:
    """The runs of the voxels whose centres are inside. A contour is rows of (z, y, x) in mm.

    Args:
        slices: The heights of the scanned slices, if they are not the grid's.
        slabs: Each contour's stated thickness in mm, or 0.
        doubts: Gains a phrase for each thing that had to be interpreted.
    """
    runs = [np.zeros((0, 2), np.int64)]
    if not contours:
        return runs[0]
    heights = grid.axes[0]
    stack = Stack(contours, heights if slices is None else slices, slabs or [0] * len(contours))
    for index, z in enumerate(heights):
        if here := stack.at(z):
            runs.append(_plane_runs(here, grid) + index * grid.shape[1] * grid.shape[2])
    if doubts is not None:
        doubts += stack.doubts
        if any(_cross(plane, grid) for plane in stack.planes):
            doubts.append("Drawn with contours that cross, whose overlap counts as outside")
    return np.concatenate(runs)


def _plane_runs(contours: list[np.ndarray], grid: Grid) -> np.ndarray:
    """Along each row of voxels, the edges that cross it open and close runs in turn."""
    _, height, width = grid.shape
    # Rounded, so that a contour through voxel centres does not depend on the last bit.
    (y0, x0), (y1, x1) = (
        ((np.concatenate(ends) - grid.origin_mm) / grid.voxel_size_mm)[:, 1:].T.round(6)
        for ends in (contours, [np.roll(points, -1, axis=0) for points in contours])
    )
    first, last = np.ceil(np.sort([y0, y1], axis=0)).clip(0, height).astype(np.int64)
    counts = last - first
    edge = np.repeat(np.arange(len(counts)), counts)
    row = np.arange(len(edge)) + (last - counts.cumsum())[edge]
    x = x0[edge] + (row - y0[edge]) * (x1 - x0)[edge] / (y1 - y0)[edge]
    runs = np.sort(row * width + np.ceil(x.round(6)).clip(0, width).astype(np.int64)).reshape(-1, 2)
    return runs[runs[:, 0] < runs[:, 1]]


def _cross(contours: list[np.ndarray], grid: Grid) -> bool:
    """Whether two overlap in part, so that neither is a hole in the other."""
    for pair in np.argwhere(np.triu(common_width(contours, contours) > 0, 1)):
        one, other, either = (
            np.diff(_plane_runs([contours[k] for k in chosen], grid)).sum()
            for chosen in (pair[:1], pair[1:], pair)
        )
        both, smaller = (one + other - either) / 2, min(one, other)
        if min(both, smaller - both) > max(1, _NOTABLE_SHARE * smaller):
            return True
    return False
