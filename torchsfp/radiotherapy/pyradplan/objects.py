"""A `Case` from pyRadPlan's objects."""

from dataclasses import replace
from typing import Any

import numpy as np

from torchsfp.radiotherapy.case.anatomy import Anatomy, runs_of
from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.grid import Grid
from torchsfp.radiotherapy.case.regions import distinct_names
from torchsfp.radiotherapy.pyradplan.installed import require_pyradplan

_QUANTITIES = ("let_dose", "alpha_dose", "sqrt_beta_dose")


def from_pyradplan(ct: Any, cst: Any, stf: Any, dij: Any) -> Case:
    """The case whose matrix is `dij`'s physical dose, so that its weights are pyRadPlan's too.

    Structures keep the voxels that they share. Objectives in `cst` are not read.

    Args:
        ct: pyRadPlan's CT.
        cst: Its structure set.
        stf: Its steering information, which gives the beams and the beamlets' positions.
        dij: Its dose influence.

    Returns:
        A `Case`.

    Examples:
        >>> import torchsfp.radiotherapy as rt
        >>> case = rt.from_pyradplan(ct, cst, stf, dij)  # doctest: +SKIP
    """
    require_pyradplan()
    import pyRadPlan
    from pyRadPlan.dij import validate_dij

    ct, cst = pyRadPlan.validate_ct(ct), pyRadPlan.validate_cst(cst)
    stf, dij = pyRadPlan.validate_stf(stf), validate_dij(dij)
    fine, coarse = _grid(ct.grid), _grid(dij.dose_grid)
    axes = ct.grid.direction[:3, :3]
    if not np.allclose(axes, dij.dose_grid.direction[:3, :3]):
        raise ValueError("the dose grid's axes are not parallel to the CT's")
    if (own := _grid(dij.ct_grid)).shape != fine.shape:
        raise ValueError(f"dij was computed on a CT of {own.shape} voxels, not {fine.shape}")
    # A dij from matRad has lost its origin, and only its two grids agree with each other.
    origin = np.add(coarse.origin_mm, np.subtract(fine.origin_mm, own.origin_mm))
    coarse = replace(coarse, origin_mm=tuple(origin.tolist()))
    names = distinct_names([voi.name for voi in cst.vois])
    masks = (_nominal(voi.mask) for voi in cst.vois)
    hounsfield = np.rint(_nominal(ct.cube_hu)).clip(-1024, 32767).astype(np.int16)
    if any(_grid(voi.grid).shape != fine.shape for voi in cst.vois):
        raise ValueError("cst is not on the grid of ct")
    anatomy = Anatomy(fine, hounsfield, dict(zip(names, map(runs_of, masks), strict=True)))
    structures, notes = anatomy.structures_on(coarse)
    matrices = {name: getattr(dij, name, None) for name in _QUANTITIES}
    quantities = {name: m.flat[0] for name, m in matrices.items() if m is not None}
    others = enumerate(dij.physical_dose.flat[1:], 2)
    scenarios = {f"scenario {number}": m for number, m in others if m is not None}
    if dij.alpha_dose is not None:
        notes.append("The variable RBE in dij is NOT applied: all doses here are physical dose.")
    place: dict[str, Any] = {"origin_mm": coarse.origin_mm, "anatomy": anatomy}
    if not np.allclose(axes, np.eye(3), atol=1e-4):
        place = {}
        notes.append("The CT's axes are not the patient's, so the case does not keep the CT.")
    return Case(
        dij.physical_dose.flat[0],
        structures,
        grid_shape=coarse.shape,
        voxel_size_mm=coarse.voxel_size_mm,
        dose_label="physical dose",
        notes=notes,
        quantities={name: m for name, m in quantities.items() if m is not None},
        scenarios=scenarios,
        **place,
        **beamlets(stf, dij),
    )


def beamlets(stf: Any, dij: Any) -> dict[str, Any]:
    """The arguments of `Case` that describe its columns."""
    if stf.total_number_of_bixels != dij.total_num_of_bixels:
        raise ValueError(
            f"stf has {stf.total_number_of_bixels} beamlets, and dij {dij.total_num_of_bixels}"
        )
    columns = [
        (label, ray.ray_pos_bev)
        for label, beam in enumerate(stf.beams)
        for ray in beam.rays
        for _ in ray.beamlets
    ]
    labels, positions = map(np.array, zip(*columns, strict=True))
    angles = [(float(beam.gantry_angle), float(beam.couch_angle)) for beam in stf.beams]
    return {
        "beam": labels,
        "beamlet_position_mm": positions[:, ::2],
        "beam_angles": dict(enumerate(angles)),
    }


def _grid(grid: Any) -> Grid:
    """Along the image's own axes, which are the patient's unless it is rotated."""
    origin = grid.direction[:3, :3].T @ grid.origin[:3]
    sides = (np.array(grid.dimensions), origin, grid.resolution_vector)
    return Grid(*(tuple(side[2::-1].tolist()) for side in sides))


def _nominal(image: Any) -> np.ndarray:
    import SimpleITK

    cube = SimpleITK.GetArrayFromImage(image)
    return cube[0] if cube.ndim == 4 else cube
