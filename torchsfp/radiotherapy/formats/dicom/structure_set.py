"""The regions of interest in an RTSTRUCT."""

from dataclasses import dataclass

import numpy as np
from pydicom import Dataset

from torchsfp.radiotherapy.case.regions import distinct_names
from torchsfp.radiotherapy.formats.dicom.contours import SAME_PLANE_MM
from torchsfp.radiotherapy.formats.dicom.files import has_value, numbers, required


@dataclass(frozen=True, eq=False)
class Roi:
    """`kind` is the RT ROI Interpreted Type. `contours` are the closed ones, as (z, y, x) in mm."""

    name: str
    kind: str
    frame: str
    contours: list[np.ndarray]
    overrides_density: bool


def read_rois(dataset: Dataset) -> list[Roi]:
    listed = required(dataset, "StructureSetROISequence")
    names = [str(roi.get("ROIName") or "").strip() or f"ROI {_number(roi)}" for roi in listed]
    drawn = required(dataset, "ROIContourSequence")
    observed = dataset.get("RTROIObservationsSequence") or []
    rois = []
    for name, roi in zip(distinct_names(names), listed, strict=True):
        shapes, facts = (
            [item for item in items if item.get("ReferencedROINumber") == _number(roi)]
            for items in (drawn, observed)
        )
        contours = [
            _points(contour, name)
            for shape in shapes
            for contour in shape.get("ContourSequence") or []
            if str(contour.get("ContourGeometricType")).startswith("CLOSED")
            and has_value(contour, "ContourData")
        ]
        kind = next((str(fact.get("RTROIInterpretedType") or "") for fact in facts), "")
        overrides = any(fact.get("ROIPhysicalPropertiesSequence") for fact in facts)
        frame = str(required(roi, "ReferencedFrameOfReferenceUID"))
        rois.append(Roi(name, kind, frame, contours, overrides))
    return rois


def referenced_series(dataset: Dataset) -> set[str]:
    """The image series that the structures were drawn on."""
    return {
        series.get("SeriesInstanceUID")
        for frame in dataset.get("ReferencedFrameOfReferenceSequence") or []
        for study in frame.get("RTReferencedStudySequence") or []
        for series in study.get("RTReferencedSeriesSequence") or []
    }


def _number(roi: Dataset) -> int:
    return int(required(roi, "ROINumber"))


def _points(contour: Dataset, name: str) -> np.ndarray:
    values = numbers(contour, "ContourData")
    if len(values) % 3:
        raise ValueError(f"a contour of {name!r} is not a list of points")
    points = values.reshape(-1, 3)[:, ::-1]
    if np.ptp(points[:, 0]) > 4 * SAME_PLANE_MM:
        raise ValueError(f"a contour of {name!r} is tilted: it does not lie in an axial plane")
    return points
