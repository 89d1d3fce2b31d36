"""A series of CT slices as one cube."""

from pathlib import Path

import numpy as np

from torchsfp.radiotherapy.case.grid import Grid
from torchsfp.radiotherapy.case.size_limits import MAX_VOXELS, check_size
from torchsfp.radiotherapy.formats.dicom.files import (
    axial_directions,
    in_patient_axes,
    numbers,
    opened,
    pixels_of,
)

_SAME_PLACE_MM = 0.11  # some scanners round positions to a tenth


def read_ct(paths: list[Path]) -> tuple[Grid, np.ndarray]:
    """The grid, and the Hounsfield units on it."""
    slices, corners, layouts, frames = [], [], set(), set()
    for path in paths:
        with opened(path) as dataset:
            directions = axial_directions(dataset).ravel()
            corners.append(numbers(dataset, "ImagePositionPatient", 3))
            stored = pixels_of(dataset)
            if stored.ndim != 2 or min(stored.shape) < 2:
                raise ValueError("a CT file must hold one grey slice; export a file for each")
            check_size(stored.size * len(paths), MAX_VOXELS, "voxels")
            layouts.add((*stored.shape, *numbers(dataset, "PixelSpacing", 2).round(4), *directions))
            frames.add(str(dataset.get("FrameOfReferenceUID")))
            slope, intercept = (numbers(dataset, f"Rescale{k}", 1) for k in ("Slope", "Intercept"))
            # Scanners pad the corners with values far below air.
            slices.append(np.rint(stored * slope + intercept).clip(-1024, 32767).astype(np.int16))
    if len(frames) > 1:
        raise ValueError("the CT slices differ in their frame of reference")
    if len(layouts) > 1:
        raise ValueError("the CT slices differ in size, pixel spacing or orientation")
    places = np.array(corners)
    if (shift := np.ptp(places[:, :2], axis=0).max()) > _SAME_PLACE_MM:
        raise ValueError(
            f"the CT slices are shifted sideways by up to {shift:.3g} mm, as by a tilted gantry; "
            "resample them to the patient's axes first"
        )
    order = places[:, 2].argsort()
    _check_even(places[order, 2])
    cube, axes = in_patient_axes(np.stack([slices[k] for k in order]), places[order, 2], dataset)
    sizes = tuple(round(float(np.ptp(axis)) / (len(axis) - 1), 9) for axis in axes)
    return Grid(cube.shape, tuple(float(axis[0]) for axis in axes), sizes), cube


def _check_even(heights: np.ndarray) -> None:
    if len(heights) < 2:
        raise ValueError("the CT has only one slice; the others are missing")
    gaps = np.diff(heights)
    if gaps.min() < _SAME_PLACE_MM:
        raise ValueError(f"two CT slices of one series lie at z = {heights[gaps.argmin()]:g} mm")
    usual = np.sort(gaps)[(len(gaps) - 1) // 2]
    if abs(heights - np.linspace(heights[0], heights[-1], len(heights))).max() > _SAME_PLACE_MM:
        k = abs(gaps - usual).argmax()
        raise ValueError(
            f"a CT slice is missing, or the spacing is uneven: z = {heights[k]:g} and "
            f"{heights[k + 1]:g} mm are {gaps[k]:.4g} mm apart, and most slices {usual:.4g} mm"
        )
