"""Choosing the structure set in a folder, and the CT series that belongs to it."""

from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path

from torchsfp.radiotherapy.formats.dicom.attributes import code, required_text, text
from torchsfp.radiotherapy.formats.dicom.contents import Contents, Files, without_copies
from torchsfp.radiotherapy.formats.dicom.ct import read_slices
from torchsfp.radiotherapy.formats.dicom.files import modality, opened
from torchsfp.radiotherapy.formats.dicom.structure_set import (
    References,
    Roi,
    read_references,
    read_rois,
)

# All that a case keeps of the headers: what another system needs to file a dose with its study.
STUDY_KEYWORDS = (
    "PatientID",
    "StudyInstanceUID",
    "StudyID",
    "StudyDate",
    "StudyTime",
    "FrameOfReferenceUID",
)


@dataclass(frozen=True)
class Selection:
    """`images` are the UIDs of the slices that the structure set names."""

    slices: list[Path]
    images: set[str]
    rois: list[Roi]
    source: dict[str, str]
    notes: list[str]


def select(folder: Path, found: Contents, structure_set: Path | None) -> Selection:
    if not found.series:
        raise ValueError(f"{folder} holds no CT slices")
    notes: list[str] = []
    with opened(structure_set or _only_structure_set(folder, found, notes)) as dataset:
        if modality(dataset) != "RTSTRUCT":
            raise ValueError("it is no RTSTRUCT")
        rois, drawn_on = read_rois(dataset), read_references(dataset)
        source = {"ReferencedSOPInstanceUID": required_text(dataset, "SOPInstanceUID")}
        patient = text(dataset, "PatientID")
    series = _series(folder, found.series, drawn_on)
    slices = without_copies(found.series[series], _slices_in, notes)
    source |= _study(slices[0])
    is_named = series in drawn_on.series or _holds(found.series[series], drawn_on.images)
    _check_frames(rois, source["FrameOfReferenceUID"], drawn_on, is_named)
    if len(found.series) > 1:
        notes.append(f"Of {len(found.series)} CT series, the structure set's own is used.")
    if drawn_on.series and not is_named:
        notes.append(
            "The structures were drawn on another series than this CT, in its frame of reference."
        )
    present = {text(each, "SOPInstanceUID") for each in found.series[series].values()}
    if drawn_on.images & present and (absent := drawn_on.images - present):
        notes.append(f"The CT lacks {len(absent)} of the images that the structures were drawn on.")
    if patient and source["PatientID"] not in ("", patient):
        notes.append("The structure set's PatientID is not the CT's. Check that it is one patient.")
    return Selection(slices, drawn_on.images, rois, source, notes)


def _only_structure_set(folder: Path, found: Contents, notes: list[str]) -> Path:
    paths = without_copies(found.structure_sets, _structures_in, notes)
    if not paths:
        raise ValueError(f"{folder} holds no RTSTRUCT")
    if len(paths) > 1 and len(fitting := [p for p in paths if _may_fit(p, found.series)]) == 1:
        notes.append(
            f"Of {len(paths)} structure sets, the one in this CT's frame of reference is used."
        )
        return fitting[0]
    if len(paths) > 1:
        raise ValueError(
            f"{folder} holds {len(paths)} structure sets; choose one with "
            f"--structure-set: {', '.join(map(str, paths))}"
        )
    return paths[0]


def _may_fit(path: Path, series: dict[str, Files]) -> bool:
    """False for the structure set of an MR, or of a CT that is not there."""
    try:
        with opened(path) as dataset:
            frames = read_references(dataset).frames
    except ValueError:
        return True
    return not frames or any(_holds(f, frames, "FrameOfReferenceUID") for f in series.values())


def _series(folder: Path, series: dict[str, Files], drawn_on: References) -> str:
    fitting = list(series)
    for fits in (
        lambda uid: uid in drawn_on.series,
        lambda uid: _holds(series[uid], drawn_on.images),
        lambda uid: _holds(series[uid], drawn_on.frames, "FrameOfReferenceUID"),
    ):
        fitting = list(filter(fits, fitting)) or fitting
    if len(fitting) > 1:
        counts = " and ".join(str(len(series[uid])) for uid in fitting)
        raise ValueError(
            f"{folder} holds {len(fitting)} CT series, of {counts} slices, and the structure set "
            "does not single one out; keep only the planning CT in the folder"
        )
    return fitting[0]


def _holds(files: Files, uids: set[str], keyword: str = "SOPInstanceUID") -> bool:
    return any(text(dataset, keyword) in uids for dataset in files.values())


def _check_frames(rois: list[Roi], frame: str, drawn_on: References, is_named: bool) -> None:
    """Leave out the structures that are not known to be in the CT's frame of reference."""
    for roi in (roi for roi in rois if roi.contours and roi.frame != frame):
        if roi.frame:
            roi.leave_out(
                f"the frame of reference of {roi.name!r} ({roi.frame}) is not the CT's ({frame}), "
                "so it was drawn on other images"
            )
        elif drawn_on.frames == {frame} or (is_named and not drawn_on.frames):
            roi.doubts.append("Taken to be in the CT's frame of reference, as they state none")
        else:
            roi.leave_out("it states no frame of reference")


def _study(path: Path) -> dict[str, str]:
    with opened(path) as dataset:
        for keyword in ("FrameOfReferenceUID", "StudyInstanceUID"):
            required_text(dataset, keyword)
        study = {keyword: text(dataset, keyword) for keyword in STUDY_KEYWORDS}
        return study | {"PatientPosition": code(dataset, "PatientPosition")}


def _slices_in(path: Path) -> Hashable:
    return tuple(
        (each.z, *(array.tobytes() for array in (each.y, each.x, each.hounsfield)))
        for each in read_slices(path, [])
    )


def _structures_in(path: Path) -> Hashable:
    with opened(path) as dataset:
        return frozenset(read_references(dataset).series), frozenset(
            (
                (roi.name, roi.frame, frozenset(roi.kinds), roi.overrides_density, *roi.slabs),
                frozenset(contour.tobytes() for contour in roi.contours),
            )
            for roi in read_rois(dataset)
        )
