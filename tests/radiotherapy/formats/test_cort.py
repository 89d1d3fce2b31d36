import shutil

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from torchsfp.radiotherapy.formats import load_case, load_weights

GRID = """number of voxels [cerr x] right -> left = 3
number of voxels [cerr gui y] patient post[back side] -> ant[front side] = 4
number of voxels in [cerr gui z] patient head -> feet = 2
x position of dose voxel 1 = -25
x [horizontal] voxel size = 0.3
y [vertical] voxel size = -0.2
z [sup/inf] voxel size = 0.25
"""
CUBES = np.random.default_rng(3).random((6, 4, 3, 2))  # beamlet, y, x, z
EXPECTED = CUBES.transpose(3, 1, 2, 0).reshape(24, 6)


def write_beam(folder, gantry, couch, columns):
    stem = folder / f"Gantry{gantry}_Couch{couch}"
    matrix = np.stack([CUBES[column].ravel(order="F") for column in columns], axis=1)
    scipy.io.savemat(f"{stem}_D.mat", {"D": scipy.sparse.csc_array(matrix)})
    scipy.io.savemat(f"{stem}_BEAMINFO.mat", {"x": columns, "y": np.full(len(columns), 0.5)})
    scipy.io.savemat(f"{stem}_beamletSol.mat", {"beamx": np.c_[columns] + 1.0})


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "CTVOXEL_INFO.txt").write_text(GRID)
    for gantry, columns in {0: [0, 1], 72: [2, 3], 144: [4, 5]}.items():
        write_beam(tmp_path, gantry, 0, columns)
    scipy.io.savemat(tmp_path / "PTV_68_VOILIST.mat", {"v": np.uint8([[1 + 3 + 4 * (1 + 3)]])})
    return tmp_path


def test_a_folder_comes_out_in_c_order_with_beams_by_angle(folder):
    case = load_case(folder)
    np.testing.assert_array_equal(case.matrix.toarray(), EXPECTED)
    assert (case.grid_shape, case.voxel_size_mm) == ((2, 4, 3), (2.5, 2, 3))
    assert case.beams == [0, 72, 144]
    assert np.unravel_index(case.structures["PTV_68"].item(), case.grid_shape) == (1, 3, 1)
    assert case.beamlet_position_mm[2].tolist() == [20, 5]


def test_only_the_chosen_beams_are_read(folder):
    (folder / "Gantry72_Couch0_D.mat").write_bytes(b"cut off")
    (folder / "Gantry0_Couch0_BEAMINFO.mat").unlink()
    case = load_case(folder, beams=[144])
    np.testing.assert_array_equal(case.matrix.toarray(), EXPECTED[:, 4:])
    assert (case.columns.tolist(), case.original_column_count) == ([4, 5], 6)
    with pytest.raises(ValueError, match=r"Gantry72_Couch0_D\.mat: not a MAT file"):
        load_case(folder)


def test_the_couch_angle_tells_beams_apart_where_needed(folder):
    write_beam(folder, 72, -15, [0])
    assert load_case(folder).beams == ["0/0", "72/-15", "72/0", "144/0"]
    assert load_case(folder, beams="72/-15").columns.tolist() == [2]


def test_weights_come_from_the_files_of_the_right_beams(folder):
    assert load_weights(folder, load_case(folder, beams=[144, 0])).tolist() == [1, 2, 5, 6]
    one_beam = load_case(folder, beams=[72])
    assert load_weights(folder / "Gantry72_Couch0_beamletSol.mat", one_beam).tolist() == [3, 4]
    with pytest.raises(ValueError, match="choose that beam alone"):
        load_weights(folder / "Gantry0_Couch0_beamletSol.mat", one_beam)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("CTVOXEL_INFO.txt", GRID.replace("= 4", "= 5"), "the grid has 30 voxels"),
        ("CTVOXEL_INFO.txt", GRID.replace("= 4", "= four"), "must be a number"),
        ("CTVOXEL_INFO.txt", GRID.partition("z [sup")[0], "voxel size in z"),
        ("CTVOXEL_INFO_OTHER.txt", GRID.replace("0.25", "0.5"), "disagree"),
        ("Core_VOILIST.mat", {"v": 0}, "Core_VOILIST.mat: .* include 0"),
        ("Gantry0_Couch0_BEAMINFO.mat", {"x": 1, "y": 1}, "the beam 1 beamlets"),
    ],
)
def test_files_that_do_not_fit_are_refused(folder, name, content, cause):
    if isinstance(content, str):
        (folder / name).write_text(content)
    else:
        scipy.io.savemat(folder / name, content)
    with pytest.raises(ValueError, match=cause):
        load_case(folder)


def test_the_real_target_is_centred_on_the_stated_isocentre(real_files, tmp_path):
    for path in (real_files / "cort_tg119").iterdir():
        shutil.copyfile(path, tmp_path / path.name)
    with pytest.raises(ValueError, match="not a CORT folder"):
        load_case(tmp_path)
    matrix = scipy.sparse.csc_array((167 * 167 * 129, 70))
    scipy.io.savemat(tmp_path / "Gantry72_Couch0_D.mat", {"D": matrix})
    case = load_case(tmp_path)
    assert [len(rows) for rows in case.structures.values()] == [599_440, 1280, 7429]
    centre = np.mean(np.unravel_index(case.structures["OuterTarget"], case.grid_shape), axis=1)
    centre_cm = [-16, 25, -25] + centre * case.voxel_size_mm * [0.1, -0.1, 0.1]
    np.testing.assert_allclose(centre_cm, [-0.0173644, 1.61812, -0.175254], atol=1e-4)
    assert len(load_weights(tmp_path, case)) == 70
    assert "Gantry144_Couch0_BEAMINFO.mat" in case.notes[0]


def test_real_matrices_give_the_structure_doses_of_their_own_numbering(real_files):
    folder = real_files / "cort_prostate_extracts"
    case = load_case(folder, beams=[353])
    matrix = scipy.io.loadmat(folder / "Gantry353_Couch0_D.mat")["D"].toarray()
    rows = scipy.io.loadmat(folder / "rectumEx_VOILIST.mat")["v"].ravel() - 1
    doses = (case.influence @ np.ones(1))[case.locate(case.structures["rectumEx"])]
    assert sorted(doses) == sorted(matrix[rows, 0])
    assert doses.any()
