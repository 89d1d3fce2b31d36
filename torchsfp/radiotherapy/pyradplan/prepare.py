"""`prepare_case`: from a DICOM folder to a case."""

import math
import numbers
import os
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchsfp.basics.inputs import number, whole_number
from torchsfp.radiotherapy.case.anatomy import AIR_HU, Anatomy
from torchsfp.radiotherapy.case.beam_setup import BeamSetup
from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.expressions import region_voxels
from torchsfp.radiotherapy.case.grid import Grid, averaged
from torchsfp.radiotherapy.case.regions import UnknownStructure
from torchsfp.radiotherapy.case.size_limits import MAX_ENTRIES, MAX_VOXELS, check_size
from torchsfp.radiotherapy.pyradplan.errors import usual_errors
from torchsfp.radiotherapy.pyradplan.installed import require_pyradplan

_PROTON_RBE = 1.1
# Voxel and beamlet sizes in mm, of which the first that stays within the entries is taken.
_RESOLUTIONS = ((3.0, 5.0), (3.0, 7.5), (4.0, 7.5), (5.0, 7.5), (5.0, 10.0))
_COMFORTABLE_ENTRIES = 200_000_000
_SMALLER_IF_ROBUST = 3  # each of up to ten matrices
# The engine's patient lies head first and supine. For each position, the engine's angle at a
# gantry angle of zero, and the way that it turns.
_POSITIONS = {
    "HFS": (0, 1),
    "HFP": (180, 1),
    "HFDR": (90, 1),
    "HFDL": (270, 1),
    "FFS": (0, -1),
    "FFP": (180, -1),
    "FFDR": (90, -1),
    "FFDL": (270, -1),
}


def prepare_case(
    folder: str | os.PathLike[str],
    target: str | Iterable[str],
    *,
    beams: int | Iterable[float] | None = None,
    protons: bool = False,
    voxel_mm: float | None = None,
    beamlet_mm: float | None = None,
    structure_set: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    robust: bool = False,
    setup_mm: float = 3.0,
    range_percent: float = 3.0,
    fractions: int | None = None,
) -> Case:
    """Compute a case from a folder with a CT and an RTSTRUCT. It needs the extra `pyradplan`.

    Args:
        folder: It is searched for the DICOM files.
        target: The structure or region that the beams cover, or several.
        beams: A number of evenly spaced beams, or their gantry angles; 9, or 3 for protons.
        protons: Whether the beams are of protons, and not photons. Default: False.
        voxel_mm: The size of the dose grid's voxels. None is 3, or coarser where the matrix would
            be very large.
        beamlet_mm: That of the beamlets. None is 5, or likewise coarser.
        structure_set: The RTSTRUCT, if the folder has several or none.
        progress: Whether to show a bar. None does so only on a terminal.
        robust: Whether to compute scenarios too, and for protons the quantity `let_dose`. Default:
            False.
        setup_mm: The set-up error of the scenarios. Default: 3.
        range_percent: Their range error, which only protons have. Default: 3.
        fractions: Their number, which the case only keeps.

    Returns:
        A `Case`.

    Raises:
        ValueError: If the files cannot be read as one patient, or lack the target.

    Examples:
        >>> import torchsfp.radiotherapy as rt
        >>> case = rt.prepare_case("patient", "PTV", beams=7)  # doctest: +SKIP
    """
    from torchsfp.radiotherapy.formats.dicom.patient import read_patient

    angles = _angles((3 if protons else 9) if beams is None else beams)
    for size, what in ((voxel_mm, "the voxel size in mm"), (beamlet_mm, "the beamlet size in mm")):
        if size is not None:
            number(size, what, 1, 30, closed=True)
    errors = usual_errors(setup_mm, range_percent if protons else 0) if robust else {}
    if fractions is not None:
        whole_number(fractions, "the number of fractions", least=1)
    require_pyradplan()
    anatomy, notes = read_patient(Path(folder), Path(structure_set) if structure_set else None)
    targets = [target] if isinstance(target, str) else list(target)
    if not targets:
        raise ValueError(
            f"name a target with --target; the structures are {', '.join(anatomy.runs)}"
        )
    for voxel, beamlet in _RESOLUTIONS:
        voxel, beamlet = float(voxel_mm or voxel), float(beamlet_mm or beamlet)
        grid = _dose_grid(anatomy.grid, voxel)
        structures, changes = anatomy.structures_on(grid)
        try:
            aimed_at = _target_mask(targets, structures, grid)
        except UnknownStructure as error:  # a note may say why it was left out
            raise UnknownStructure(" ".join([str(error), *(f"({n})" for n in notes)])) from None
        patient = _patient_mask(structures, grid) | aimed_at
        entries = len(angles) * _entries_a_beam(aimed_at, patient, voxel, beamlet, protons)
        if entries <= _COMFORTABLE_ENTRIES / (_SMALLER_IF_ROBUST if errors else 1):
            break
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"the matrix would have about {entries:.1e} entries; "
            "choose larger voxels or beamlets, fewer beams or a smaller target"
        )
    from torchsfp.radiotherapy.pyradplan import engine

    if (position := anatomy.source["PatientPosition"]) not in _POSITIONS:
        notes.append("The CT gives no usable patient position, so head first, supine is assumed.")
    start, turn = _POSITIONS.get(position, _POSITIONS["HFS"])
    setups: list[BeamSetup] = []
    matrix, layout = engine.influence(
        grid,
        _density(anatomy, grid),
        patient,
        aimed_at,
        angles=[(start + turn * angle) % 360 for angle in angles],
        beamlet_mm=beamlet,
        protons=protons,
        progress=progress,
        errors=errors,
        with_let=robust and protons,
        on_setup=setups.append,
    )
    # Feet first, the collimator's axes both run against the engine's.
    anatomy = replace(anatomy, setup=replace(setups[0], sign=turn))
    layout["beam_angles"] = {label: (angle, 0.0) for label, angle in enumerate(angles)}
    if protons:
        for each in (matrix, *layout["quantities"].values(), *layout["scenarios"].values()):
            each.data *= _PROTON_RBE
    if errors:
        ranges = f", or the stopping powers by {range_percent:g}%" * protons
        notes.append(f"Each scenario changes the patient's place by {setup_mm:g} mm{ranges}.")
    made = (
        f"The matrix is from pyRadPlan {engine.VERSION}, with its generic machine and CT curve: "
        f"{beamlet:g} mm {'proton spots' if protons else 'photon beamlets'} aimed at "
        f"{', '.join(targets)}. The weights give the whole course."
    )
    return Case(
        matrix,
        structures,
        grid_shape=grid.shape,
        voxel_size_mm=grid.voxel_size_mm,
        origin_mm=grid.origin_mm,
        dose_label=f"RBE-weighted dose (RBE {_PROTON_RBE})" if protons else "physical dose",
        notes=[made, *notes, *changes],
        anatomy=anatomy,
        fractions=fractions,
        rbe=_PROTON_RBE if protons else 1.0,
        **layout,
    )


def _angles(beams: int | Iterable[float]) -> list[float]:
    if isinstance(beams, numbers.Number | str) or not isinstance(beams, Iterable):
        count = whole_number(beams, "the number of beams", least=1)
        check_size(count, 360, "beams")
        return [360 * k / count for k in range(count)]
    angles = [number(angle, "a gantry angle", -360, 360, closed=True) % 360 for angle in beams]
    if not angles or len(set(angles)) < len(angles):
        raise ValueError("give at least one gantry angle, and none twice")
    return angles


def _dose_grid(ct: Grid, voxel_mm: float) -> Grid:
    """From the CT's first voxel, so that planes fall on slices where they can, past its last."""
    shape = tuple(math.ceil(np.ptp(axis) / voxel_mm - 1e-6) + 1 for axis in ct.axes)
    check_size(math.prod(shape), MAX_VOXELS, "voxels")
    return Grid(shape, ct.origin_mm, (voxel_mm,) * 3)


def _target_mask(targets: list[str], structures: dict[str, np.ndarray], grid: Grid) -> np.ndarray:
    mask = np.zeros(grid.shape, bool)
    for target in targets:
        voxels = region_voxels(structures, target, grid.shape, grid.voxel_size_mm)
        if not len(voxels):
            raise ValueError(f"the target {target!r} is empty: it has no voxels")
        mask.flat[voxels] = True
    return mask


def _patient_mask(structures: dict[str, np.ndarray], grid: Grid) -> np.ndarray:
    mask = np.zeros(grid.shape, bool)
    for voxels in structures.values():
        mask.flat[voxels] = True
    return mask


def _density(anatomy: Anatomy, grid: Grid) -> np.ndarray:
    """Mean Hounsfield units, with air outside all structures."""
    hounsfield = np.full(anatomy.grid.shape, AIR_HU, np.int16)
    for name in anatomy.runs:
        voxels = anatomy.voxels(name)
        hounsfield.flat[voxels] = anatomy.hounsfield.flat[voxels]
    # The patient goes on where the CT ends, so a voxel across that end is not partly air.
    ct = anatomy.grid
    more = math.ceil(2 * grid.voxel_size_mm[0] / ct.voxel_size_mm[0])
    hounsfield = np.pad(hounsfield, [(more, more), (0, 0), (0, 0)], "edge")
    origin = (ct.origin_mm[0] - more * ct.voxel_size_mm[0], *ct.origin_mm[1:])
    return averaged(hounsfield, Grid(hounsfield.shape, origin, ct.voxel_size_mm), grid, AIR_HU)


def _entries_a_beam(
    target: np.ndarray, patient: np.ndarray, voxel: float, beamlet: float, protons: bool
) -> float:
    """Roughly: the beamlets over the target's outline, times the voxels in a beamlet's reach."""
    outline = np.mean([target.any(axis).sum() for axis in (1, 2)]) * voxel**2
    rays = (math.sqrt(outline) / beamlet + 3) ** 2
    width = voxel * math.sqrt(patient[target.any((1, 2))].sum((1, 2)).mean())
    if protons:  # an energy every 3 mm, narrow, and stopping halfway
        layers = (target.sum() * voxel**3 / outline + 2 * beamlet) / 3
        return rays * layers * math.pi * 20**2 * width / 2 / voxel**3
    return rays * math.pi * 50**2 * width / voxel**3
