"""A water box of 240 by 200 mm with a PTV of 32 cc, whose every attribute a test can set."""

import numpy as np
from pydicom import uid

from tests.radiotherapy.dicom_files import FRAME, SERIES, item, save
from torchsfp.radiotherapy.formats.dicom.patient import read_patient

HEIGHTS = 2.5 * np.arange(24)
AXIS = 2.0 * np.arange(160) - 159
Y, X = np.meshgrid(AXIS, AXIS, indexing="ij")
IN_BODY = (abs(X) < 120) & (abs(Y) < 100)
WATER = np.where(IN_BODY, 0, -1000)


def box(heights, width, depth=None, x=0, y=0, **attributes):
    """A rectangle at each height, as points (x, y, z) with the contour's other attributes."""
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * [width / 2, (depth or width) / 2]
    return [(np.c_[corners + np.array([x, y]), [z] * 4], attributes) for z in heights]


def write_slices(folder, image=WATER, heights=HEIGHTS, tilt=0.0, stored=None, **changes):
    """`image` is in HU. It and each of `changes` may be a function of the height."""
    for z in heights:
        cells = (image(z) if callable(image) else image) + 1024 if stored is None else stored
        values = {
            "Modality": "CT",
            "SOPInstanceUID": f"1.5.{round(100 * z) + 10_000}",
            "SeriesInstanceUID": SERIES,
            "FrameOfReferenceUID": FRAME,
            "ImageOrientationPatient": [1, 0, tilt, 0, 1, 0],
            "ImagePositionPatient": [round(v, 6) for v in (-159 - tilt * z, -159, z - 159 * tilt)],
            "PixelSpacing": [2, 2],
            "Rows": 160,
            "Columns": 160,
            "SamplesPerPixel": 1,
            "PhotometricInterpretation": "MONOCHROME2",
            "BitsAllocated": 16,
            "BitsStored": 16,
            "HighBit": 15,
            "PixelRepresentation": 0,
            "RescaleSlope": 1,
            "RescaleIntercept": -1024,
            "PixelData": cells.astype(int).astype("<u2").tobytes(),
        }
        values |= {key: value(z) if callable(value) else value for key, value in changes.items()}
        save(folder / f"ct{z:g}", uid.CTImageStorage, **values)


def write_rois(path, more=None, heights=HEIGHTS, tilt=0.0, body=True, edit=None, **changes):
    """BODY, PTV and `more`. `edit` may change the last one's two items."""
    rois = {"BODY": box(heights, 240, 200)} if body else {}
    rois |= {"PTV": box(HEIGHTS[8:16], 40)} | (more or {})

    def contour(points, attributes):
        tilted = points + np.outer(points[:, 0], [0, 0, tilt])
        data = {"ContourData": tilted.round(6).ravel().tolist()}
        return item(**{"ContourGeometricType": "CLOSED_PLANAR"} | data | attributes)

    listed = [
        item(ROINumber=k, ROIName=name, ReferencedFrameOfReferenceUID=FRAME)
        for k, name in enumerate(rois)
    ]
    drawn = [
        item(ReferencedROINumber=k, ContourSequence=[contour(*each) for each in contours])
        for k, contours in enumerate(rois.values())
    ]
    if edit:
        edit(listed[-1], drawn[-1])
    values = {
        "Modality": "RTSTRUCT",
        "StructureSetROISequence": listed,
        "ROIContourSequence": drawn,
    }
    save(path, uid.RTStructureSetStorage, **values | changes)
    return path


def read(folder, *more, **options):
    """The anatomy with these structures, and its notes as one text."""
    write_rois(folder / "rs", *more, **options)
    anatomy, notes = read_patient(folder)
    return anatomy, " ".join(notes)


def mask(anatomy, name):
    cube = np.zeros(anatomy.grid.shape, bool)
    cube.flat[anatomy.voxels(name)] = True
    return cube
