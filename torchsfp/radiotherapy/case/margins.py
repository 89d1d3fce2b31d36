"""Grow or shrink a set of voxels by a Euclidean distance between voxel centres."""

import numpy as np

# A margin of exactly three 0.1 mm voxels must reach the third, whichever way 3 * 0.1 rounds.
_ROUNDING = 1 + 1e-9


def with_margin(
    voxels: np.ndarray, mm: float, grid_shape: tuple[int, ...], voxel_size_mm: tuple[float, ...]
) -> np.ndarray:
    """The voxels within `mm` of these; for `mm < 0`, these less any that near to the outside.

    What lies beyond the grid is outside, except along an axis of one voxel.
    """
    from scipy.ndimage import distance_transform_edt

    reach = abs(mm) * _ROUNDING
    if len(voxels) == 0 or reach < min(voxel_size_mm):
        return voxels
    shape, points = np.array(grid_shape), np.stack(np.unravel_index(voxels, grid_shape), axis=1)
    low, high = points.min(axis=0), points.max(axis=0) + 1
    if mm > 0:
        border = np.minimum(reach / np.array(voxel_size_mm), shape).astype(np.int64)
        low, high = np.maximum(low - border, 0), np.minimum(high + border, shape)
    elif shape.max() == 1:
        return voxels
    else:  # one layer around the box holds a nearest outside voxel for all within
        low, high = low - (shape > 1), high + (shape > 1)
    inside = np.zeros(high - low, dtype=bool)
    inside[tuple((points - low).T)] = True
    if mm > 0:
        kept = distance_transform_edt(~inside, sampling=voxel_size_mm) <= reach
    else:
        kept = distance_transform_edt(inside, sampling=voxel_size_mm) > reach
    return np.ravel_multi_index(tuple((np.argwhere(kept) + low).T), grid_shape)


def distances_to(
    region: np.ndarray,
    voxels: np.ndarray,
    grid_shape: tuple[int, ...],
    voxel_size_mm: tuple[float, ...],
    reach: float,
) -> np.ndarray:
    """In mm, from each of `voxels`, which lie outside `region`. Beyond `reach` it is infinite."""
    from scipy.spatial import KDTree

    strides = np.cumprod([1, *grid_shape[:0:-1]])
    is_inner = np.ones(len(region), bool)
    for stride in (*strides, *-strides):
        is_inner &= np.isin(region + stride, region, assume_unique=True)
    surface, points = (
        np.stack(np.unravel_index(v, grid_shape), axis=1) * np.array(voxel_size_mm)
        for v in (region[~is_inner], voxels)
    )
    return KDTree(surface).query(points, distance_upper_bound=reach)[0]
