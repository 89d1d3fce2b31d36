"""Voxels in space, and values carried from one grid to another."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

Axes = Sequence[np.ndarray]
"""The ascending coordinates of the voxels' centres along z, y and x, in mm."""


@dataclass(frozen=True)
class Grid:
    """All along (z, y, x). The origin is the centre of the first voxel."""

    shape: tuple[int, ...]
    origin_mm: tuple[float, ...]
    voxel_size_mm: tuple[float, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def axes(self) -> list[np.ndarray]:
        sides = zip(self.shape, self.origin_mm, self.voxel_size_mm, strict=True)
        return [origin + size * np.arange(count) for count, origin, size in sides]

    def nearest(self, axis: int, positions: np.ndarray) -> np.ndarray:
        """The index of the voxel at each position, which may lie beyond the grid."""
        steps = (positions - self.origin_mm[axis]) / self.voxel_size_mm[axis]
        return np.rint(steps.round(6)).astype(np.int64)  # ties go both ways, and so shift nothing

    def cropped(self, box: Sequence[slice]) -> "Grid":
        axes = [axis[part] for axis, part in zip(self.axes, box, strict=True)]
        return Grid(tuple(map(len, axes)), tuple(float(a[0]) for a in axes), self.voxel_size_mm)


def interpolated(cube: np.ndarray, axes: Axes, onto: Axes, outside: float = 0.0) -> np.ndarray:
    """Trilinear. The outermost voxels keep their values up to their edges."""
    # The axis that shrinks most goes first, which keeps the cubes in between small.
    for k in sorted(range(3), key=lambda k: len(onto[k]) / len(axes[k])):
        places = np.interp(onto[k], axes[k], np.arange(len(axes[k]))).round(6)
        below = places.astype(np.int64)
        share = np.expand_dims(places - below, [other for other in range(3) if other != k])
        low = cube.take(below, k).astype(np.float64, copy=False)
        cube = cube.take(below + 1, k, mode="clip") - low
        cube *= share
        cube += low
        np.moveaxis(cube, k, 0)[~within(axes[k], onto[k])] = outside
    return cube


def within(axis: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Which positions lie in one of the voxels that have these centres."""
    first, last = np.diff(axis)[[0, -1]] / 2 if len(axis) > 1 else (0, 0)
    return (positions >= axis[0] - first - 1e-3) & (positions <= axis[-1] + last + 1e-3)


def averaged(cube: np.ndarray, grid: Grid, onto: Grid, outside: float = 0.0) -> np.ndarray:
    """The mean over each voxel of `onto`, with parts of voxels counted by their volume."""
    cube = cube.astype(np.float32) - np.float32(outside)
    for k in range(3):
        old, new = grid.voxel_size_mm[k], onto.voxel_size_mm[k]
        apart = abs(onto.axes[k][:, None] - grid.axes[k])
        shares = np.clip((old + new) / 2 - apart, 0, min(old, new)) / new
        cube = np.tensordot(cube, shares.astype(np.float32), (0, 1))  # the new axis goes last
    return cube + np.float32(outside)
