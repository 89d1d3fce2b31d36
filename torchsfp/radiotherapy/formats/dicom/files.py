"""Opening a DICOM file, and telling what a file is even if it is damaged."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pydicom
from pydicom import Dataset, uid
from pydicom.dataelem import RawDataElement
from pydicom.errors import BytesLengthException
from pydicom.filereader import read_partial
from pydicom.tag import BaseTag, Tag

from torchsfp.radiotherapy.formats.dicom.attributes import code, text
from torchsfp.radiotherapy.formats.errors import reading

CT_CLASSES = (
    uid.CTImageStorage,
    uid.EnhancedCTImageStorage,
    uid.LegacyConvertedEnhancedCTImageStorage,
)
_MODALITIES: dict[str, str] = dict.fromkeys(CT_CLASSES, "CT")
_MODALITIES |= {uid.RTStructureSetStorage: "RTSTRUCT", uid.RTDoseStorage: "RTDOSE"}
_PREAMBLE_BYTES = 128
_UNDEFINED_LENGTH = 0xFFFFFFFF


def is_dicom(path: Path) -> bool:
    # Older planning systems write no preamble, and begin with a tag of group 2 or 8.
    return has_preamble(path) or _start(path)[:2] in (b"\x02\0", b"\x08\0")


def has_preamble(path: Path) -> bool:
    return _start(path)[_PREAMBLE_BYTES:] == b"DICM"


@contextmanager
def opened(path: Path) -> Iterator[Dataset]:
    """pydicom parses on first use, so errors within the block are the file's too."""
    with reading(path):
        try:
            dataset = pydicom.dcmread(path, force=True)
            dataset.file_meta.setdefault("TransferSyntaxUID", uid.ImplicitVRLittleEndian)
            if cut := _cut_elements(dataset):
                raise EOFError(f"the element {cut[0]} ends early")
            yield dataset
        except BytesLengthException as error:
            raise EOFError(error) from error


def header(path: Path) -> Dataset:
    """As much as can be read of the attributes that say what a file is, and where it belongs."""
    for last in ("FrameOfReferenceUID", "Modality", "SpecificCharacterSet"):
        # The bytes may be anything, so pydicom may raise anything.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            return _read_up_to(path, Tag(last))
    return Dataset()


def sop_class(dataset: Dataset) -> str:
    meta = getattr(dataset, "file_meta", Dataset())
    return text(dataset, "SOPClassUID") or text(meta, "MediaStorageSOPClassUID")


def modality(dataset: Dataset) -> str:
    return code(dataset, "Modality") or _MODALITIES.get(sop_class(dataset), "")


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_PREAMBLE_BYTES + 4)


def _read_up_to(path: Path, last: BaseTag) -> Dataset:
    with path.open("rb") as file:
        dataset = read_partial(file, lambda tag, *_: not 0 < tag <= last, force=True)
    for part in (dataset, dataset.file_meta):
        for tag in _cut_elements(part):
            del part[tag]
    return dataset


def _cut_elements(dataset: Dataset) -> list[BaseTag]:
    return [
        raw.tag
        for raw in dataset.values()
        if isinstance(raw, RawDataElement)
        and len(raw.value or b"") < raw.length < _UNDEFINED_LENGTH
    ]
