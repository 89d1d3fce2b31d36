import shutil

import numpy as np
import pydicom
import pytest

from tests.radiotherapy import dicom_files
from tests.radiotherapy.dicom_files import BOXES, Z, write_ct, write_patient, write_structures
from torchsfp.radiotherapy import load_case, save_case
from torchsfp.radiotherapy.formats.dicom.patient import read_patient

ORIENTATIONS = [(1, 0, 0, 0, 1, 0), (-1, 0, 0, 0, -1, 0), (-1, 0, 0, 0, 1, 0), (0, 1, 0, -1, 0, 0)]


def assert_is_the_patient(anatomy):
    axes = anatomy.grid.axes
    expected = dicom_files.hounsfield(*np.meshgrid(*axes, indexing="ij"))
    np.testing.assert_array_equal(anatomy.hounsfield, expected)
    for name in BOXES:
        assert len(anatomy.voxels(name)) == dicom_files.inside(name).sum()
        assert dicom_files.inside(name, axes).ravel()[anatomy.voxels(name)].all()


def change(path, **values):
    dataset = pydicom.dcmread(path)
    for keyword, value in values.items():
        setattr(dataset, keyword, value)
    dataset.save_as(path)


@pytest.mark.parametrize("orientation", ORIENTATIONS)
def test_the_patient_is_the_same_however_the_images_lie(orientation, tmp_path):
    anatomy, notes = read_patient(write_patient(tmp_path, orientation))
    assert_is_the_patient(anatomy)
    assert not notes


def test_other_files_in_the_folder_do_no_harm(tmp_path):
    write_patient(tmp_path / "a")
    shutil.copytree(tmp_path / "a", tmp_path / "copy")
    write_ct(tmp_path / "other", heights=Z[:3], SeriesInstanceUID="1.9", RescaleSlope=2)
    write_ct(tmp_path / "scout", heights=Z[:1], ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    dicom_files.write_dose(tmp_path / "dose.dcm")
    (tmp_path / "notes.txt").write_text("not DICOM")
    anatomy, (note,) = read_patient(tmp_path)
    assert_is_the_patient(anatomy)
    assert "2 CT series" in note


def test_the_frame_of_reference_singles_out_a_series(tmp_path):
    write_ct(tmp_path / "b")
    write_ct(tmp_path / "a", SeriesInstanceUID="1.9", FrameOfReferenceUID="1.8", RescaleSlope=2)
    write_structures(tmp_path / "rs.dcm", series="1.7")
    assert_is_the_patient(read_patient(tmp_path)[0])


def test_compressed_files_and_those_without_a_header(tmp_path):
    write_patient(tmp_path)
    packed = pydicom.dcmread(tmp_path / "ct3")
    packed.compress(pydicom.uid.RLELossless)
    packed.save_as(tmp_path / "ct3")
    for name in ("ct4", "rs.dcm"):
        bare = pydicom.Dataset(pydicom.dcmread(tmp_path / name))
        bare.save_as(tmp_path / name, implicit_vr=True, little_endian=True)
    assert_is_the_patient(read_patient(tmp_path)[0])


def cut(path):
    path.write_bytes(path.read_bytes()[:-300])


def second_series(folder):
    write_ct(folder / "b", SeriesInstanceUID="1.9")
    write_structures(folder / "rs.dcm", series="1.7")


FAULTS = {
    "slice is missing.*z = -5 and 0 mm": lambda f: (f / "ct7").unlink(),
    "slices are missing: 'Skin'": lambda f: (f / "ct23").unlink(),
    "tilted by 10°": lambda f: write_ct(f, ImageOrientationPatient=[1, 0, 0, 0, 0.9848, 0.1736]),
    "tilted by 90°": lambda f: write_ct(f, ImageOrientationPatient=[0, 1, 0, 0, 0, -1]),
    "rotated in plane": lambda f: write_ct(f, ImageOrientationPatient=[0.8, 0.6, 0, -0.6, 0.8, 0]),
    "shifted sideways": lambda f: change(f / "ct0", ImagePositionPatient=[10, -149, -20]),
    "two CT slices of one series": lambda f: write_ct(f / "b", heights=Z[:1]),
    "differ in size, pixel spacing": lambda f: change(f / "ct2", PixelSpacing=[2, 2]),
    "differ in their frame": lambda f: change(f / "ct2", FrameOfReferenceUID="1.8"),
    "2 CT series": second_series,
    "frame of reference of 'Skin'": lambda f: write_structures(f / "rs.dcm", frame="1.8"),
    "2 structure sets": lambda f: write_structures(f / "rs2.dcm"),
    "no RTSTRUCT": lambda f: (f / "rs.dcm").unlink(),
    "no CT slices": lambda f: [path.unlink() for path in f.glob("ct*")],
    "ct5: the file is damaged or cut off": lambda f: cut(f / "ct5"),
    "rs.dcm: the file is damaged or cut off": lambda f: cut(f / "rs.dcm"),
    "ct5: it has no RescaleSlope": lambda f: change(f / "ct5", RescaleSlope=None),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_fault_is_named(cause, tmp_path):
    FAULTS[cause](write_patient(tmp_path))
    with pytest.raises(ValueError, match=cause):
        read_patient(tmp_path)


def test_nothing_is_left_out_without_a_note(tmp_path):
    write_ct(tmp_path)
    more = {
        "Couch": [((-21, 60), (-70, -65), (11, 110))],
        "Empty": [],
        "Rückenmark": [((20, 60), (-90, -80), (50.2, 60))],
    }
    heights = np.append(Z, 40)
    kinds = dicom_files.KINDS | {"Couch": "SUPPORT"}
    write_structures(tmp_path / "rs.dcm", BOXES | more, kinds, heights=heights)
    anatomy, notes = read_patient(tmp_path)
    assert list(anatomy.runs) == [*BOXES, "Rückenmark"]
    assert notes == [
        "Left out, as they enclose no voxel of the CT: Empty.",
        "Cut off where the CT ends: Rückenmark.",
        "Left out, as the couch is not modelled: Couch.",
    ]


def test_a_body_is_made_where_none_is_drawn(tmp_path):
    write_ct(tmp_path)
    write_structures(tmp_path / "rs.dcm", {"PTV": BOXES["PTV"]})
    anatomy, (note,) = read_patient(tmp_path)
    assert anatomy.voxels("BODY").tolist() == np.flatnonzero(dicom_files.inside("Skin")).tolist()
    assert "BODY is made from the CT" in note


def test_a_case_file_keeps_the_ct_and_no_name(tmp_path):
    case = dicom_files.ramp_case(tmp_path / "Roe")
    save_case(case, tmp_path / "case.npz")
    loaded = load_case(tmp_path / "case.npz")
    assert_is_the_patient(loaded.anatomy)
    assert (loaded.grid, loaded.anatomy.source) == (case.grid, case.anatomy.source)
    texts = str(
        [a.tolist() for a in np.load(tmp_path / "case.npz").values() if a.dtype.kind == "U"]
    )
    assert "P17" in texts and "Roe" not in texts and "1957" not in texts


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("ct/hounsfield", np.zeros(3)),
        ("ct/voxel_size_mm", [1, 0, 1]),
        ("ct/origin_mm", [0, np.nan, 0]),
        ("ct/structures/PTV", [[5, 2]]),
        ("ct/structures/PTV", [[5, 10**8]]),
    ],
)
def test_a_damaged_ct_in_a_case_file_is_named(name, value, tmp_path):
    save_case(dicom_files.ramp_case(tmp_path), tmp_path / "case.npz")
    np.savez(tmp_path / "bad.npz", **dict(np.load(tmp_path / "case.npz")) | {name: value})
    with pytest.raises(ValueError, match=name):
        load_case(tmp_path / "bad.npz")


def test_a_dicom_folder_is_no_case_yet(tmp_path):
    with pytest.raises(ValueError, match="torchsfp prepare"):
        load_case(write_patient(tmp_path))


def test_the_breast_case_lacks_its_ct(real_dicom):
    with pytest.raises(ValueError, match="only one slice"):
        read_patient(real_dicom("dicompyler_breast"))
