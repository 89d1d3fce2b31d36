"""matRad's CT and dose grids, and the resampling of structures from one to the other."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchsfp.radiotherapy.case.size_limits import MAX_VOXELS, check_size
from torchsfp.radiotherapy.formats.mat.values import Struct, field, integers, number, numbers

_SAME_PLACE_MM = 1e-6


@dataclass(frozen=True, eq=False)
class Grid:
    """Voxel centres and voxel sizes in mm, along (z, y, x)."""

    axes: tuple[np.ndarray, ...]
    resolution: tuple[float, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @property
    def voxel_size_mm(self) -> tuple[float, ...] | None:
        """The resolution, unless the centres are spaced otherwise."""
        steps = zip(self.axes, self.resolution, strict=True)
        is_even = all(np.allclose(abs(np.diff(axis)), size, rtol=1e-3) for axis, size in steps)
        return self.resolution if is_even else None

    def coincides_with(self, other: "Grid") -> bool:
        return self.shape == other.shape and all(
            abs(mine - theirs).max() <= _SAME_PLACE_MM
            for mine, theirs in zip(self.axes, other.axes, strict=True)
        )


def read_grids(dij: Struct) -> tuple[Grid, Grid]:
    """The grid that `cst` refers to, and the grid of the matrix's rows."""
    if "doseGrid" in dij:
        return _grid(dij, "ctGrid"), _grid(dij, "doseGrid")
    # matRad 2.1 has one grid, and gives only its sizes.
    sizes = integers(field(dij, "dimensions"), "dij.doseGrid or dij.dimensions").tolist()
    if len(sizes) != 3 or min(sizes) < 1:
        raise ValueError("dij.dimensions must be three positive sizes")
    check_size(math.prod(sizes), MAX_VOXELS, "voxels")
    ny, nx, nz = sizes
    resolution = _resolution(dij, "dij")
    axes = (np.arange(count) * size for count, size in zip((nz, ny, nx), resolution, strict=True))
    grid = Grid(tuple(axes), resolution)
    return grid, grid


def resample(voxels: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """The target's voxels whose nearest source voxel is among `voxels`. No mask is built."""
    coordinates = list(np.unravel_index(voxels, source.shape))
    for axis, centres in enumerate(source.axes):
        nearest = _nearest(centres, source.resolution[axis], target.axes[axis])
        by_nearest = np.argsort(nearest, kind="stable")
        # Each source index gives way to the run of target indices that are nearest to it.
        run_starts = np.searchsorted(nearest[by_nearest], np.arange(len(centres) + 1))
        first, lengths = run_starts[coordinates[axis]], np.diff(run_starts)[coordinates[axis]]
        coordinates = [np.repeat(along, lengths) for along in coordinates]
        shift = np.repeat(first - (np.cumsum(lengths) - lengths), lengths)
        coordinates[axis] = by_nearest[np.arange(len(shift)) + shift]
    return np.sort(np.ravel_multi_index(tuple(coordinates), target.shape))


def _nearest(centres: np.ndarray, size: float, points: np.ndarray) -> np.ndarray:
    """The voxel that holds each point: the higher one at a midpoint, and -1 outside them all."""
    order = np.argsort(centres)
    ascending = centres[order]
    midpoints = (ascending[1:] + ascending[:-1]) / 2
    nearest = order[np.searchsorted(midpoints, points + _SAME_PLACE_MM)]
    reach = size / 2 + _SAME_PLACE_MM
    is_inside = (points >= ascending[0] - reach) & (points <= ascending[-1] + reach)
    return np.where(is_inside, nearest, -1)


def _grid(dij: Struct, name: str) -> Grid:
    # The sizes come from the axes, because pyRadPlan lists `dimensions` in another order.
    stored = field(dij, name)
    axes = tuple(numbers(field(stored, axis), f"dij.{name}.{axis}") for axis in "zyx")
    for axis in axes:
        steps = np.diff(axis)
        if not np.isfinite(axis).all() or not ((steps > 0).all() or (steps < 0).all()):
            raise ValueError(f"the axes of dij.{name} must be finite and in order")
    check_size(math.prod(map(len, axes)), MAX_VOXELS, f"voxels in dij.{name}")
    return Grid(axes, _resolution(stored, f"dij.{name}"))


def _resolution(owner: Any, name: str) -> tuple[float, ...]:
    paths = (f"resolution.{axis}" for axis in "zyx")
    sizes = tuple(number(field(owner, path), f"{name}.{path}") for path in paths)
    if not all(0 < size < math.inf for size in sizes):
        raise ValueError(f"{name}.resolution must be positive")
    return sizes
