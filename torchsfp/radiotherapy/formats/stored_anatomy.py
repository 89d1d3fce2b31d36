"""A case's CT, and its structures on the CT's grid, as the arrays that a case file holds."""

from typing import Any

import numpy as np

from torchsfp.radiotherapy.case.anatomy import Anatomy
from torchsfp.radiotherapy.case.case import whole_numbers
from torchsfp.radiotherapy.case.grid import Grid
from torchsfp.radiotherapy.formats.npy import Archive

_RUNS = "ct/structures/"


def anatomy_arrays(anatomy: Anatomy) -> dict[str, Any]:
    return {
        "ct/hounsfield": anatomy.hounsfield,
        "ct/origin_mm": anatomy.grid.origin_mm,
        "ct/voxel_size_mm": anatomy.grid.voxel_size_mm,
        "ct/source": np.array(list(anatomy.source.items()), dtype=str).reshape(-1, 2),
        **{_RUNS + name: runs.astype(np.int32) for name, runs in anatomy.runs.items()},
    }


def read_anatomy(archive: Archive) -> Anatomy | None:
    if "ct/hounsfield" not in archive:
        return None
    hounsfield = archive["ct/hounsfield"]
    if hounsfield.ndim != 3 or hounsfield.dtype.kind not in "fiu" or not hounsfield.size:
        raise ValueError("ct/hounsfield must be a cube of numbers")
    origin, size = (archive[f"ct/{name}_mm"].astype(float) for name in ("origin", "voxel_size"))
    if not origin.shape == size.shape == (3,) or not np.isfinite(origin + size).all():
        raise ValueError("ct/origin_mm and ct/voxel_size_mm must be three finite numbers each")
    if size.min() <= 0:
        raise ValueError("ct/voxel_size_mm must be positive")
    runs = {}
    for name in (name for name in archive if name.startswith(_RUNS)):
        ends = whole_numbers(archive[name], name)
        steps = np.diff(ends.ravel(), prepend=0, append=hounsfield.size)
        if ends.shape[1:] != (2,) or steps.min() < 0:
            raise ValueError(f"{name} must be ascending pairs of indices within the CT")
        runs[name.removeprefix(_RUNS)] = ends
    grid = Grid(hounsfield.shape, tuple(origin.tolist()), tuple(size.tolist()))
    source = dict(archive["ct/source"].astype(str).reshape(-1, 2).tolist())
    return Anatomy(grid, hounsfield, runs, source)
