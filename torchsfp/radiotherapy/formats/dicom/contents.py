"""The CT series and structure sets in a folder. Other files may be anything, sound or not."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from pathlib import Path

from pydicom import Dataset

from torchsfp.radiotherapy.formats.dicom.attributes import codes, required, text
from torchsfp.radiotherapy.formats.dicom.files import (
    CT_CLASSES,
    has_preamble,
    header,
    is_dicom,
    modality,
    opened,
    sop_class,
)

Files = dict[Path, Dataset]  # with their headers


@dataclass
class Contents:
    """`unreadable` are the files that might be slices, since nothing tells what they are."""

    series: dict[str, Files] = field(default_factory=dict)
    structure_sets: Files = field(default_factory=dict)
    unreadable: list[Path] = field(default_factory=list)


def contents_of(folder: Path) -> Contents:
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder")
    found = Contents()
    for path in sorted(folder.rglob("*")):
        try:
            if not path.is_file() or not is_dicom(path):
                continue
        except OSError:
            found.unreadable.append(path)
            continue
        dataset = header(path)
        if modality(dataset) == "RTSTRUCT":
            found.structure_sets[path] = dataset
        elif _is_slice(dataset):
            if not (series := text(dataset, "SeriesInstanceUID")):
                with opened(path) as whole:  # if it ends early, it may be of any series
                    required(whole, "PixelData")
            found.series.setdefault(series, {})[path] = dataset
        elif not modality(dataset) and not sop_class(dataset) and has_preamble(path):
            found.unreadable.append(path)
    return found


def without_copies(
    files: Files, content: Callable[[Path], Hashable], notes: list[str]
) -> list[Path]:
    """Files of one UID are copies only if they have the same `content`, however it is encoded."""
    by_uid: dict[tuple[str, str], list[Path]] = {}
    for path, dataset in files.items():
        # Some writers give all slices one UID.
        key = text(dataset, "SOPInstanceUID"), text(dataset, "ImagePositionPatient")
        by_uid.setdefault(key, []).append(path)
    kept: list[Path] = []
    for paths in by_uid.values():
        versions: dict[Hashable, Path] = {}
        faults = []
        for path in paths if len(paths) > 1 else ():
            try:
                versions.setdefault(content(path), path)
            except ValueError as error:
                faults.append(f"A sound file of the same UID is used in place of {error}.")
        notes += faults if versions else []
        kept += versions.values() or paths[:1]
    return kept


def _is_slice(dataset: Dataset) -> bool:
    """Scouts, screen captures and raw data have the modality CT too."""
    if modality(dataset) != "CT" or "LOCALIZER" in codes(dataset, "ImageType"):
        return False
    return sop_class(dataset) in ("", *CT_CLASSES) or bool(text(dataset, "ImagePositionPatient"))
