"""A series of CT slices as one cube."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
from pydicom import Dataset

from torchsfp.radiotherapy.case.grid import Grid
from torchsfp.radiotherapy.case.size_limits import MAX_VOXELS, check_size
from torchsfp.radiotherapy.formats.dicom import spacing
from torchsfp.radiotherapy.formats.dicom.attributes import code, codes, hint, items, text
from torchsfp.radiotherapy.formats.dicom.files import opened
from torchsfp.radiotherapy.formats.dicom.hounsfield import doubts_on_values, hounsfield_of
from torchsfp.radiotherapy.formats.dicom.pixels import (
    MOST_TILT,
    SAME_PLACE_MM,
    directions,
    in_patient_axes,
    stored_values,
)

# The functional groups in which an enhanced CT keeps what a slice's own file would hold.
_GROUPS = ["PlanePosition", "PlaneOrientation", "PixelMeasures"]
_GROUPS += ["PixelValueTransformation", "CTImageFrameType"]


@dataclass(frozen=True, eq=False)
class Slice:
    """`hounsfield` is along the ascending `y` and `x`. `thickness` and `number` may be NaN."""

    path: Path
    uid: str
    frame: str
    z: float
    y: np.ndarray
    x: np.ndarray
    hounsfield: np.ndarray
    thickness: float
    number: float


@dataclass(frozen=True, eq=False)
class Ct:
    """`heights` are those of the scanned slices, which the grid's planes may lie between."""

    grid: Grid
    hounsfield: np.ndarray
    heights: np.ndarray
    notes: list[str]


def read_ct(paths: list[Path], images: Collection[str], drawn: Sequence[np.ndarray]) -> Ct:
    """`images` are the UIDs that the structure set names, and `drawn` each structure's heights."""
    slices: list[Slice] = []
    notes: list[str] = []
    for path in paths:
        slices += read_slices(path, notes)
        check_size(sum(each.hounsfield.size for each in slices), MAX_VOXELS, "voxels")
    slices = _one_at_each_height(sorted(slices, key=lambda each: each.z), images, notes)
    if len(slices) < 2:
        raise ValueError("the CT has only one slice; the others are missing")
    _check_aligned(slices)
    heights, planes = np.array([each.z for each in slices]), [each.hounsfield for each in slices]
    if spacing.is_even(heights):
        axis, cube = heights, np.stack(planes)
    else:
        thicknesses, numbers = np.array([(each.thickness, each.number) for each in slices]).T
        spacing.check_complete(heights, thicknesses, numbers, drawn)
        axis, cube = spacing.resampled(heights, planes)
        notes.append(spacing.note_on(heights, axis))
    axes = axis, slices[0].y, slices[0].x
    sizes = tuple(round(float(np.ptp(each)) / (len(each) - 1), 9) for each in axes)
    grid = Grid(cube.shape, tuple(round(float(each[0]), 9) for each in axes), sizes)
    return Ct(grid, cube, heights, [*dict.fromkeys(notes), *doubts_on_values(cube)])


def read_slices(path: Path, notes: list[str]) -> list[Slice]:
    with opened(path) as dataset:
        stored, padding = stored_values(dataset)
        if min(stored.shape[1:]) < 2:
            raise ValueError("its image is a single line")
        slices = []
        for k in _frames(dataset, len(stored)):
            directions(dataset, axial=True)
            values = hounsfield_of(stored[k], padding[k], dataset, notes)
            (plane,), ((z,), y, x) = in_patient_axes(values[None], np.zeros(1), dataset)
            uid, frame = (text(dataset, k) for k in ("SOPInstanceUID", "FrameOfReferenceUID"))
            hints = (hint(dataset, k) for k in ("SliceThickness", "InstanceNumber"))
            slices.append(Slice(path, uid, frame, z, y, x, plane, *hints))
        notes += _remarks(dataset)
        return slices


def _frames(dataset: Dataset, count: int) -> Iterator[int]:
    """Each frame's index, while `dataset` holds that frame's attributes as a slice's would."""
    frames = items(dataset, "PerFrameFunctionalGroupsSequence") or [Dataset()]
    if len(frames) != count:
        raise ValueError(
            "it is a multi-frame image, and its PerFrameFunctionalGroupsSequence does not place "
            f"its {count} frames; export a file for each slice"
        )
    for index, own in enumerate(frames):
        for groups in (*items(dataset, "SharedFunctionalGroupsSequence"), own):
            for name in _GROUPS:
                for group in items(groups, f"{name}Sequence"):
                    dataset.update(group)
            if mappings := items(groups, "RealWorldValueMappingSequence"):
                dataset.RealWorldValueMappingSequence = mappings
        if "LOCALIZER" not in codes(dataset, "FrameType"):
            yield index


def _remarks(dataset: Dataset) -> Iterator[str]:
    if code(dataset, "LossyImageCompression") == "01":
        yield "The CT has been through LossyImageCompression, so its values are not the scanner's."
    if code(dataset, "AnatomicalOrientationType") == "QUADRUPED":
        yield "The AnatomicalOrientationType is QUADRUPED, and the axes are named as for a human."
    if abs(tilt := hint(dataset, "GantryDetectorTilt")) > np.degrees(MOST_TILT):
        yield (
            f"The CT's GantryDetectorTilt is {tilt:g}°, but its slices are stated to be axial, "
            "and are read so."
        )


def _one_at_each_height(
    slices: list[Slice], images: Collection[str], notes: list[str]
) -> list[Slice]:
    """A series may hold several phases, of which the structure set names one."""
    named = [each for each in slices if each.uid in images]
    heights = np.array([each.z for each in named])
    kept = [s for s in slices if s.uid in images or (abs(heights - s.z) >= SAME_PLACE_MM).all()]
    for one, other in pairwise(kept):
        if other.z - one.z < SAME_PLACE_MM:
            files = " and ".join(dict.fromkeys([str(one.path), str(other.path)]))
            raise ValueError(f"two CT slices of one series lie at z = {one.z:g} mm: {files}")
    if len(kept) < len(slices):
        notes.append(
            "Where the series has several slices at one place, the structure set's is used."
        )
    return kept


def _check_aligned(slices: list[Slice]) -> None:
    first = slices[0]
    for each in slices:
        if each.frame != first.frame:
            raise ValueError(
                f"the CT slices differ in their frame of reference: {first.path} and {each.path}"
            )
        stretch = max(abs(np.ptp(each.y) - np.ptp(first.y)), abs(np.ptp(each.x) - np.ptp(first.x)))
        if each.hounsfield.shape != first.hounsfield.shape or stretch > SAME_PLACE_MM:
            raise ValueError(
                "the CT slices differ in size, pixel spacing or orientation: "
                f"{first.path} and {each.path}"
            )
    shift = np.ptp([(each.y[0], each.x[0]) for each in slices], axis=0).max()
    if shift > SAME_PLACE_MM + MOST_TILT * (slices[-1].z - first.z):
        raise ValueError(
            f"the CT slices are shifted sideways by up to {shift:.3g} mm, as by a tilted gantry; "
            "resample them to the patient's axes first"
        )
