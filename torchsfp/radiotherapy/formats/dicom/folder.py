"""Finding the structure set in a folder, and the CT series that belongs to it."""

from dataclasses import dataclass
from pathlib import Path

from torchsfp.radiotherapy.formats.dicom.files import is_dicom, opened, required
from torchsfp.radiotherapy.formats.dicom.structure_set import Roi, read_rois, referenced_series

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
    slices: list[Path]
    rois: list[Roi]
    source: dict[str, str]
    notes: list[str]


def select(folder: Path, structure_set: Path | None) -> Selection:
    series, structure_sets = _contents(folder)
    if not series:
        raise ValueError(f"{folder} holds no CT slices")
    if structure_set is None and not structure_sets:
        raise ValueError(f"{folder} holds no RTSTRUCT")
    if structure_set is None and len(structure_sets) > 1:
        raise ValueError(
            f"{folder} holds {len(structure_sets)} structure sets; choose one with "
            f"--structure-set: {', '.join(map(str, structure_sets))}"
        )
    with opened(structure_set or structure_sets[0]) as dataset:
        if dataset.get("Modality") != "RTSTRUCT":
            raise ValueError("it is no RTSTRUCT")
        rois, drawn_on = read_rois(dataset), referenced_series(dataset)
        source = {"ReferencedSOPInstanceUID": str(required(dataset, "SOPInstanceUID"))}
    sources = {uid: _study(slices[0]) for uid, slices in series.items()}
    frames = {roi.frame for roi in rois}
    fitting = (
        [uid for uid in series if uid in drawn_on]
        or [uid for uid in series if sources[uid]["FrameOfReferenceUID"] in frames]
        or list(series)
    )
    if len(fitting) > 1:
        counts = " and ".join(str(len(series[uid])) for uid in fitting)
        raise ValueError(
            f"{folder} holds {len(fitting)} CT series, of {counts} slices, and the structure set "
            "does not single one out; keep only the planning CT in the folder"
        )
    slices, source = series[fitting[0]], source | sources[fitting[0]]
    for keyword in ("FrameOfReferenceUID", "StudyInstanceUID"):
        if not source[keyword]:
            raise ValueError(f"{slices[0]}: it has no {keyword}")
    frame = source["FrameOfReferenceUID"]
    for roi in rois:
        if roi.contours and roi.frame != frame:
            raise ValueError(
                f"the frame of reference of {roi.name!r} ({roi.frame}) is not the CT's ({frame}): "
                "the structures were drawn on other images"
            )
    notes = []
    if len(series) > 1:
        notes.append(f"Of {len(series)} CT series, the structure set's own is used.")
    if drawn_on and fitting[0] not in drawn_on:
        notes.append(
            "The structures were drawn on another series than this CT, in its frame of reference."
        )
    return Selection(slices, rois, source, notes)


def _study(path: Path) -> dict[str, str]:
    with opened(path, pixels=False) as dataset:
        return {key: str(dataset.get(key) or "") for key in (*STUDY_KEYWORDS, "PatientPosition")}


def _contents(folder: Path) -> tuple[dict[str, list[Path]], list[Path]]:
    """The CT slices by series, and the structure sets. Copies of a file count once."""
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder")
    series: dict[str, list[Path]] = {}
    structure_sets, seen = [], set()
    for path in sorted(folder.rglob("*")):
        if not path.is_file() or not is_dicom(path):
            continue
        with opened(path, pixels=False) as dataset:
            keys = ("Modality", "SeriesInstanceUID", "SOPInstanceUID", "ImagePositionPatient")
            modality, uid, *_ = identity = tuple(str(dataset.get(key)) for key in keys)
            if identity in seen:
                continue
            seen.add(identity)
            if modality == "RTSTRUCT":
                structure_sets.append(path)
            elif modality == "CT" and "LOCALIZER" not in (dataset.get("ImageType") or ()):
                series.setdefault(uid, []).append(path)
    return series, structure_sets
