import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.regions import distinct_names

DENSE = np.array([[0, 0, 0], [1, 0, 2], [0, 0, 0], [0, 3, 0], [4, 5, 6], [0, 0, 0]], dtype=float)
LAYOUTS = [np.asarray, scipy.sparse.csr_matrix] + [
    getattr(scipy.sparse, f"{name}_array") for name in ("csr", "csc", "coo", "lil", "dok", "bsr")
]


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    arrays(
        float, st.tuples(st.integers(1, 7), st.integers(1, 4)), elements=st.sampled_from([0, 2])
    ),
    st.sampled_from(LAYOUTS),
)
def test_every_layout_gives_the_dense_matrix_back(dense, layout):
    case = Case(layout(dense), {})
    assert case.shape == dense.shape
    np.testing.assert_array_equal(case.matrix.toarray(), dense)
    np.testing.assert_array_equal(case.influence.toarray()[case.locate(range(len(dense)))], dense)
    assert case.influence[[-1]].nnz == 0
    assert case.influence.shape[0] == len(case.voxels) + 1


def test_tensors_are_read_in_every_layout():
    torch = pytest.importorskip("torch")
    dense = torch.tensor(DENSE, dtype=torch.float32)
    layouts = [dense.to_sparse(), dense.to_sparse_csr(), dense.to_sparse_csc(), dense.bfloat16()]
    for tensor in [*layouts, dense.clone().requires_grad_()]:
        case = Case(tensor, {"A": torch.tensor([4, 1])})
        np.testing.assert_array_equal(case.matrix.toarray(), DENSE)
        assert case.influence.dtype == np.float32
        assert case.structures["A"].tolist() == [1, 4]


def test_the_entries_of_a_csr_matrix_are_shared():
    matrix = scipy.sparse.csr_array(DENSE.astype(np.float32))
    case = Case(matrix, {})
    for view in (case.influence, case.matrix):
        assert np.shares_memory(view.data, matrix.data)
        assert np.shares_memory(view.indices, matrix.indices)
        assert (view.dtype, view.indices.dtype) == (np.float32, np.int32)


def test_inputs_are_left_as_they_were():
    matrix = scipy.sparse.csr_array(([1.0, 2.0, 3.0], [1, 0, 1], [0, 3]), shape=(1, 2))
    rows = np.array([4, 1, 4])
    assert Case(matrix, {}).influence.data.tolist() == [2, 4]
    assert Case(DENSE, {"A": rows}).structures["A"].tolist() == [1, 4]
    assert (matrix.indices.tolist(), matrix.data.tolist()) == ([1, 0, 1], [1, 2, 3])
    assert rows.tolist() == [4, 1, 4]


@pytest.mark.parametrize("layout", ["coo", "csc"])
def test_memory_ignores_the_size_of_the_grid(layout):
    last = 10**9 - 1
    matrix = scipy.sparse.coo_array(([1.0, 2.0], ([last, 5], [0, 1])), shape=(10**9, 2))
    tracemalloc.start()
    case = Case(matrix.asformat(layout), {"A": [5, last], "B": [5]}, beam=[1, 2])
    rows = case.select_beams([1]).locate(case.region("A - B"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6
    assert (case.voxels.tolist(), rows.tolist()) == ([5, last], [0])


def test_masks_and_whole_floats_name_rows():
    cube = np.zeros((1, 2, 3), dtype=bool)
    cube[0, 1, 0] = True
    structures = {"cube": cube, "flat": cube.ravel(), "floats": [[3.0]], "set": {3}, "none": []}
    case = Case(DENSE, structures, grid_shape=(1, 2, 3))
    assert [rows.tolist() for rows in case.structures.values()] == [[3], [3], [3], [3], []]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"matrix": DENSE * np.nan}, "NaN"),
        ({"matrix": DENSE + np.inf}, "infinite"),
        ({"matrix": -DENSE}, "negative dose"),
        ({"matrix": DENSE * 1j}, "real numbers"),
        ({"matrix": DENSE[0]}, "voxels by beamlets"),
        ({"matrix": DENSE[:, :0]}, "voxels by beamlets"),
        ({"matrix": scipy.sparse.coo_array((10**9 + 1, 1))}, "past the limit"),
        ({"matrix": scipy.sparse.csr_array(([1.0], [7], [0, 1]), shape=(1, 2))}, "include 7"),
        ({"matrix": scipy.sparse.csc_array(([1.0], [-1], [0, 1]), shape=(2, 1))}, "include -1"),
        ({"structures": {"A": [6]}}, "'A' include 6"),
        ({"structures": {"A": [-1]}}, "'A' include -1"),
        ({"structures": {"A": [0.5]}}, "whole numbers"),
        ({"structures": {"A": [True, False]}}, "mask"),
        ({"structures": {"A": [0, 1, 1, 0, 0, 0]}}, "look like a mask"),
        ({"structures": {"A": [[0, 1], [2, 3]]}}, "list or a boolean mask"),
        ({"structures": {3: [0]}}, "name must be text"),
        ({"structures": [0]}, "must map"),
        ({"grid_shape": (2, 2, 2)}, "grid_shape"),
        ({"voxel_size_mm": (1, 0, 1)}, "positive"),
        ({"beam": [1, 2]}, "one label a column"),
        ({"beamlet_position_mm": np.zeros((2, 3))}, r"\(3, 2\)"),
        ({"fractions": 0}, "at least 1"),
    ],
)
def test_bad_input_gets_one_line_with_its_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        Case(**{"matrix": DENSE, "structures": {}} | arguments)
    assert "\n" not in str(caught.value)


NAMED = Case(
    DENSE,
    {
        "BODY": range(6),
        "PTV": [1, 2],
        "Lung": [2, 3, 4],
        "Lung - PTV": [5],
        "Rückenmark": [0],
        "Сердце": [3],
        "eye": [1],
        "EYE": [2],
        "Node (1)": [1],
        "Node (2)": [2],
    },
)


@pytest.mark.parametrize(
    ("expression", "rows"),
    [
        ("BODY - PTV", [0, 3, 4, 5]),
        ("body  –  ptv - Lung", [0, 5]),
        ("Lung - PTV", [5]),
        ("BODY - Lung - PTV", [0, 1, 2, 3, 4]),
        ("Ru\u0308ckenmark", [0]),
        ("Сердце".encode("cp1251").decode("cp1252"), [3]),
        ("EYE", [2]),
        ("PTV - BODY", []),
    ],
)
def test_regions(expression, rows):
    assert NAMED.region(expression).tolist() == rows


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("BODY - Lnug", "unknown structure 'Lnug'; did you mean 'Lung'"),
        ("BODY-PTV", "for a difference write 'BODY - PTV'"),
        ("Eye", "write 'eye' or 'EYE'"),
        ("Node", r"2 structures are named 'Node'; write 'Node \(1\)' or"),
        ("xyz", "the case has 'BODY', 'PTV'"),
    ],
)
def test_an_unclear_region_is_explained(expression, message):
    with pytest.raises(ValueError, match=message):
        NAMED.region(expression)


@settings(derandomize=True, max_examples=50)
@given(st.lists(st.sampled_from(["A", "B", "A (1)", "A (2)"]), max_size=6))
def test_numbering_makes_names_distinct_and_keeps_the_unique_ones(names):
    distinct = distinct_names(names)
    assert len(set(distinct)) == len(names)
    assert all((a == b) == (names.count(a) == 1) for a, b in zip(names, distinct, strict=True))


def test_a_selection_of_beams_remembers_its_columns():
    case = Case(DENSE, {"A": [3]}, beam=[7, 0, 9], beamlet_position_mm=[[0, 0], [1, 1], [2, 2]])
    two = case.select_beams("9, 7")
    np.testing.assert_array_equal(two.matrix.toarray(), DENSE[:, [0, 2]])
    assert two.voxels.tolist() == [1, 4]
    one = pickle.loads(pickle.dumps(two.select_beams(9)))
    assert (one.columns.tolist(), one.original_column_count) == ([2], 3)
    assert one.beamlet_position_mm.tolist() == [[2, 2]]
    assert case.shape == (6, 3)


def test_a_choice_of_beams_is_checked():
    with pytest.raises(ValueError, match="unknown beam '3'; the case has beams 1, 2"):
        Case(DENSE, {}, beam=[1, 1, 2]).beam_columns([3])
    with pytest.raises(ValueError, match="empty"):
        Case(DENSE, {}, beam=[1, 1, 2]).beam_columns([])
    with pytest.raises(ValueError, match="which beam"):
        Case(DENSE, {}).select_beams([1])


def test_an_origin_needs_a_grid():
    with pytest.raises(ValueError, match="grid_shape, voxel_size_mm and origin_mm"):
        Case(np.eye(2), {}, origin_mm=(0, 0, 0))
    with pytest.raises(ValueError, match="three coordinates"):
        Case(np.eye(2), {}, grid_shape=(1, 1, 2), voxel_size_mm=1, origin_mm=(0, 0))


@pytest.mark.parametrize(
    "changes",
    [
        {"matrix": np.ma.masked_equal(np.eye(2), 0)},
        {"structures": {"A": np.ma.masked_equal([0, 1], 1)}},
        {"structures": {"A": np.ma.array([True, True], mask=[0, 1])}},
        {"beam": np.ma.masked_equal(["a", "b"], "b")},
        {"voxel_size_mm": np.ma.masked_equal([1, 2, 3], 2)},
        {"grid_shape": np.ma.masked_equal([1, 1, 2], 2)},
        {"beamlet_position_mm": np.ma.masked_equal(np.eye(2), 0)},
    ],
)
def test_a_case_refuses_masked_entries(changes):
    with pytest.raises(ValueError, match="masked entries"):
        Case(**{"matrix": np.eye(2), "structures": {}} | changes)
