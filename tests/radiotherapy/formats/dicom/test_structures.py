import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from tests.radiotherapy.dicom_files import item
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
from torchsfp.radiotherapy import Case, load_case, save_case
from torchsfp.radiotherapy.formats.dicom.patient import read_patient

EIGHT = HEIGHTS[8:16]
MARKERS = [10, 20, 30, 40, 50]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    write_slices(folder := tmp_path_factory.mktemp("phantom"))
    return folder


@pytest.mark.parametrize("tilt", [4e-4, -4.9e-4])
def test_a_slight_tilt_loses_no_lung(tilt, tmp_path):
    write_slices(tmp_path, tilt=tilt)
    lungs = box(EIGHT, 40, x=-90) + box(EIGHT, 40, x=90)
    anatomy, notes = read(tmp_path, {"Lungs": lungs}, tilt=tilt)
    assert [anatomy.volume_cc(name) for name in anatomy.runs] == [2880, 32, 64]
    assert not notes


def test_a_long_series_may_drift_as_its_tilt_makes_it(tmp_path):
    write_slices(tmp_path, heights=(heights := 20.0 * np.arange(24)), tilt=4e-4)
    assert read(tmp_path, heights=heights, tilt=4e-4)[0].volume_cc("BODY") == 24 * 960


SHAPES = {
    **{
        f"a hole {dz} mm higher": (box(EIGHT, 80) + box(EIGHT + dz, 40), 96, "")
        for dz in (0.1, -0.1, 0.3, -0.5)
    },
    "parts on planes of their own": (box(EIGHT, 40, x=-40) + box(EIGHT + 1, 40, x=40), 64, ""),
    "finer than the slices": (box(np.arange(20, 37.6, 0.5), 40), 32, ""),
    "a copy that runs backward": (
        box(EIGHT, 40) + [(points[::-1], {}) for points, _ in box(EIGHT + 0.01, 40)],
        32,
        "",
    ),
    "markers in a slant": ([box([z], 4, x=2 * z - 60)[0] for z in MARKERS], 0.2, ""),
    "markers in a column": (box(MARKERS, 4), 0.2, ""),
    "large parts in a slant": ([box([z], 20, x=4 * z - 120)[0] for z in MARKERS], 5, ""),
    "every second slice": (box(EIGHT[::2], 40), 32, "filled in"),
    "every fourth slice": (box(MARKERS, 40), 80, "filled in"),
    "a slice left out": (box(np.delete(EIGHT, 3), 40), 28, "stay outside"),
    "thin slabs": (box(MARKERS, 40, ContourSlabThickness=2.5), 20, ""),
    "a thick slab": (box([30], 40, ContourSlabThickness=27.5), 44, ""),
    "an empty slab": (box(EIGHT, 40, ContourSlabThickness=None, ContourOffsetVector=None), 32, ""),
    "an offset without a slab": (box(EIGHT, 40, ContourOffsetVector=[0, 0, 5]), 32, "OffsetVector"),
    "crossing": (box(EIGHT, 40) + box(EIGHT, 40, x=20), 32, "cross"),
    "an open contour": (
        box(EIGHT, 40) + box([40], 40, ContourGeometricType="OPEN_PLANAR"),
        32,
        "open",
    ),
    "no type": (box(EIGHT, 40, ContourGeometricType=None), 32, "ContourGeometricType"),
    "lost points": (box(EIGHT, 40, NumberOfContourPoints=9), 32, "NumberOfContourPoints"),
    "past the side": (box(EIGHT, 40, x=160), 16, "Cut off"),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_contours_enclose_their_volume(shape, folder):
    contours, volume, note = SHAPES[shape]
    anatomy, notes = read(folder, {"Third": contours})
    assert anatomy.volume_cc("Third") == pytest.approx(volume)
    assert (note in notes and notes.endswith(": Third.")) if note else not notes


def test_a_slab_lies_at_its_offset(folder):
    moved = box(EIGHT - 10, 40, ContourSlabThickness=2.5, ContourOffsetVector=[0, 0, 10])
    anatomy, _ = read(folder, {"Third": moved})
    assert np.array_equal(anatomy.runs["Third"], anatomy.runs["PTV"])


@pytest.mark.parametrize(("spacing", "volume"), [(2.5, 20), (10, 80)])
def test_a_source_plane_without_a_contour_is_a_gap(spacing, volume, folder):
    def edit(_, drawn):
        drawn.SourcePixelPlanesCharacteristicsSequence = [item(SpacingBetweenSlices=spacing)]

    anatomy, notes = read(folder, {"Third": box(MARKERS, 40)}, edit=edit)
    assert (anatomy.volume_cc("Third"), notes) == (volume, "")


def set_in_list(**values):
    return {"edit": lambda listed, _: listed.update(values)}


CORONAL = np.array([[0, 0, 10], [20, 0, 10], [20, 0, 30], [0, 0, 30]])
FAULTS = {
    "11 numbers": (box([40], 9, ContourData=[1.0] * 11), {}),
    "tilted": ([(CORONAL, {})], {}),
    "ContourGeometricType": (box([40], 9, ContourGeometricType="SPLINE"), {}),
    "drawn on other images": ([], set_in_list(ReferencedFrameOfReferenceUID="1.8")),
    "ROINumber": ([], set_in_list(ROINumber=None)),
    "no frame of reference": (
        [],
        set_in_list(ReferencedFrameOfReferenceUID=None) | {"FrameOfReferenceUID": "1.8"},
    ),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_faulty_structure_spoils_no_other(cause, folder):
    contours, options = FAULTS[cause]
    anatomy, notes = read(folder, {"Third": box(EIGHT, 20) + contours}, **options)
    assert {name: anatomy.volume_cc(name) for name in anatomy.runs} == {"BODY": 2880, "PTV": 32}
    assert "Third is left out" in notes and cause in notes


def test_a_structure_without_a_frame_takes_the_only_one(folder):
    unframed = set_in_list(ReferencedFrameOfReferenceUID=None)
    anatomy, notes = read(folder, {"Third": box(EIGHT, 20)}, **unframed)
    assert anatomy.volume_cc("Third") == 8 and "as they state none: Third" in notes


def test_structures_of_one_number_are_not_merged(folder):
    anatomy, notes = read(folder, {"Third": box(EIGHT, 20)}, **set_in_list(ROINumber=1))
    assert list(anatomy.runs) == ["BODY"]
    assert all(f"{name} is left out" in notes for name in ("PTV", "Third", "ROI 2"))


@pytest.mark.parametrize(
    ("name", "encoding", "stated"),
    [
        ("PTV\\boost 1/2", "ascii", None),
        ("Rückenmark", "utf-8", None),
        ("Rückenmark", "utf-8", "ISO_IR 100"),
        ("Rückenmark", "latin-1", "ISO_IR 192"),
        ("Cœur", "cp1252", "ISO_IR 100"),
        ("Сердце", "iso8859-5", "ISO_IR 144"),
        ("乗\\肺", "gb18030", "GB18030"),  # the first character's second byte is a backslash
        ("本肺", "iso2022_jp", ["", "ISO 2022 IR 87"]),  # and so is this one's
    ],
)
def test_a_name_is_read_as_it_was_typed(name, encoding, stated, folder, tmp_path):
    path = write_rois(tmp_path / "rs", {"#" * 20: box(EIGHT, 20)}, SpecificCharacterSet=stated)
    path.write_bytes(path.read_bytes().replace(b"#" * 20, (b" " + name.encode(encoding)).ljust(20)))
    anatomy, _ = read_patient(folder, path)
    geometry = {"grid_shape": (1, 1, 1), "voxel_size_mm": 3, "origin_mm": (0, 0, 0)}
    save_case(Case(np.eye(1), {name: [0]}, anatomy=anatomy, **geometry), tmp_path / "case.npz")
    assert list(load_case(tmp_path / "case.npz").anatomy.runs) == ["BODY", "PTV", name]


def test_another_patients_id_is_noted(folder):
    assert "PatientID" in read(folder, PatientID="P18")[1]


LUNG = (X > 60) & (abs(Y) < 60)
WIDE = (X > -120) & (abs(Y) < 100)
LEGS = (abs(X + 10) > 10) & (X > -140) & (X < 100) & (abs(Y) < 50)
ARM = (X - 142) ** 2 + Y**2 < 15**2
COUCH = (Y > 120) & (Y < 140)
FIELD = X**2 + Y**2 < 150**2
BODIES = {
    "a lung that leaves the image": (np.where(WIDE, np.where(LUNG, -750, 0), -1000), WIDE, "edge"),
    "a lung that leaves the field": (
        np.where(WIDE & FIELD, np.where(LUNG, -750, 0), -1000),
        WIDE & FIELD,
        "",
    ),
    "two legs": (np.where(LEGS, 0, -1000), LEGS, ""),
    "an arm": (np.where(ARM, 0, WATER), IN_BODY | ARM, ""),
    "a couch and a cushion": (
        np.where(COUCH, 200, np.where((Y > 100) & (Y < 120), -900, WATER)),
        IN_BODY,
        "leaves out 384 cc",
    ),
    "a couch larger than the patient": (
        np.where(COUCH | (np.maximum(abs(X), abs(Y)) < 30), 0, -1000),
        np.maximum(abs(X), abs(Y)) < 30,
        "leaves out",
    ),
    "a ring around the patient": (
        np.where(abs(np.maximum(abs(X), abs(Y)) - 140) < 4, 0, WATER),
        IN_BODY,
        "leaves out",
    ),
}


@pytest.mark.parametrize("scene", BODIES)
def test_a_made_body_is_the_whole_patient(scene, tmp_path):
    image, expected, note = BODIES[scene]
    write_slices(tmp_path, image)
    anatomy, notes = read(tmp_path, body=False)
    assert (mask(anatomy, "BODY") == expected).all() and note in notes


def test_a_structure_keeps_a_flat_piece_unless_it_is_the_couch(tmp_path):
    write_slices(tmp_path, np.where(COUCH, 0, WATER))
    for name, expected in (("Flap", IN_BODY | COUCH), ("CouchSurface", IN_BODY)):
        anatomy, _ = read(tmp_path, {name: box(EIGHT, 200, 20, y=130)}, body=False)
        assert (mask(anatomy, "BODY") == expected).all()


def test_blur_and_noise_hide_no_lung(tmp_path):
    image = np.where(WIDE & FIELD, np.where(LUNG, -820.0, 0), -1000)
    noise = np.random.default_rng(0).normal(0, np.where(image == -820, 60, 10))
    write_slices(tmp_path, (gaussian_filter(image, 0.6) + noise).clip(-1024), EIGHT)
    body = mask(read(tmp_path, body=False)[0], "BODY")[0]
    assert body[LUNG & FIELD].mean() > 0.98 and body[image == -1000].mean() < 0.01
