"""What the files that torchsfp writes have in common."""

from typing import Any

from pydicom import Dataset, FileMetaDataset, uid
from pydicom.valuerep import format_number_as_ds

from torchsfp import __version__
from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.formats.dicom.folder import STUDY_KEYWORDS

PURPOSE = "torchsfp: for research, not patient care"


def item(**values: Any) -> Dataset:
    dataset = Dataset()
    for keyword, value in values.items():
        setattr(dataset, keyword, value)
    return dataset


def instance(sop_class: uid.UID, case: Case, **values: Any) -> Dataset:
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
        "SeriesDescription": PURPOSE,
        "Manufacturer": "torchsfp",
        "SoftwareVersions": __version__,
    }
    for keyword, value in (dict.fromkeys(blank, "") | study | common | values).items():
        setattr(dataset, keyword, value)
    return dataset


def reference(sop_class: uid.UID, referenced: str) -> list[Dataset]:
    return [item(ReferencedSOPClassUID=sop_class, ReferencedSOPInstanceUID=uid.UID(referenced))]


def decimals(values: Any) -> list[str]:
    """A decimal string may have 16 characters."""
    return [format_number_as_ds(round(float(value), 8)) for value in values]
