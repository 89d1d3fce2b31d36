import numpy as np
import pydicom
import pytest
from pydicom import DataElement, uid

from tests.radiotherapy.dicom_files import SERIES, item, save, write_structures
from tests.radiotherapy.formats.dicom.phantom import (
    HEIGHTS,
    IN_BODY,
    WATER,
    X,
    Y,
    box,
    mask,
    read,
    write_rois,
    write_slices,
)
from torchsfp.radiotherapy.formats.dicom.patient import read_patient

EIGHT = HEIGHTS[8:16]
BEYOND = X**2 + Y**2 > 160**2
UNEVEN = np.r_[0, 5, 10, 15:43:2.5, 45:61:5]


def padding(value, vr="US", keyword="PixelPaddingValue"):
    return {keyword: DataElement(keyword, vr, value)}


@pytest.mark.parametrize(
    ("value", "stated"),
    [
        (4095, padding(4095)),
        (63536, padding(63536)),
        (63536, padding(-2000, "SS")),
        (4095, padding(4095) | {"BitsStored": 12, "HighBit": 11}),
        (63536, padding(63536) | {"BitsStored": 12, "HighBit": 11}),
        (4000 + abs(X) % 9, padding(4000) | padding(4095, keyword="PixelPaddingRangeLimit")),
        (32767, padding(32767, "SS") | {"PixelRepresentation": 1}),
        (24, padding(0)),  # which is water's value only after the rescaling
        (24, padding(None)),
    ],
)
def test_padding_is_air(value, stated, tmp_path):
    write_slices(tmp_path, heights=EIGHT, stored=np.where(BEYOND, value, WATER + 1024), **stated)
    anatomy, _ = read(tmp_path, body=False)
    assert (anatomy.hounsfield == WATER).all() and (mask(anatomy, "BODY") == IN_BODY).all()


def test_metal_that_saturates_at_the_padding_value_stays(tmp_path):
    image = np.where(X**2 + Y**2 < 100, 3071, WATER)
    write_slices(tmp_path, np.where(BEYOND, 3071, image), EIGHT, **padding(4095))
    anatomy, notes = read(tmp_path, body=False)
    assert (anatomy.hounsfield == image).all() and "PixelPaddingValue" in notes


def mapped_to(unit):
    mapping = item(MeasurementUnitsCodeSequence=[item(CodeValue=unit)])
    return {"RealWorldValueMappingSequence": [mapping]}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"RescaleType": "Z_EFF"}, "not Hounsfield units: its RescaleType is Z_EFF"),
        ({"RescaleType": "HU_MOD"}, "RescaleType is HU_MOD"),
        ({"ImageType": ["DERIVED", "PRIMARY", "AXIAL", "ELECTRON_DENSITY"]}, "ELECTRON_DENSITY"),
        (mapped_to("mg/cm3"), "RealWorldValueMappingSequence gives the unit 'mg/cm3'"),
        ({"ModalityLUTSequence": [item(ModalityLUTType="OD")]}, "ModalityLUTType is OD"),
        ({"PhotometricInterpretation": "PALETTE COLOR"}, "PALETTE COLOR"),
        ({"RescaleSlope": 0}, "RescaleSlope is 0"),
        ({"Rows": 100}, "more pixels than its Rows"),
        ({"Rows": 80, "NumberOfFrames": 2}, "multi-frame"),
        ({"ImageOrientationPatient": [1, 0, 0, 1, 0, 0]}, "ImageOrientationPatient"),
        ({"PixelSpacing": [2]}, "PixelSpacing is not 2 finite numbers"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(changes, cause, tmp_path):
    write_slices(tmp_path, heights=EIGHT[:2], **changes)
    with pytest.raises(ValueError, match=f"ct20: .*{cause}"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("changes", "note"),
    [
        ({"RescaleType": "US"}, "RescaleType is US"),
        ({"RescaleIntercept": 0}, "shows no air"),
        ({"RescaleSlope": 0.001}, "shows no tissue"),
        ({"ImageType": ["DERIVED", "PRIMARY", "AXIAL", "MAT_REMOVED"]}, "MAT_REMOVED"),
        ({"LossyImageCompression": "01"}, "LossyImageCompression"),
        ({"GantryDetectorTilt": 12}, "GantryDetectorTilt is 12°"),
        ({"AnatomicalOrientationType": "QUADRUPED"}, "QUADRUPED"),
        ({"RescaleType": "Hounsfield Unit"} | mapped_to("mg/cm3"), ""),
        (mapped_to("[hnsf'U]"), ""),
    ],
)
def test_a_doubt_on_the_values_is_noted(changes, note, tmp_path):
    write_slices(tmp_path, heights=EIGHT, **changes)
    notes = read(tmp_path, heights=EIGHT)[1]
    assert note in notes and bool(note) == bool(notes)


@pytest.mark.parametrize(
    ("heights", "step"),
    [
        (UNEVEN, 2.5),
        (np.r_[5, 8, 11, 14, 17, 20:38:2.5, 40:49:3], None),
        (np.r_[0:19:2, 20:42:3], 1),
    ],
)
def test_uneven_slices_are_resampled_each_in_its_place(heights, step, tmp_path):
    write_slices(tmp_path, lambda z: np.where(IN_BODY, 10 * z, -1000), heights)
    anatomy, notes = read(tmp_path, heights=heights)
    z = anatomy.grid.axes[0]
    assert (z[0], z[-1]) == pytest.approx((heights[0], heights[-1])) and "resampled" in notes
    assert anatomy.hounsfield[:, 50, 50] == pytest.approx(10 * z, abs=0.5)
    assert mask(anatomy, "BODY")[:, 50, 50].all()
    assert step is None or anatomy.grid.voxel_size_mm[0] == step
    assert anatomy.volume_cc("PTV") == pytest.approx(32, rel=0 if step == 2.5 else 0.1)


def test_any_one_slice_that_an_uneven_series_lacks_is_told(tmp_path):
    write_slices(tmp_path, heights=UNEVEN)
    write_rois(tmp_path / "rs", heights=UNEVEN)
    for path in sorted(tmp_path.glob("ct*")):
        data = path.read_bytes()
        path.unlink()
        with pytest.raises(ValueError, match=r"slices? (is|are) missing"):
            read_patient(tmp_path)
        path.write_bytes(data)


@pytest.mark.parametrize(
    ("heights", "lost", "sign"),
    [(UNEVEN, [4], "InstanceNumbers"), (HEIGHTS, [3, 5], "closer"), (HEIGHTS, [1], "closer")],
)
def test_a_loss_shows_where_nothing_is_drawn(heights, lost, sign, tmp_path):
    write_slices(tmp_path, heights=np.delete(heights, lost), InstanceNumber=heights.tolist().index)
    with pytest.raises(ValueError, match=f"slice is missing.*{sign}"):
        read(tmp_path, body=False)


def test_one_thick_slice_is_no_loss(tmp_path):
    heights = np.delete(HEIGHTS, 1)
    write_slices(tmp_path, heights=heights, SliceThickness=lambda z: 2.5 if z else 7.5)
    assert read(tmp_path, heights=heights)[0].volume_cc("PTV") == 32


@pytest.fixture
def folder(tmp_path):
    write_slices(tmp_path, heights=EIGHT)
    write_rois(tmp_path / "rs", heights=EIGHT, SOPInstanceUID="1.6")
    return tmp_path


def halve(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def test_other_files_may_be_damaged(folder):
    beams = [item(BeamName="B" * 60) for _ in range(40)]
    save(folder / "plan", uid.RTPlanStorage, Modality="RTPLAN", BeamSequence=beams)
    write_slices(folder / "b", heights=[0], SeriesInstanceUID="1.9", FrameOfReferenceUID="1.8")
    halve(folder / "plan")
    halve(folder / "b/ct0")
    save(
        folder / "screen", uid.SecondaryCaptureImageStorage, Modality="CT", SeriesInstanceUID=SERIES
    )
    rng = np.random.default_rng(0)
    for k, rest in enumerate(
        [b"", bytes(10**6), b"\xff" * 999, *(rng.bytes(999) for _ in range(30))]
    ):
        (folder / f"raw{k}").write_bytes(b"\x08\0" + rest)
    anatomy, notes = read_patient(folder)
    assert anatomy.volume_cc("PTV") == 32
    assert notes == ["Of 2 CT series, the structure set's own is used."]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["ct25", "ct37.5", "rs"])
def test_a_needed_file_is_named_wherever_it_is_cut(name, folder):
    data = (folder / name).read_bytes()
    for size in (*range(132, 900, 37), len(data) // 2, len(data) - 1):
        (folder / name).write_bytes(data[:size])
        with pytest.raises(ValueError, match=f"{folder / name}"):
            read_patient(folder)


def test_files_of_one_uid_are_copies_only_if_they_agree(folder):
    for name in ("rs", "ct25"):
        copy = pydicom.dcmread(folder / name)
        copy.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
        copy.save_as(folder / f"a copy of {name}")
    assert read_patient(folder)[1] == []
    halve(folder / "a copy of ct25")
    assert "a copy of ct25" in read_patient(folder)[1][0]
    write_rois(folder / "a copy of rs", {"PTV": box(EIGHT, 20)}, EIGHT, SOPInstanceUID="1.6")
    with pytest.raises(ValueError, match="2 structure sets"):
        read_patient(folder)
    write_slices(folder / "b", WATER + 1, [25])
    with pytest.raises(ValueError, match=r"two CT slices .* z = 25 mm: .*ct25 and .*ct25"):
        read_patient(folder, folder / "rs")


@pytest.mark.parametrize("series", [SERIES, "1.9"])
def test_the_contours_images_single_out_a_phase(series, folder):
    phase = {"SeriesInstanceUID": series, "SOPInstanceUID": lambda z: f"1.7.{10 * z:.0f}"}
    write_slices(folder / "b", WATER + 7, EIGHT, **phase)
    images = ([item(ReferencedSOPInstanceUID=f"1.7.{10 * z:.0f}")] for z in EIGHT)
    drawn = [box([z], 40, ContourImageSequence=i)[0] for z, i in zip(EIGHT, images, strict=True)]
    anatomy, notes = read(folder, {"PTV": drawn}, heights=EIGHT)
    assert set(anatomy.hounsfield.flat[anatomy.voxels("PTV")]) == {7} and "structure set's" in notes
    (folder / "b/ct25").unlink()
    if series == SERIES:  # the other phase's slice closes the gap
        assert "lacks 1 of the images" in read_patient(folder)[1][0]


def test_a_structure_set_of_other_images_is_passed_over(folder):
    write_structures(folder / "mr", frame="1.8", series="1.9")
    anatomy, (note,) = read_patient(folder)
    assert anatomy.volume_cc("PTV") == 32 and "2 structure sets" in note
