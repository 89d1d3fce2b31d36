import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.path import Path

from torchsfp.radiotherapy.case.anatomy import Anatomy
from torchsfp.radiotherapy.case.grid import Grid, interpolated
from torchsfp.radiotherapy.formats.dicom.contours import filled
from torchsfp.radiotherapy.formats.dicom.dose import read_rtdose
from torchsfp.radiotherapy.formats.dicom.structure_set import read_rois

GRID = Grid((20, 14, 17), (0.0, -3.0, 2.0), (2.0, 1.5, 1.0))


def voxels(contours, grid=GRID):
    return Anatomy(grid, None, {"A": filled(contours, grid)}).voxels("A")


def square(z):
    return np.array([[z, -1, 4.5], [z, -1, 9.5], [z, 5, 9.5], [z, 5, 4.5]])


@given(st.integers(0, 10_000))
def test_any_polygons_are_filled_as_matplotlib_fills_them(seed):
    rng = np.random.default_rng(seed)
    polygons = [rng.uniform(-6, 22, (rng.integers(3, 9), 2)) for _ in range(rng.integers(1, 4))]
    centres = np.stack(np.meshgrid(*GRID.axes[1:], indexing="ij"), -1).reshape(-1, 2)
    expected = np.logical_xor.reduce([Path(each).contains_points(centres) for each in polygons])
    found = voxels([np.c_[np.zeros(len(each)), each] for each in polygons])
    assert found.tolist() == np.flatnonzero(expected).tolist()


@pytest.mark.parametrize(
    ("heights", "slices"),
    [
        ([4, 4], [2]),  # a copy is no hole
        ([3.98, 6.03], [2, 3]),
        ([2, 4, 6, 20, 22], [1, 2, 3, 10, 11]),
        ([2, 30], [1, 15]),
        ([4, 8, 12, 16], [1, 2, 3, 4, 5, 6, 7, 8]),  # drawn on every second slice
        ([3, 5, 7], [1, 2, 3]),  # drawn between the slices
    ],
)
def test_contours_stand_for_the_right_slices(heights, slices):
    found, counts = np.unique(voxels(list(map(square, heights))) // (14 * 17), return_counts=True)
    assert (found.tolist(), set(counts)) == (slices, {20})


def test_the_breast_case_has_the_volumes_and_means_that_its_planning_system_stored(real_dicom):
    folder = real_dicom("dicompyler_breast")
    structure_set = pydicom.dcmread(folder / "rtss.dcm")
    names = {roi.ROINumber: roi.ROIName for roi in structure_set.StructureSetROISequence}
    contours = {roi.name: roi.contours for roi in read_rois(structure_set)}
    ct = Grid((98, 512, 512), (-122.4407, -524, -275), (3, 1.074219, 1.074219))
    cube, axes, _ = read_rtdose(folder / "rtdose.dcm", None)
    percent = interpolated(cube, axes, ct.axes).ravel() * 100 / 14
    for stored in pydicom.dcmread(folder / "rtdose.dcm").DVHSequence:
        name = names[stored.DVHReferencedROISequence[0].ReferencedROINumber]
        found, expected = voxels(contours[name], ct), stored.DVHData[1]
        volume = len(found) * np.prod(ct.voxel_size_mm) / 1000
        assert percent[found].mean() == pytest.approx(stored.DVHMeanDose, abs=1), name
        if name in ("BODY", "Tumor Bed"):  # their contours enclose 6.7 and 2.7% more than is stored
            assert volume == pytest.approx(sum(map(area, contours[name])) * 0.003, rel=0.005)
        elif expected > 10:
            assert volume == pytest.approx(expected, rel=0.02), name


def area(contour):
    _, y, x = contour.T
    return abs(y @ np.roll(x, 1) - x @ np.roll(y, 1)) / 2
