"""RTDOSE files: another plan's to compare with, and this plan's to send back."""

import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from pydicom import Dataset, FileMetaDataset, uid
from pydicom.tag import Tag
from pydicom.valuerep import format_number_as_ds

from torchsfp import __version__
from torchsfp.basics.files import replaced_atomically
from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.formats.dicom.files import (
    axial_directions,
    in_patient_axes,
    numbers,
    opened,
    pixels_of,
    required,
)
from torchsfp.radiotherapy.formats.dicom.folder import STUDY_KEYWORDS

_PURPOSE = "torchsfp: for research, not patient care"
_MOST_COUNTS = 2_000_000_000  # some readers take the 32 bits as signed


def read_rtdose(path: Path, frame: str | None) -> tuple[np.ndarray, list[np.ndarray], str]:
    """The dose in Gy, its axes, and its Dose Type. It must be in `frame`, if that is known."""
    with opened(path) as dataset:
        if dataset.get("Modality") != "RTDOSE":
            raise ValueError(f"it is no RTDOSE: its modality is {dataset.get('Modality')}")
        if frame not in (None, own := required(dataset, "FrameOfReferenceUID")):
            raise ValueError(f"its frame of reference ({own}) is not the case's ({frame})")
        if (unit := required(dataset, "DoseUnits")) != "GY":
            raise ValueError(f"its doses are in the unit {unit}, not in Gy")
        if (part := dataset.get("DoseSummationType")) not in ("PLAN", "MULTI_PLAN"):
            warnings.warn(f"{path} may not hold a whole plan's dose, but a {part}'s", stacklevel=2)
        cube = pixels_of(dataset) * numbers(dataset, "DoseGridScaling", 1)
        if cube.ndim != 3:
            raise ValueError("it holds one plane, not a volume")
        heights = numbers(dataset, "GridFrameOffsetVector", len(cube))
        if not ((np.diff(heights) > 0).all() or (np.diff(heights) < 0).all()):
            raise ValueError("its planes are not in order")
        if heights[0] == 0:  # offsets along the normal; otherwise they are z itself
            first = numbers(dataset, "ImagePositionPatient", 3)[2]
            heights = first + heights * np.cross(*axial_directions(dataset))[2]
        return (*in_patient_axes(cube, heights, dataset), str(dataset.get("DoseType")))


def dose_type(case: Case) -> str:
    return "EFFECTIVE" if "RBE-weighted" in case.dose_label else "PHYSICAL"


def write_rtdose(dose: np.ndarray, case: Case, path: Path, plan_path: Path) -> None:
    """DICOM requires a dose to name its plan, so one without beams is written for it."""
    assert case.anatomy is not None and case.grid is not None
    grid, source = case.grid, case.anatomy.source
    plan = _instance(
        uid.RTPlanStorage,
        case,
        Modality="RTPLAN",
        RTPlanLabel="torchsfp",
        RTPlanDescription=f"{_PURPOSE}. It has no beams, and cannot be delivered.",
        RTPlanDate=time.strftime("%Y%m%d"),
        RTPlanTime=time.strftime("%H%M%S"),
        PlanIntent="RESEARCH",
        ApprovalStatus="UNAPPROVED",
        RTPlanGeometry="PATIENT",
        ReferencedStructureSetSequence=_reference(
            uid.RTStructureSetStorage, source["ReferencedSOPInstanceUID"]
        ),
    )
    scaling = f"{(dose.max() or 1) / _MOST_COUNTS:.8e}"
    image = _instance(
        uid.RTDoseStorage,
        case,
        Modality="RTDOSE",
        ImagePositionPatient=_decimals(grid.origin_mm[::-1]),
        ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
        PixelSpacing=_decimals(grid.voxel_size_mm[1:]),
        SliceThickness=_decimals(grid.voxel_size_mm[:1]),
        GridFrameOffsetVector=_decimals(grid.voxel_size_mm[0] * np.arange(grid.shape[0])),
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
        DoseComment=_PURPOSE,
        DoseSummationType="PLAN",
        DoseGridScaling=scaling,
        ReferencedRTPlanSequence=_reference(uid.RTPlanStorage, plan.SOPInstanceUID),
        PixelData=np.rint(dose / float(scaling)).astype("<u4").tobytes(),
    )
    for dataset, place in ((plan, plan_path), (image, path)):
        with replaced_atomically(place) as file:
            dataset.save_as(file, enforce_file_format=True)


def _instance(sop_class: uid.UID, case: Case, **values: Any) -> Dataset:
    """A series of its own in the case's study."""
    assert case.anatomy is not None
    dataset = Dataset()
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian  # every system reads it
    blank = ["PatientName", "PatientBirthDate", "PatientSex", "ReferringPhysicianName"]
    blank += ["AccessionNumber", "OperatorsName", "PositionReferenceIndicator"]
    study = {keyword: case.anatomy.source.get(keyword, "") for keyword in STUDY_KEYWORDS}
    dataset.SpecificCharacterSet = "ISO_IR 100" if str(study).isascii() else "ISO_IR 192"
    common = {
        "SOPClassUID": sop_class,
        "SOPInstanceUID": uid.generate_uid(None),
        "SeriesInstanceUID": uid.generate_uid(None),
        "SeriesNumber": 1,
        "InstanceNumber": 1,
        "SeriesDescription": _PURPOSE,
        "Manufacturer": "torchsfp",
        "SoftwareVersions": __version__,
    }
    for keyword, value in (dict.fromkeys(blank, "") | study | common | values).items():
        setattr(dataset, keyword, value)
    return dataset


def _reference(sop_class: uid.UID, instance: str) -> list[Dataset]:
    item = Dataset()
    item.ReferencedSOPClassUID, item.ReferencedSOPInstanceUID = sop_class, uid.UID(instance)
    return [item]


def _decimals(values: Any) -> list[str]:
    """A decimal string may have 16 characters."""
    return [format_number_as_ds(round(float(value), 8)) for value in values]
