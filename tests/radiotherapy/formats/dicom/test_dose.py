import numpy as np
import pydicom
import pytest
from pydicom import DataElement

from tests.radiotherapy.dicom_files import (
    FRAME,
    STUDY,
    X,
    Y,
    Z,
    independent_dvh,
    ramp,
    ramp_case,
    write_dose,
    write_patient,
)
from torchsfp.radiotherapy import Case, load_dose
from torchsfp.radiotherapy.formats.dicom.dose import read_rtdose, write_rtdose
from torchsfp.radiotherapy.formats.dicom.patient import read_patient

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("patient")


@pytest.fixture(scope="module")
def case(folder):
    return ramp_case(folder)


@pytest.fixture
def dose(case):
    return case.matrix @ [1.0]


@pytest.fixture
def written(case, dose, tmp_path):
    write_rtdose(dose, case, tmp_path / "dose.dcm", tmp_path / "plan.dcm")
    return tmp_path / "dose.dcm"


def test_a_dose_is_tied_to_its_study(written, folder, monkeypatch):
    monkeypatch.setattr(pydicom.config.settings, "reading_validation_mode", pydicom.config.RAISE)
    image, plan = pydicom.dcmread(written), pydicom.dcmread(written.with_name("plan.dcm"))
    for each in (image, plan):
        assert list(each.iterall())  # which checks each value
        assert (each.StudyInstanceUID, each.FrameOfReferenceUID) == (STUDY, FRAME)
        assert (each.PatientID, each.PatientName) == ("P17", "")
    assert image.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID == plan.SOPInstanceUID
    structure_set = pydicom.dcmread(folder / "rs.dcm").SOPInstanceUID
    assert plan.ReferencedStructureSetSequence[0].ReferencedSOPInstanceUID == structure_set


@pytest.mark.parametrize("name", ["PTV", "Ring", "Skin"])
def test_dicompyler_reads_the_same_dvh(name, written, folder, case, dose):
    dvh, doses = independent_dvh(folder / "rs.dcm", written, name), dose[case.structures[name]]
    levels = np.arange(0.025, 60, 0.05)  # between the ramp's own doses
    volumes = [dvh.volume_constraint(level, "Gy").value for level in levels]
    assert volumes == pytest.approx((doses >= levels[:, None]).sum(1) * case.voxel_volume_cc)


def test_a_dose_comes_back_as_it_went(written, case, dose):
    assert load_dose(written, case) == pytest.approx(dose, abs=1e-7)


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"orientation": (-1, 0, 0, 0, 1, 0), "heights": Z[::-1]},
        {"orientation": (0, -1, 0, 1, 0, 0)},
        {"heights": np.array([-22, -3, 0, 11.5, 40])},
        {"GridFrameOffsetVector": Z.tolist()},
        {"GridFrameOffsetVector": (Z - Z[0] + 1e-6).round(6).tolist()},
        {"NumberOfFrames": None},
        {"RescaleSlope": 0.001, "RescaleIntercept": 0},
    ],
)
def test_another_systems_dose_is_placed_rightly(layout, case, dose, tmp_path):
    assert load_dose(write_dose(tmp_path / "d", **layout), case) == pytest.approx(dose, abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"heights": Z[2:]}, "does not cover all of Skin;"),
        ({"DoseSummationType": "BEAM"}, "a BEAM's"),
        ({"DoseSummationType": None}, "does not say"),
        ({"DoseType": None}, "holds unspecified dose"),
        ({"DoseType": "EFFECTIVE"}, "holds effective dose"),
    ],
)
def test_a_doubtful_dose_is_warned_of(changes, message, case, tmp_path):
    with pytest.warns(UserWarning, match=message):
        load_dose(write_dose(tmp_path / "d", **changes), case)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"FrameOfReferenceUID": "1.8"}, "frame of reference"),
        ({"DoseUnits": "RELATIVE"}, "not in Gy"),
        ({"Modality": "CT"}, "no RTDOSE"),
        ({"GridFrameOffsetVector": [0, 1]}, "GridFrameOffsetVector"),
        ({"heights": Z - 80, "GridFrameOffsetVector": (Z + 15).tolist()}, "begins at -5 mm"),
        ({"DoseType": "ERROR"}, "DoseType is ERROR"),
        ({"DoseGridScaling": 0}, "DoseGridScaling"),
        ({"RescaleIntercept": 3}, "RescaleIntercept"),
        ({"PixelData": None}, "no PixelData"),
    ],
)
def test_an_unfit_dose_is_refused(changes, cause, case, tmp_path):
    with pytest.raises(ValueError, match=cause):
        load_dose(write_dose(tmp_path / "d", **changes), case)


def test_a_doses_padding_is_no_dose(tmp_path):
    value = round(1000 * ramp(Z[0], Y[0], X[0]))
    path = write_dose(
        tmp_path / "d", PixelPaddingValue=DataElement("PixelPaddingValue", "US", value)
    )
    with pytest.warns(UserWarning, match="PixelPaddingValue"):
        cube, axes, _ = read_rtdose(path, FRAME)
    assert cube[0, 0, :2] == pytest.approx([0, ramp(Z[0], Y[0], axes[2][1])])


def test_an_id_with_a_backslash_goes_back_as_it_came(tmp_path):
    anatomy, _ = read_patient(write_patient(tmp_path, PatientID="P\\17"))
    geometry = {"grid_shape": (2, 2, 2), "voxel_size_mm": 3, "origin_mm": (0, 0, 0)}
    case = Case(np.ones((8, 1)), {}, anatomy=anatomy, **geometry)
    write_rtdose(np.ones(8), case, tmp_path / "dose", tmp_path / "plan")
    assert pydicom.dcmread(tmp_path / "dose").get_item("PatientID").value == b"P\\17"


def test_any_case_takes_an_array_and_only_a_placed_one_an_rtdose(tmp_path):
    case, path = Case(np.eye(4), {}, grid_shape=(1, 2, 2)), tmp_path / "dose.npy"
    for values in ([1, 2, 3, 4], np.asfortranarray([[[1.0, 2], [3, 4]]])):
        np.save(path, values)
        assert load_dose(path, case).tolist() == [1, 2, 3, 4]
    for values, cause in [([1], "shape"), ([1, -1, 0, 0], "negative"), ([np.nan] * 4, "NaN")]:
        np.save(path, values)
        with pytest.raises(ValueError, match=cause):
            load_dose(path, case)
    with pytest.raises(ValueError, match="where its grid lies"):
        load_dose(write_dose(tmp_path / "d"), case)
