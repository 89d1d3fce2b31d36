"""A small patient as DICOM files, and dicompyler-core as an independent reader of doses."""

import numpy as np
import pydicom
import pydicom.dicomio
from pydicom import DataElement, Dataset, FileMetaDataset, uid

from torchsfp.radiotherapy import Case
from torchsfp.radiotherapy.case.grid import Grid
from torchsfp.radiotherapy.formats.dicom.patient import read_patient

STUDY, FRAME, SERIES = "1.2.3.1", "1.2.3.2", "1.2.3.3"
Z, Y, X = -20 + 2.5 * np.arange(24), -150 + 2.0 * np.arange(44), 10 + 1.5 * np.arange(72)
# Each structure's boxes, as the ranges of z, y and x in mm. No side meets a voxel's centre.
BOXES = {
    "Skin": [((-21, 39), (-143, -71), (16.7, 109.7))],
    "PTV": [((1, 21), (-121, -101), (70.7, 91.7))],
    "Ring": [((-6, 16), (-131, -91), (25.7, 55.7)), ((-6, 16), (-121, -101), (34.7, 46.7))],
}
KINDS = {"Skin": "EXTERNAL", "PTV": "PTV"}
AXIAL = (1, 0, 0, 0, 1, 0)


def inside(name, axes=(Z, Y, X)):
    places = np.meshgrid(*axes, indexing="ij")
    masks = [
        np.all([(low < at) & (at < high) for at, (low, high) in zip(places, box, strict=True)], 0)
        for box in BOXES[name]
    ]
    return np.logical_xor.reduce(masks)


def hounsfield(z, y, x):
    """Soft tissue that differs along each axis, in air."""
    body = (y > -143) & (y < -71) & (x > 16.7) & (x < 109.7)
    return np.where(body, np.rint(0.4 * z + (y + 110) / 2 + (x - 61) / 1.5), -1000)


def item(**values):
    dataset = Dataset()
    for keyword, value in values.items():
        if isinstance(value, DataElement):
            dataset.add(value)
        else:
            setattr(dataset, keyword, value)
    return dataset


def save(path, sop_class, **values):
    common = {
        "SOPClassUID": sop_class,
        "SOPInstanceUID": uid.generate_uid(),
        "PatientName": "Roe^Jane",
        "PatientBirthDate": "19570304",
        "PatientID": "P17",
        "StudyInstanceUID": STUDY,
        "SpecificCharacterSet": "ISO_IR 192",
    }
    dataset = item(**common | values)
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    path.parent.mkdir(parents=True, exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)


def image(orientation, heights, values):
    """The attributes of frames that cover Y and X, with `values` at each pixel's own position."""
    across, down = np.reshape(orientation, (2, 3))
    sides = [(X, 1.5) if direction[0] else (Y, 2.0) for direction in (down, across)]
    corner = [axis[0 if (across + down)[k] > 0 else -1] for k, axis in enumerate((X, Y))]
    rows, columns = (step * np.arange(len(axis)) for axis, step in sides)
    x, y = (corner[k] + rows[:, None] * down[k] + columns * across[k] for k in range(2))
    return {
        "ImageOrientationPatient": list(orientation),
        "ImagePositionPatient": [*map(float, corner), float(heights[0])],
        "PixelSpacing": [step for _, step in sides],
        "Rows": len(rows),
        "Columns": len(columns),
        "SamplesPerPixel": 1,
        "PhotometricInterpretation": "MONOCHROME2",
        "BitsAllocated": 16,
        "BitsStored": 16,
        "HighBit": 15,
        "PixelRepresentation": 0,
        "PixelData": np.rint([values(z, y, x) for z in heights]).astype("<u2").tobytes(),
        "FrameOfReferenceUID": FRAME,
    }


def write_ct(folder, orientation=AXIAL, heights=Z, **changes):
    for k, z in enumerate(heights):
        values = image(orientation, [z], lambda *place: 2 * (hounsfield(*place) + 1024))
        values |= {"Modality": "CT", "SeriesInstanceUID": SERIES, "PatientPosition": "HFS"}
        values |= {"RescaleSlope": 0.5, "RescaleIntercept": -1024}
        save(folder / f"ct{k}", uid.CTImageStorage, **values | changes)


def write_structures(path, boxes=BOXES, kinds=KINDS, frame=FRAME, series=SERIES, heights=Z):
    def contours(name):
        return [
            item(
                ContourGeometricType="CLOSED_PLANAR",
                NumberOfContourPoints=4,
                ContourData=[x0, y0, z, x1, y0, z, x1, y1, z, x0, y1, z],
            )
            for (z0, z1), (y0, y1), (x0, x1) in boxes[name]
            for z in heights.tolist()
            if z0 < z < z1
        ]

    numbered = list(enumerate(boxes, 1))
    study = item(RTReferencedSeriesSequence=[item(SeriesInstanceUID=series)])
    save(
        path,
        uid.RTStructureSetStorage,
        Modality="RTSTRUCT",
        ReferencedFrameOfReferenceSequence=[item(RTReferencedStudySequence=[study])],
        StructureSetROISequence=[
            item(ROINumber=k, ROIName=name, ReferencedFrameOfReferenceUID=frame)
            for k, name in numbered
        ],
        ROIContourSequence=[
            item(ReferencedROINumber=k, ContourSequence=contours(name))
            for k, name in reversed(numbered)
        ],
        RTROIObservationsSequence=[
            item(ReferencedROINumber=k, RTROIInterpretedType=kinds.get(name, "ORGAN"))
            for k, name in numbered
        ],
    )


def write_patient(folder, orientation=AXIAL, **changes):
    write_ct(folder, orientation, **changes)
    write_structures(folder / "rs.dcm")
    return folder


def ramp(z, y, x):
    """A dose in Gy which linear interpolation keeps exactly."""
    return 30 + 0.1 * z + 0.05 * (y + 150) + 0.2 * x


def write_dose(path, orientation=AXIAL, heights=Z, **changes):
    normal = np.cross(*np.reshape(orientation, (2, 3)))[2]
    values = image(orientation, heights, lambda *place: 1000 * ramp(*place)) | {
        "Modality": "RTDOSE",
        "NumberOfFrames": len(heights),
        "GridFrameOffsetVector": ((heights - heights[0]) * normal).tolist(),
        "DoseGridScaling": 0.001,
        "DoseUnits": "GY",
        "DoseType": "PHYSICAL",
        "DoseSummationType": "PLAN",
    }
    save(path, uid.RTDoseStorage, **values | changes)
    return path


def ramp_case(folder):
    """The patient on a coarser grid, with one beamlet that gives the ramp."""
    anatomy, _ = read_patient(write_patient(folder))
    grid = Grid((24, 21, 23), (-20.0, -148.0, 11.5), (2.5, 4.0, 4.5))
    return Case(
        ramp(*np.meshgrid(*grid.axes, indexing="ij")).reshape(-1, 1),
        anatomy.structures_on(grid)[0],
        grid_shape=grid.shape,
        voxel_size_mm=grid.voxel_size_mm,
        origin_mm=grid.origin_mm,
        anatomy=anatomy,
    )


def independent_dvh(structure_set, dose, name):
    pydicom.dicomio.read_file = pydicom.dcmread  # its name before pydicom 3
    from dicompylercore import dvhcalc

    rois = pydicom.dcmread(structure_set).StructureSetROISequence
    number = next(roi.ROINumber for roi in rois if roi.ROIName == name)
    return dvhcalc.get_dvh(str(structure_set), str(dose), number)
