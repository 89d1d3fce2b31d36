"""Quantities, scenarios and tissue values: in a case, in its file, and over ranks."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

from torchsfp.radiotherapy import Case, load_case, save_case

STORED = Path(__file__).parents[2] / "stored/case-2.npz"
MATRIX = np.array([[1.0, 1], [0, 3], [1, 1], [0, 0]])


def full_case():
    return Case(
        MATRIX,
        {"T": [0]},
        beam=[1, 2],
        quantities={"let_dose": 2 * MATRIX},
        scenarios={"x+/é": MATRIX[::-1], "short": {"dose": 3 * MATRIX, "let_dose": 4 * MATRIX}},
        tissue={"alpha_beta": [10, 2, 2, 3]},
        rbe=1.1,
    )


def dense(case):
    return {key: matrix.full_height().toarray().tolist() for key, matrix in case.matrices.items()}


def test_the_file_and_a_pickle_keep_everything(tmp_path):
    save_case(full_case(), path := tmp_path / "case.npz")
    for case in (load_case(path), load_case(STORED), pickle.loads(pickle.dumps(full_case()))):
        assert dense(case) == dense(full_case())
        assert (case.tissue["alpha_beta"].tolist(), case.rbe) == ([10, 2, 2, 3], 1.1)
    assert scipy.sparse.load_npz(path).toarray().tolist() == MATRIX.tolist()


def test_beams_and_shards_divide_every_matrix():
    shards = [dense(load_case(STORED, shard=(rank, 2))) for rank in range(2)]
    second = dense(load_case(STORED, beams=[2]))
    for key, matrix in dense(full_case()).items():
        assert np.add(shards[0][key], shards[1][key]).tolist() == matrix
        assert np.any(shards[0][key]) and np.any(shards[1][key])
        assert second[key] == [row[1:] for row in matrix]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 3}, "needs a newer torchsfp"),
        ({"matrices/1/data": np.full(5, np.nan)}, "the dose of the scenario 'x.*NaN"),
        ({"matrix_names": [1, 2]}, "matrix_names must"),
        ({"rbe": "high"}, "rbe must be one number"),
    ],
)
def test_a_damaged_file(change, cause, tmp_path):
    np.savez(tmp_path / "case.npz", **dict(np.load(STORED)) | change)
    with pytest.raises(ValueError, match=cause):
        load_case(tmp_path / "case.npz")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"quantities": {"let": MATRIX[1:]}}, r"quantity 'let' has shape \(3, 2\).*\(4, 2\)"),
        ({"scenarios": {"x+": MATRIX[:, :1]}}, r"scenario 'x\+' has shape \(4, 1\)"),
        ({"scenarios": {"a": MATRIX * np.nan}}, "scenario 'a': the matrix holds NaN"),
        ({"scenarios": [MATRIX]}, "dictionary"),
        ({"scenarios": {"nominal": 2 * MATRIX}}, "differs from the case's own"),
        ({"scenarios": {"a": {"dose": MATRIX, "let": MATRIX}}}, "no such quantity"),
        ({"quantities": {"LET d": MATRIX}}, "needs a Python name"),
        ({"tissue": {"k": [1, 2]}}, r"'k' has shape \(2,\)"),
    ],
)
def test_errors_name_the_matrix(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        Case(MATRIX, {}, **arguments)
