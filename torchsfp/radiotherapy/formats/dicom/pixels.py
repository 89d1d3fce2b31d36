"""An image's stored values, and where in the patient they lie."""

import numpy as np
from pydicom import Dataset
from pydicom.pixels import pixel_array

from torchsfp.radiotherapy.formats.dicom.attributes import code, number, numbers, required

MOST_TILT = 5e-4  # radians: a quarter of a millimetre across the widest CT
SAME_PLACE_MM = 0.11  # some scanners round positions to a tenth


def stored_values(dataset: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The values as frames by rows by columns, and which of them equal the padding."""
    cells = _cells(dataset)
    width, bits = 8 * cells.itemsize, int(dataset.BitsStored)
    # The bits around the stored ones may hold anything, and pydicom does not look at HighBit.
    top = min(max(bits, (dataset.get("HighBit") or 0) + 1), width)
    stored = cells << (width - top) >> (width - min(bits, width))
    stated = [dataset.get(f"PixelPadding{each}") for each in ("Value", "RangeLimit")]
    if stated[0] is None:
        return stored, np.zeros(stored.shape, bool)
    # Writers mix up US and SS here, so that 63536 stands for -2000, and the reverse.
    ends = np.array([each for each in stated if each is not None]).astype(cells.dtype)
    padding = (stored >= ends.min()) & (stored <= ends.max())
    if top == bits:  # a padding value may need more bits than are said to be stored
        padding |= (cells >= ends.min()) & (cells <= ends.max())
    return stored, padding


def directions(dataset: Dataset, *, axial: bool = False) -> np.ndarray:
    """The (x, y, z) unit vectors across the frames, down a column and along a row."""
    across, down = numbers(dataset, "ImageOrientationPatient", 6).reshape(2, 3)
    stated = np.array([np.cross(across, down), down, across])
    lengths = np.linalg.norm(stated, axis=1, keepdims=True)
    if abs(lengths - 1).max() > 0.01:
        raise ValueError("its ImageOrientationPatient is not two unit vectors at a right angle")
    stated /= lengths
    square = np.rint(stated)
    if abs(stated - square)[1:].max() > MOST_TILT or (axial and not square[0, 2]):
        tilt = np.degrees(np.arccos(min(1, abs(stated[0, 2]))))
        how = f"tilted by {tilt:.3g}° from the axial plane" if tilt > 0.02 else "rotated in plane"
        raise ValueError(f"the images are {how}; resample them to the patient's axes first")
    return square


def in_patient_axes(
    cube: np.ndarray, offsets: np.ndarray, dataset: Dataset
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Frames, at `offsets` along their normal, as (z, y, x) with ascending axes."""
    corner = numbers(dataset, "ImagePositionPatient", 3)
    spacing = numbers(dataset, "PixelSpacing", 2)
    if spacing.min() <= 0:
        raise ValueError("its PixelSpacing is not positive")
    steps = [offsets, *(spacing[k] * np.arange(cube.shape[k + 1]) for k in range(2))]
    units = directions(dataset)
    along = abs(units).argmax(1)
    order = np.argsort(-along)
    axes = [corner[along[k]] + units[k, along[k]] * steps[k] for k in order]
    falling = tuple(k for k, axis in enumerate(axes) if axis[0] > axis[-1])
    return np.flip(cube.transpose(order), falling), [np.sort(axis) for axis in axes]


def _cells(dataset: Dataset) -> np.ndarray:
    data, syntax = required(dataset, "PixelData"), dataset.file_meta.TransferSyntaxUID
    shades = code(dataset, "PhotometricInterpretation") or "MONOCHROME2"
    if not shades.startswith("MONOCHROME") or dataset.get("SamplesPerPixel") not in (None, 1):
        raise ValueError(f"its pixels are colours (PhotometricInterpretation {shades})")
    rows, columns, width = (required(dataset, k) for k in ("Rows", "Columns", "BitsAllocated"))
    required(dataset, "PixelRepresentation")
    frames, size = int(number(dataset, "NumberOfFrames", 0)), rows * columns * width // 8
    if not syntax.is_compressed:
        frames = frames or len(data) // size
        if len(data[max(frames, 1) * size :].rstrip(b"\0")) > 1:
            raise ValueError("it holds more pixels than its Rows, Columns and NumberOfFrames say")
    frames = frames or 1
    if not dataset.get("BitsStored"):
        dataset.BitsStored = width
    dataset.PhotometricInterpretation, dataset.SamplesPerPixel = shades, 1
    dataset.add_new("NumberOfFrames", "IS", frames)
    try:
        cells = pixel_array(dataset, correct_unused_bits=False)
    except StopIteration:
        raise EOFError("its compressed pixels end before the last frame") from None
    except (RuntimeError, AttributeError) as error:
        raise ValueError(
            f"its pixels ({syntax.name}) cannot be decoded; export the file uncompressed ({error})"
        ) from error
    return cells.astype(cells.dtype.newbyteorder("="), copy=False).reshape(frames, rows, columns)
