"""A case's CT, and its structures on the CT's grid, as the arrays that a case file holds."""

from dataclasses import fields
from typing import Any

import numpy as np

from torchsfp.radiotherapy.case.anatomy import Anatomy
from torchsfp.radiotherapy.case.beam_setup import BeamSetup
from torchsfp.radiotherapy.case.case import whole_numbers
from torchsfp.radiotherapy.case.grid import Grid
from torchsfp.radiotherapy.formats.npy import Archive

_RUNS, _SETUP = "ct/structures/", "ct/setup/"


def anatomy_arrays(anatomy: Anatomy) -> dict[str, Any]:
    setup = {} if anatomy.setup is None else vars(anatomy.setup)
    return {
        **{_SETUP + name: value for name, value in setup.items()},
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
    return Anatomy(grid, hounsfield, runs, source, _read_setup(archive))


def _read_setup(archive: Archive) -> BeamSetup | None:
    if not any(name.startswith(_SETUP) for name in archive):
        return None
    names = [_SETUP + each.name for each in fields(BeamSetup)]
    if missing := [name for name in names if name not in archive]:
        raise ValueError(f"{missing[0]} is missing")
    protons, centre, distance, sign, beam, energies = (archive[n].astype(float) for n in names)
    is_finite = all(np.isfinite(each).all() for each in (centre, distance, energies))
    is_shaped = centre.shape == (3,) and protons.shape == distance.shape == sign.shape == ()
    if not (is_finite and is_shaped and abs(sign) == 1 and beam.shape == energies.shape):
        raise ValueError(f"{_SETUP} does not describe beams")
    place = tuple(centre.tolist()), float(distance), int(sign)
    return BeamSetup(bool(protons), *place, beam.astype(np.int64), energies)
