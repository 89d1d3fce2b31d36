import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.radiotherapy.formats.support import save_mat
from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.formats import load_weights, save_weights

CASE = Case(np.eye(3), {}, beam=[1, 2, 2])
WEIGHTS = [1.5, 0.0, 1234.25]


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(st.floats(0, allow_infinity=False), min_size=3, max_size=3))
def test_each_saved_file_gives_the_weights_back_exactly(tmp_path_factory, weights):
    folder = tmp_path_factory.mktemp("run")
    save_weights(weights, CASE, folder)
    for suffix in ("npy", "csv", "mat"):
        assert load_weights(folder / f"weights.{suffix}", CASE).tolist() == weights


def test_a_selection_is_saved_at_full_length_as_other_tools_read_it(tmp_path):
    selection = CASE.select_beams([2])
    save_weights(np.float32([2, 3]), selection, tmp_path)
    column = scipy.io.loadmat(tmp_path / "weights.mat")["w"]
    assert (column.tolist(), column.dtype) == ([[0], [2], [3]], np.float64)
    assert np.load(tmp_path / "weights.npy").tolist() == [0, 2, 3]
    table = np.loadtxt(tmp_path / "weights.csv", delimiter=",", skiprows=1)
    assert table.tolist() == [[0, 0], [1, 2], [2, 3]]
    assert load_weights(tmp_path / "weights.csv", selection).tolist() == [2, 3]
    with pytest.warns(UserWarning, match="2 weights above 0 are left out"):
        assert load_weights(tmp_path / "weights.npy", CASE.select_beams([1])).tolist() == [0]
    with pytest.raises(ValueError, match="3 weights, but the case has 2"):
        save_weights(WEIGHTS, selection, tmp_path)


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n0\n1234.25\n",
        "# weights\r\n1,5\r\n\r\n0\r\n1234,25",
        "1.5, 0, 1.23425e3",
        "   1.5000000e+00   0.0000000e+00   1.2342500e+03\n",
        "1,5;0;1234,25",
        "1,5 0 1234,25",
        "Weight\n1,5\n0\n1234,25",
        "Plan 7;\nBeamlet;Weight\n3;1234,25\n1;1,5\n;\n2;0",
        'beam,beamlet,w\n1,1,"1,5"\n2,1,0\n2,2,"1234,25"',
        'beamlet,weight\n０,１．５\n1,0\n2,"1,234.25"',
        "weight\n1,5\n0\n1.234,25",
        "weight\n1,5\n0\n1\u202f234,25",
        ",weight\n0,1.5\n1,0\n2,1234.25",
    ],
)
def test_text_as_people_save_it(tmp_path, text):
    (tmp_path / "w").write_text(text, encoding="utf-16")
    assert load_weights(tmp_path / "w", CASE).tolist() == WEIGHTS


def test_one_long_row(tmp_path):
    (tmp_path / "w").write_text(",".join(["0.123456789"] * 20_000))
    assert set(load_weights(tmp_path / "w", Case(np.ones((1, 20_000)), {}))) == {0.123456789}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1\n2", "2 weights, but the case has 3"),
        ("1\n-2\n3", "beamlet 1 has the weight -2"),
        ("1\nnan\n3", "finite"),
        ("1\n#N/A\n2\n3", "line 2: the weight '#N/A' is not a number"),
        ("1\n1,234\n3", "line 2: the comma in '1,234' is ambiguous"),
        ("weight\n2.500\n0\n1.234,25", "line 4: the comma"),
        ("1 100\n2 200\n3 300", "line 1: the weight '1 100' is not a number"),
        ("0,5\n1,7\n2,3", "two columns or decimal commas"),
        ("beamlet,weight\n0,1,5\n1,0\n2,3", "line 2 has 3 cells"),
        ("beamlet,weight\n0,1\n0,2\n1,3", "line 3: .* repeated"),
        ("beamlet,weight\n0,1\n1,2\n3,3", "beamlet 2 has no row"),
        ("", "no weights"),
    ],
)
def test_unclear_text_is_refused(tmp_path, text, cause):
    (tmp_path / "w").write_text(text)
    with pytest.raises(ValueError, match=cause):
        load_weights(tmp_path / "w", CASE)


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_mat_variables(tmp_path, version):
    def load(**variables):
        return load_weights(save_mat(tmp_path / "w.mat", variables, version), CASE)

    small = np.uint8([200, 0, 1])
    for weights in (load(w=small), load(resultGUI={"w": small[:, None]}), load(beamx=small)):
        assert (weights.tolist(), weights.dtype) == ([200, 0, 1], np.float64)
    with pytest.raises(ValueError, match="hold different weights"):
        load(w=WEIGHTS, resultGUI={"w": small})
    with pytest.raises(ValueError, match="none of the variables"):
        load(x=WEIGHTS)


@pytest.mark.parametrize(
    ("array", "cause"), [(np.eye(3), "a vector"), (np.array([1, 2, None]), "pickled")]
)
def test_an_unfit_array_is_refused(tmp_path, array, cause):
    np.save(tmp_path / "w.npy", array)
    with pytest.raises(ValueError, match=cause):
        load_weights(tmp_path / "w.npy", CASE)


def test_masked_weights_are_not_saved(tmp_path):
    with pytest.raises(ValueError, match="masked entries"):
        save_weights(np.ma.masked_equal([1.0, 2.0], 2), Case(np.eye(2), {}), tmp_path)
