"""Filling a structure's contours, by the even-odd rule, so that a contour in another is a hole."""

import numpy as np

from torchsfp.radiotherapy.case.grid import Grid

SAME_PLANE_MM = 0.06
_WIDEST_STEP_MM, _FEWEST_STEPS = 10, 3


def filled(contours: list[np.ndarray], grid: Grid) -> np.ndarray:
    """The runs of the voxels whose centres are inside. A contour is rows of (z, y, x) in mm."""
    planes = _planes(contours)
    heights = np.array(list(planes))
    # Where contours were drawn on every second slice, each stands for two. A few wide steps are
    # gaps between separate parts.
    thickness, steps = grid.voxel_size_mm[0], np.diff(heights)
    if len(steps) >= _FEWEST_STEPS and (usual := np.percentile(steps, 25)) <= _WIDEST_STEP_MM:
        thickness = max(thickness, usual)
    runs = [np.zeros((0, 2), np.int64)]
    for index, z in enumerate(grid.axes[0] + SAME_PLANE_MM if planes else ()):
        height = heights[abs(heights - z).argmin()]
        if abs(height - z) <= thickness / 2:
            runs.append(_plane_runs(planes[height], grid) + index * grid.shape[1] * grid.shape[2])
    return np.concatenate(runs)


def _planes(contours: list[np.ndarray]) -> dict[float, list[np.ndarray]]:
    planes: dict[float, list[np.ndarray]] = {}
    height = -np.inf
    for contour in sorted(contours, key=lambda points: points[0, 0]):
        if contour[0, 0] > height + SAME_PLANE_MM:
            height = contour[0, 0]
        known = planes.setdefault(height, [])
        if not any(np.array_equal(contour, other) for other in known):  # a copy is no hole
            known.append(contour)
    return planes


def _plane_runs(contours: list[np.ndarray], grid: Grid) -> np.ndarray:
    """Along each row of voxels, the edges that cross it open and close runs in turn."""
    _, height, width = grid.shape
    (y0, x0), (y1, x1) = (
        ((np.concatenate(ends) - grid.origin_mm) / grid.voxel_size_mm)[:, 1:].T
        for ends in (contours, [np.roll(points, -1, axis=0) for points in contours])
    )
    first, last = np.ceil(np.sort([y0, y1], axis=0)).clip(0, height).astype(np.int64)
    counts = last - first
    edge = np.repeat(np.arange(len(counts)), counts)
    row = np.arange(len(edge)) + (last - counts.cumsum())[edge]
    x = x0[edge] + (row - y0[edge]) * (x1 - x0)[edge] / (y1 - y0)[edge]
    runs = np.sort(row * width + np.ceil(x).clip(0, width).astype(np.int64)).reshape(-1, 2)
    return runs[runs[:, 0] < runs[:, 1]]
