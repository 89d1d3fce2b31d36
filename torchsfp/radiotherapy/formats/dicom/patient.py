"""A folder with a CT and its structure set, as an `Anatomy`."""

from pathlib import Path

import numpy as np
import scipy.ndimage

from torchsfp.radiotherapy.case.anatomy import Anatomy, runs_of
from torchsfp.radiotherapy.case.grid import Grid, within
from torchsfp.radiotherapy.case.regions import distinct_names, fold
from torchsfp.radiotherapy.formats.dicom.contours import filled
from torchsfp.radiotherapy.formats.dicom.ct import read_ct
from torchsfp.radiotherapy.formats.dicom.folder import select
from torchsfp.radiotherapy.formats.dicom.structure_set import Roi

_BODY_NAMES = ("body", "external", "patient", "outer contour")
_TISSUE_HU = -400
_BORDER_MM = 10


def read_patient(folder: Path, structure_set: Path | None = None) -> tuple[Anatomy, list[str]]:
    """The CT, cropped to the structures, and notes on what was left out or added."""
    found = select(folder, structure_set)
    grid, hounsfield = read_ct(found.slices)
    rois = [roi for roi in found.rois if roi.kind != "SUPPORT"]
    bodies = [roi for roi in rois if roi.contours and _is_body(roi)]
    cut_off = [roi for roi in rois if len(_heights_beyond(roi, grid))]
    _check_covered(bodies or rois, grid)
    notes, runs = list(found.notes), {}
    if bodies:
        box = _box(rois, grid)
        grid, hounsfield = grid.cropped(box), hounsfield[box]
    else:
        name = distinct_names([*(roi.name for roi in rois if roi.contours), "BODY"])[-1]
        runs[name] = runs_of(_body(hounsfield))
        notes.append(
            f"The structure set has no outline of the body, so {name} is made from the CT. "
            "Check in the report that it does not take in the couch."
        )
    runs |= {roi.name: each for roi in rois if len(each := filled(roi.contours, grid))}
    remarks = {
        "Left out, as they enclose no voxel of the CT": [r for r in rois if r.name not in runs],
        "Cut off where the CT ends": [roi for roi in cut_off if roi.name in runs],
        "Left out, as the couch is not modelled": [r for r in found.rois if r not in rois],
        "Given the CT's density, not the one assigned to them": [
            roi
            for roi in rois
            if roi.name in runs and (roi.overrides_density or roi.kind == "BOLUS")
        ],
    }
    notes += [f"{k}: {', '.join(r.name for r in named)}." for k, named in remarks.items() if named]
    return Anatomy(grid, np.ascontiguousarray(hounsfield), runs, found.source), notes


def _is_body(roi: Roi) -> bool:
    return roi.kind == "EXTERNAL" or fold(roi.name) in _BODY_NAMES


def _heights_beyond(roi: Roi, grid: Grid) -> np.ndarray:
    heights = np.array([contour[0, 0] for contour in roi.contours])
    return heights[~within(grid.axes[0], heights)]


def _check_covered(rois: list[Roi], grid: Grid) -> None:
    """Slices that are missing at an end leave no gap to find."""
    slices = grid.axes[0]
    for roi in rois:
        if len(beyond := _heights_beyond(roi, grid)):
            raise ValueError(
                f"CT slices are missing: {roi.name!r} has a contour at z = {beyond[0]:g} mm, "
                f"and the slices run from {slices[0]:g} to {slices[-1]:g} mm"
            )


def _box(rois: list[Roi], grid: Grid) -> tuple[slice, ...]:
    points = np.concatenate([contour for roi in rois for contour in roi.contours])
    ends = np.array([points.min(0) - _BORDER_MM, points.max(0) + _BORDER_MM])
    box = tuple(slice(*np.searchsorted(axis, ends[:, k])) for k, axis in enumerate(grid.axes))
    if any(part.start == part.stop for part in box):
        raise ValueError("the structures lie outside the CT")
    return box


def _body(hounsfield: np.ndarray) -> np.ndarray:
    """The largest piece of tissue, with the air that it encloses in each slice."""
    labels, count = scipy.ndimage.label(hounsfield > _TISSUE_HU)
    if not count:
        raise ValueError("the CT shows only air, and the structure set has no outline of the body")
    largest = labels == np.bincount(labels[labels > 0]).argmax()
    return np.array([scipy.ndimage.binary_fill_holes(plane) for plane in largest])
