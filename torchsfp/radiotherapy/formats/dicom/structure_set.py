"""The regions of interest in an RTSTRUCT. A fault in one of them does not spoil the others."""

import re
from dataclasses import dataclass, field

import numpy as np
from pydicom import Dataset

from torchsfp.radiotherapy.case.regions import distinct_names
from torchsfp.radiotherapy.formats.dicom.attributes import (
    code,
    hint,
    items,
    number,
    numbers,
    required,
    text,
)

_MOST_WARP_MM = 0.5  # the most tilt that a CT may have, across its diagonal
_SERIES = (
    "ReferencedFrameOfReferenceSequence",
    "RTReferencedStudySequence",
    "RTReferencedSeriesSequence",
)


@dataclass(eq=False)
class Roi:
    """One structure.

    Attributes:
        kinds: Its RT ROI Interpreted Types.
        contours: The closed ones, as rows of (z, y, x) in mm.
        slabs: Each contour's stated thickness in mm, or 0.
        doubts: A phrase for each thing that had to be interpreted.
        fault: Why it cannot be used, if so. It then has no contours.
    """

    name: str
    frame: str
    kinds: set[str] = field(default_factory=set)
    overrides_density: bool = False
    contours: list[np.ndarray] = field(default_factory=list)
    slabs: list[float] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    fault: str = ""

    def leave_out(self, fault: str) -> None:
        self.contours, self.slabs, self.doubts, self.fault = [], [], [], fault


@dataclass(frozen=True)
class References:
    """The UIDs of what the structures were drawn on."""

    frames: set[str]
    series: set[str]
    images: set[str]


def read_rois(dataset: Dataset) -> list[Roi]:
    listed = required(dataset, "StructureSetROISequence")
    required(dataset, "ROIContourSequence")
    drawn, observed = (
        _by_roi(dataset, f"{k}Sequence") for k in ("ROIContour", "RTROIObservations")
    )
    keys = [_key(item, "ROINumber") for item in listed]
    # Contours of a number that is not listed have no name, and are not passed over for that.
    unlisted = [key for key in drawn if key not in keys]
    listed, keys = [*listed, *(Dataset() for _ in unlisted)], keys + unlisted
    names = [
        re.sub(r"[\0-\x1f]+", " ", text(item, "ROIName")).strip() or f"ROI {key}"
        for item, key in zip(listed, keys, strict=True)
    ]
    rois = []
    for name, key, item in zip(distinct_names(names), keys, listed, strict=True):
        facts = observed.get(key, [])
        roi = Roi(name, text(item, "ReferencedFrameOfReferenceUID"))
        roi.kinds = {code(fact, "RTROIInterpretedType") for fact in facts}
        roi.overrides_density = any(
            items(fact, "ROIPhysicalPropertiesSequence") or text(fact, "MaterialID")
            for fact in facts
        )
        try:
            if key == "?" or key in unlisted:
                raise ValueError("no ROINumber ties its contours to its name")
            if keys.count(key) > 1:
                raise ValueError(f"another structure has its ROINumber, {key}")
            for shape in drawn.get(key, []):
                # On such planes a structure is drawn wherever it is present (PS3.3 C.8.8.6.4).
                planes = items(shape, "SourcePixelPlanesCharacteristicsSequence")
                spacing = abs(number(planes[0], "SpacingBetweenSlices", 0)) if planes else 0
                for contour in items(shape, "ContourSequence"):
                    _add_contour(roi, contour, spacing)
        except ValueError as error:
            roi.leave_out(str(error))
        rois.append(roi)
    return rois


def read_references(dataset: Dataset) -> References:
    def uids(keyword: str, *path: str) -> set[str]:
        return {text(item, keyword) for item in items(dataset, *path)} - {""}

    image = "ReferencedSOPInstanceUID"
    return References(
        uids("FrameOfReferenceUID")
        | uids("FrameOfReferenceUID", _SERIES[0])
        | uids("ReferencedFrameOfReferenceUID", "StructureSetROISequence"),
        uids("SeriesInstanceUID", *_SERIES),
        # The contours' own images come first, since the series' list may hold all of its phases.
        uids(image, "ROIContourSequence", "ContourSequence", "ContourImageSequence")
        or uids(image, *_SERIES, "ContourImageSequence"),
    )


def _key(item: Dataset, keyword: str) -> str:
    value = hint(item, keyword)
    return "?" if np.isnan(value) else f"{value:.0f}"


def _by_roi(dataset: Dataset, sequence: str) -> dict[str, list[Dataset]]:
    found: dict[str, list[Dataset]] = {}
    for item in items(dataset, sequence):
        found.setdefault(_key(item, "ReferencedROINumber"), []).append(item)
    return found


def _add_contour(roi: Roi, contour: Dataset, spacing: float) -> None:
    shape = code(contour, "ContourGeometricType")
    if shape == "POINT":
        return
    if shape.startswith("OPEN"):
        roi.doubts.append("Read without their open contours (ContourGeometricType)")
        return
    if shape and not shape.startswith("CLOSED"):
        raise ValueError(f"a contour has the unknown ContourGeometricType {shape[:20]}")
    values = numbers(contour, "ContourData") if text(contour, "ContourData") else np.zeros(0)
    if len(values) % 3:
        raise ValueError(f"a contour has {len(values)} numbers, which is no list of points")
    points = values.reshape(-1, 3)[:, ::-1]
    # Writers differ in whether they count a first point that is repeated at the end.
    if abs(hint(contour, "NumberOfContourPoints") - len(points)) > 1:
        roi.doubts.append("Read from ContourData, although NumberOfContourPoints differs from it")
    if len(points) < 3:
        return
    if np.ptp(points[:, 0]) > _MOST_WARP_MM:
        raise ValueError("a contour is tilted: it does not lie in an axial plane")
    if not shape:
        roi.doubts.append("Read as closed, although a contour has no ContourGeometricType")
    slab = max(0.0, number(contour, "ContourSlabThickness", 0))
    is_offset = text(contour, "ContourOffsetVector")
    if is_offset and (offset := numbers(contour, "ContourOffsetVector", 3)).any():
        if slab:
            points = points + offset[::-1]
        else:  # PS3.3 C.8.8.6.2
            roi.doubts.append("Not moved by their ContourOffsetVector, as they state no slab")
    roi.contours.append(points)
    roi.slabs.append(slab or spacing)
