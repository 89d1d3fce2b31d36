"""Reading one DICOM file, and turning its pixels to the patient's axes."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom.dataelem import RawDataElement
from pydicom.errors import BytesLengthException
from pydicom.uid import ImplicitVRLittleEndian

from torchsfp.radiotherapy.formats.errors import reading

_PREAMBLE_BYTES = 128
_UNDEFINED_LENGTH = 0xFFFFFFFF
_MOST_TILT = 5e-4  # radians: a quarter of a millimetre across the widest CT


def is_dicom(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(_PREAMBLE_BYTES + 4)
    # Older planning systems write no preamble, and begin with a tag of group 2 or 8.
    return start[_PREAMBLE_BYTES:] == b"DICM" or start[:2] in (b"\x02\0", b"\x08\0")


@contextmanager
def opened(path: Path, *, pixels: bool = True) -> Iterator[pydicom.Dataset]:
    """pydicom parses on first use, so errors within the block are the file's too."""
    with reading(path):
        try:
            dataset = pydicom.dcmread(path, force=True, stop_before_pixels=not pixels)
            dataset.file_meta.setdefault("TransferSyntaxUID", ImplicitVRLittleEndian)
            for raw in dataset.elements():
                if (
                    isinstance(raw, RawDataElement)
                    and len(raw.value or b"") < raw.length < _UNDEFINED_LENGTH
                ):
                    raise EOFError(f"the element {raw.tag} ends early")
            yield dataset
        except BytesLengthException as error:
            raise EOFError(error) from error


def has_value(dataset: pydicom.Dataset, keyword: str) -> bool:
    """Without parsing the value, which is slow for a contour."""
    return keyword in dataset and dataset.get_item(keyword).value not in (None, "", b"")


def required(dataset: pydicom.Dataset, keyword: str) -> Any:
    if not has_value(dataset, keyword):
        raise ValueError(f"it has no {keyword}")
    return dataset.get(keyword)


def numbers(dataset: pydicom.Dataset, keyword: str, count: int | None = None) -> np.ndarray:
    raw = dataset.get_item(keyword) if keyword in dataset else None
    if isinstance(raw, RawDataElement) and raw.value:  # pydicom makes an object of each number
        values = np.array(raw.value.rstrip(b"\0 ").split(b"\\"), np.float64)
    else:
        values = np.array(required(dataset, keyword), np.float64, ndmin=1)
    if count not in (None, len(values)) or not np.isfinite(values).all():
        raise ValueError(f"its {keyword} is not {count or 'a list of'} finite numbers")
    return values


def pixels_of(dataset: pydicom.Dataset) -> np.ndarray:
    required(dataset, "PixelData")
    try:
        return dataset.pixel_array
    except (RuntimeError, AttributeError) as error:
        raise ValueError(
            f"its pixels ({dataset.file_meta.TransferSyntaxUID.name}) cannot be decoded; "
            f"export the file uncompressed ({error})"
        ) from error


def axial_directions(dataset: pydicom.Dataset) -> np.ndarray:
    """The (x, y, z) unit vectors along a row and down a column, which must follow x and y."""
    directions = numbers(dataset, "ImageOrientationPatient", 6).reshape(2, 3)
    square = np.rint(directions)
    if abs(directions - square).max() > _MOST_TILT or abs(np.cross(*square)[2]) != 1:
        tilt = np.degrees(np.arccos(min(1, abs(np.cross(*directions)[2]))))
        how = f"tilted by {tilt:.3g}° from the axial plane" if tilt > 0.02 else "rotated in plane"
        raise ValueError(f"the images are {how}; resample them to the patient's axes first")
    return square


def in_patient_axes(
    cube: np.ndarray, heights: np.ndarray, dataset: pydicom.Dataset
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Frames by rows by columns as (z, y, x), with ascending axes. `heights` is each frame's z."""
    across, down = axial_directions(dataset)
    corner = numbers(dataset, "ImagePositionPatient", 3)
    spacing = numbers(dataset, "PixelSpacing", 2)
    if spacing.min() <= 0:
        raise ValueError("its PixelSpacing is not positive")
    axes = [heights]
    for direction, step, count in zip((down, across), spacing, cube.shape[1:], strict=True):
        along = abs(direction).argmax()
        axes.append(corner[along] + direction[along] * step * np.arange(count))
    if down[0]:  # the patient lies on one side
        cube, axes = cube.swapaxes(1, 2), [axes[0], axes[2], axes[1]]
    falling = tuple(k for k, axis in enumerate(axes) if axis[0] > axis[-1])
    return np.flip(cube, falling), [np.sort(axis) for axis in axes]
