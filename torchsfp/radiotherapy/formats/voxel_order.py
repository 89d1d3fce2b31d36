"""Convert MATLAB's voxel order to C order over (z, y, x)."""

from typing import Any

import numpy as np

from torchsfp.radiotherapy.case.compact import check_indices
from torchsfp.radiotherapy.formats.mat.values import integers

_CHUNK = 1 << 18


def to_c_order(indices: np.ndarray, slice_shape: tuple[int, int]) -> np.ndarray:
    """Renumber 0-based indices that run down the columns of each slice to run along its rows.

    MATLAB's cubes have slices of shape (ny, nx). The change is made in place, a chunk at a time,
    because the indices may be those of a whole matrix.
    """
    height, width = slice_shape
    for start in range(0, len(indices), _CHUNK):
        chunk = indices[start : start + _CHUNK]
        within = chunk % (height * width)
        column, row = np.divmod(within, height)
        chunk += row * width + column - within
    return indices


def structure_voxels(stored: Any, grid_shape: tuple[int, ...], what: str) -> np.ndarray:
    """Sorted C-order voxels from MATLAB's 1-based linear indices into an (ny, nx, nz) cube."""
    nz, ny, nx = grid_shape
    indices = integers(stored, what)
    check_indices(indices, nz * ny * nx, what, first=1)
    voxels = np.sort(to_c_order(indices - 1, (ny, nx)))
    return voxels[np.diff(voxels, prepend=-1) > 0]
