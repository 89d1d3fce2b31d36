"""RTDOSE files: another plan's to compare with, and this plan's to send back."""

import warnings
from pathlib import Path

import numpy as np
from pydicom import Dataset, uid
from pydicom.tag import Tag

from torchsfp.basics.files import replaced_atomically
from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.formats.dicom.attributes import (
    code,
    items,
    number,
    numbers,
    required_text,
)
from torchsfp.radiotherapy.formats.dicom.files import modality, opened
from torchsfp.radiotherapy.formats.dicom.pixels import (
    SAME_PLACE_MM,
    directions,
    in_patient_axes,
    stored_values,
)
from torchsfp.radiotherapy.formats.dicom.plans import rt_plan
from torchsfp.radiotherapy.formats.dicom.writing import PURPOSE, decimals, instance, reference

_MOST_COUNTS = 2_000_000_000  # some readers take the 32 bits as signed


def read_rtdose(path: Path, frame: str | None) -> tuple[np.ndarray, list[np.ndarray], str]:
    """The dose in Gy, its axes, and its Dose Type. It must be in `frame`, if that is known."""
    doubts: list[str] = []
    with opened(path) as dataset:
        if modality(dataset) != "RTDOSE":
            raise ValueError(f"it is no RTDOSE: its modality is {modality(dataset) or 'not given'}")
        if frame and frame != (own := required_text(dataset, "FrameOfReferenceUID")):
            raise ValueError(f"its frame of reference ({own}) is not the case's ({frame})")
        if (kind := code(dataset, "DoseType") or "UNSPECIFIED") == "ERROR":
            raise ValueError("its DoseType is ERROR: it holds a difference of doses")
        if (part := code(dataset, "DoseSummationType")) not in ("PLAN", "MULTI_PLAN"):
            whose = f"but a {part}'s" if part else "and does not say"
            doubts.append(f"may not hold a whole plan's dose, {whose} (DoseSummationType)")
        cube = _gray(dataset, doubts)
        if len(cube) < 2:
            raise ValueError("it holds one plane, not a volume")
        cube, axes = in_patient_axes(cube, _offsets(dataset, len(cube), doubts), dataset)
    for doubt in doubts:
        warnings.warn(f"{path} {doubt}", stacklevel=2)
    return cube, axes, kind


def _gray(dataset: Dataset, doubts: list[str]) -> np.ndarray:
    if (unit := required_text(dataset, "DoseUnits").upper()) != "GY":
        raise ValueError(f"its doses are not in Gy: its DoseUnits are {unit}")
    stored, padding = stored_values(dataset)
    if (scaling := number(dataset, "DoseGridScaling")) <= 0:
        raise ValueError("its DoseGridScaling is not positive")
    # Some writers repeat the scaling as a slope, for viewers.
    slope, intercept = number(dataset, "RescaleSlope", 1), number(dataset, "RescaleIntercept", 0)
    is_idle = not intercept and (slope == 1 or np.isclose(slope, scaling, rtol=1e-4, atol=0))
    if not is_idle or items(dataset, "ModalityLUTSequence"):
        raise ValueError(
            "it has a RescaleSlope, RescaleIntercept or ModalityLUTSequence beside its "
            "DoseGridScaling, so its doses can be read in two ways"
        )
    if stored[padding].any():
        doubts.append("has voxels with its PixelPaddingValue and no dose; they count as 0 Gy")
    return np.where(padding, 0, stored) * scaling


def _offsets(dataset: Dataset, count: int, doubts: list[str]) -> np.ndarray:
    """Along the normal from the first frame. They are given so, or as z (PS3.3 C.8.8.3.2)."""
    stated = numbers(dataset, "GridFrameOffsetVector", count)
    if not ((np.diff(stated) > 0).all() or (np.diff(stated) < 0).all()):
        raise ValueError("its planes are not in order: see its GridFrameOffsetVector")
    z, upward = numbers(dataset, "ImagePositionPatient", 3)[2], directions(dataset)[0, 2]
    if abs(stated[0]) <= SAME_PLACE_MM:
        return stated
    if abs(stated[0] - z) > SAME_PLACE_MM or not upward:
        raise ValueError(
            f"its GridFrameOffsetVector begins at {stated[0]:g} mm, which is neither 0 nor the z "
            f"of an axial image at {z:g} mm, so its planes cannot be placed"
        )
    if upward < 0:
        doubts.append(
            "is a flipped image whose GridFrameOffsetVector begins at its z; it is read as z"
        )
    return (stated - z) * upward


def dose_type(case: Case) -> str:
    return "EFFECTIVE" if "RBE-weighted" in case.dose_label else "PHYSICAL"


def write_rtdose(
    dose: np.ndarray, case: Case, path: Path, plan_path: Path, plan: Dataset | None = None
) -> None:
    """DICOM requires a dose to name its plan, so by default one without beams is written."""
    assert case.grid is not None
    grid, plan = case.grid, rt_plan(case) if plan is None else plan
    scaling = f"{(dose.max() or 1) / _MOST_COUNTS:.8e}"
    image = instance(
        uid.RTDoseStorage,
        case,
        Modality="RTDOSE",
        ImagePositionPatient=decimals(grid.origin_mm[::-1]),
        ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
        PixelSpacing=decimals(grid.voxel_size_mm[1:]),
        SliceThickness=decimals(grid.voxel_size_mm[:1]),
        GridFrameOffsetVector=decimals(grid.voxel_size_mm[0] * np.arange(grid.shape[0])),
        FrameIncrementPointer=Tag("GridFrameOffsetVector"),
        **dict(zip(("NumberOfFrames", "Rows", "Columns"), grid.shape, strict=True)),
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        BitsAllocated=32,
        BitsStored=32,
        HighBit=31,
        PixelRepresentation=0,
        DoseUnits="GY",
        DoseType=dose_type(case),
        DoseComment=PURPOSE,
        DoseSummationType="PLAN",
        DoseGridScaling=scaling,
        ReferencedRTPlanSequence=reference(plan.SOPClassUID, plan.SOPInstanceUID),
        PixelData=np.rint(dose / float(scaling)).astype("<u4").tobytes(),
    )
    for dataset, place in ((plan, plan_path), (image, path)):
        with replaced_atomically(place) as file:
            dataset.save_as(file, enforce_file_format=True)
