"""A folder with a CT and its structure set, as an `Anatomy`."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from torchsfp.radiotherapy.case.anatomy import Anatomy, runs_of
from torchsfp.radiotherapy.case.grid import Grid, within
from torchsfp.radiotherapy.case.regions import distinct_names, fold
from torchsfp.radiotherapy.formats.dicom.body import body_of
from torchsfp.radiotherapy.formats.dicom.contents import contents_of
from torchsfp.radiotherapy.formats.dicom.contours import filled
from torchsfp.radiotherapy.formats.dicom.ct import read_ct
from torchsfp.radiotherapy.formats.dicom.folder import Selection, select
from torchsfp.radiotherapy.formats.dicom.planes import height_of
from torchsfp.radiotherapy.formats.dicom.structure_set import Roi

_BODY_NAMES = ("body", "external", "patient", "outer contour")
_COUCH_NAMES = ("couch", "table")
_BORDER_MM = 10
_FILES_LISTED = 5


def read_patient(folder: Path, structure_set: Path | None = None) -> tuple[Anatomy, list[str]]:
    """The CT, cropped to the structures, and notes on what was left out or added."""
    contents = contents_of(folder)
    names = ", ".join(map(str, contents.unreadable[:_FILES_LISTED]))
    unreadable = [f"Passed over, as they are damaged or cannot be opened: {names}."] * bool(names)
    try:
        anatomy, notes = _read(select(folder, contents, structure_set))
    except ValueError as error:
        if unreadable:  # they may be what is missing
            raise ValueError(f"{error}. {unreadable[0]}") from error
        raise
    return anatomy, notes + unreadable


def _read(found: Selection) -> tuple[Anatomy, list[str]]:
    rois = [roi for roi in found.rois if "SUPPORT" not in roi.kinds]
    drawn, faulty = [roi for roi in rois if roi.contours], [roi for roi in rois if roi.fault]
    if faulty and not drawn:
        raise ValueError(f"no structure can be used; of {faulty[0].name!r}, {faulty[0].fault}")
    ct = read_ct(found.slices, found.images, list(map(_heights, drawn)))
    bodies = [roi for roi in drawn if _is_body(roi)]
    _check_covered(bodies or drawn, ct.heights)
    box = _box(drawn, ct.grid) if bodies else (slice(None),) * 3
    grid, notes = ct.grid.cropped(box), found.notes + ct.notes
    masks = {r.name: filled(r.contours, grid, ct.heights, r.slabs, r.doubts) for r in drawn}
    runs = {name: each for name, each in masks.items() if len(each)}
    anatomy = Anatomy(grid, np.ascontiguousarray(ct.hounsfield[box]), runs, found.source)
    if not any(roi.name in runs for roi in bodies):
        organs = [roi.name for roi in drawn if roi.name in runs and not _is_equipment(roi)]
        name, (body, remarks) = distinct_names([*runs, "BODY"])[-1], body_of(anatomy, organs)
        anatomy = replace(anatomy, runs={name: runs_of(body)} | runs)
        notes.append(
            f"The structure set has no outline of the body, so {name} is made from the CT.{remarks}"
        )
    used = [roi for roi in rois if roi.name in runs]
    remarks_on = {
        "Left out, as they enclose no voxel of the CT": [
            roi for roi in rois if roi.name not in runs and not roi.fault
        ],
        "Cut off where the CT ends": [r for r in used if _is_cut_off(r, ct.grid, ct.heights)],
        "Left out, as the couch is not modelled": [r for r in found.rois if r not in rois],
        "Given the CT's density, not the one assigned to them": [
            roi for roi in used if roi.overrides_density or "BOLUS" in roi.kinds
        ],
    }
    for roi in used:
        for doubt in dict.fromkeys(roi.doubts):
            remarks_on.setdefault(doubt, []).append(roi)
    notes += [f"{k}: {', '.join(r.name for r in of)}." for k, of in remarks_on.items() if of]
    return anatomy, notes + [f"{roi.name} is left out: {roi.fault}." for roi in faulty]


def _is_body(roi: Roi) -> bool:
    return "EXTERNAL" in roi.kinds or fold(roi.name) in _BODY_NAMES


def _is_equipment(roi: Roi) -> bool:
    return "FIXATION_DEVICE" in roi.kinds or fold(roi.name).startswith(_COUCH_NAMES)


def _heights(roi: Roi) -> np.ndarray:
    return np.array(list(map(height_of, roi.contours)))


def _is_cut_off(roi: Roi, grid: Grid, slices: np.ndarray) -> bool:
    """At an end, or by over half a pixel at a side."""
    steps = ((np.concatenate(roi.contours) - grid.origin_mm) / grid.voxel_size_mm)[:, 1:]
    at_a_side = ((steps < -1) | (steps > grid.shape[1:])).any()
    return bool(at_a_side or not within(slices, _heights(roi)).all())


def _check_covered(rois: list[Roi], slices: np.ndarray) -> None:
    """Slices that are missing at an end leave no gap to find."""
    for roi in rois:
        heights = _heights(roi)
        if len(beyond := heights[~within(slices, heights)]):
            raise ValueError(
                f"CT slices are missing: {roi.name!r} has a contour at z = {beyond[0]:g} mm, "
                f"and the slices run from {slices[0]:g} to {slices[-1]:g} mm"
            )


def _box(rois: list[Roi], grid: Grid) -> tuple[slice, ...]:
    points = np.concatenate([contour for roi in rois for contour in roi.contours])
    border = np.maximum(_BORDER_MM, [max(max(roi.slabs) for roi in rois) / 2, 0, 0])
    ends = np.array([points.min(0) - border, points.max(0) + border])
    box = tuple(slice(*np.searchsorted(axis, ends[:, k])) for k, axis in enumerate(grid.axes))
    if any(part.start == part.stop for part in box):
        raise ValueError("the structures lie outside the CT")
    return box
