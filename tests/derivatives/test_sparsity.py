import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsfp as sfp
from tests.helpers import assert_close, randn
from torchsfp.derivatives.jacobians import FunctionMap


def assert_jacobian(source, x):
    found = source.linearize(x)[1].host_rows()
    for item, matrix in zip(torch.atleast_2d(x), found, strict=True):
        assert_close(matrix.toarray(), torch.func.jacrev(source.evaluate)(item))
    return found[0]


@given(st.integers(1, 700), st.integers(1, 500), st.integers(1, 3), st.integers(0, 99))
def test_a_random_pattern_is_found(outputs, unknowns, per_row, seed):
    reads = torch.from_numpy(
        np.random.default_rng(seed).integers(unknowns + outputs // 4, size=(outputs, per_row))
    )
    source = FunctionMap(lambda x: x[reads].sin().prod(-1), "map")
    assert_jacobian(source, randn(unknowns + outputs // 4))


def test_a_full_row_and_a_full_column_cost_a_pass_each():
    source = FunctionMap(lambda x: torch.cat([x[0] * x[1:] ** 2, x.sum()[None]]), "map")
    true_entries = 2 * 1499 + 1500  # detection may keep a few false candidates, which hold zeros
    assert assert_jacobian(source, randn(2, 1500)).nnz < 1.01 * true_entries
    assert source.sparsity.passes <= 4


def test_entries_that_were_hidden_are_added():
    source = FunctionMap(lambda x: x + x.roll(1) * x.roll(-7) + x.roll(40).relu(), "map")
    assert assert_jacobian(source, torch.zeros(300, dtype=torch.float64)).nnz < 400
    assert_jacobian(source, -randn(300).abs())
    assert_jacobian(source, randn(300, seed=1))


def test_a_dense_map_is_given_up_early():
    matrix, passes = randn(3000, 200), []
    jacobian = FunctionMap(lambda x: matrix @ x, "map").linearize(randn(200))[1]
    sums = jacobian.sums_of_rows
    jacobian.sums_of_rows = lambda blocks: sums(passes.append(len(b)) or b for b in blocks)
    assert jacobian.host_rows() is None
    assert 0 < sum(passes) < 500


def chain(**options):
    return sfp.Problem(
        sfp.Constraint(sfp.Point(1.0), lambda x: 3 * x + x.roll(1) ** 3, name="chain", **options)
    )


def test_a_given_pattern_is_used_and_checked(monkeypatch):
    diagonal = scipy.sparse.eye_array(2000)
    with pytest.warns(RuntimeWarning, match="'chain': sparsity lacks entries"):
        assert sfp.solve(chain(sparsity=diagonal), np.ones(2000), sfp.GaussNewton()).iterations < 8
    monkeypatch.setattr("torchsfp.derivatives.sparsity._detect", None)
    whole = diagonal + diagonal.tocsr()[np.arange(-1, 1999)]
    assert sfp.solve(chain(sparsity=whole), np.ones(2000), sfp.GaussNewton()).status == "feasible"
    with pytest.raises(ValueError, match=r"'chain': sparsity has shape \(2000, 2000\)"):
        sfp.solve(chain(sparsity=whole), np.ones(5))
