import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsfp as sfp
from tests.helpers import assert_close, randn
from torchsfp.linalg.norms import largest_eigenvalue, squared_norm
from torchsfp.linalg.vectors import probe

both_precisions = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def estimate(matrix):
    return squared_norm(sfp.Linear(matrix).matrix)


@given(st.integers(1, 40), st.integers(1, 40), st.integers(1, 40), st.integers(-20, 20))
def test_any_shape_rank_and_scale(rows, columns, rank, exponent):
    matrix = (randn(rows, rank) @ randn(rank, columns, seed=1)).numpy() * 10.0**exponent
    for stored in (matrix, scipy.sparse.csr_array(matrix)):
        assert estimate(stored) == pytest.approx(np.linalg.norm(matrix, 2) ** 2, rel=1e-6, abs=0)


def test_zero_matrix():
    assert estimate(np.zeros((3, 4))) == 0


def test_differences_which_a_start_of_ones_would_miss():
    size = 2000
    matrix = scipy.sparse.eye(size - 1, size) - scipy.sparse.eye(size - 1, size, k=1)
    exact = 2 + 2 * np.cos(np.pi / size)
    assert 0.99 * exact < estimate(matrix) <= exact


@both_precisions
@pytest.mark.parametrize("size", [2, 5, 300])
def test_largest_direction_orthogonal_to_the_start(size, dtype):
    hidden = randn(size)
    start = probe(hidden)
    hidden = hidden - start * (start @ hidden) / (start @ start)
    hidden = (hidden / hidden.norm()).to(dtype)
    found = largest_eigenvalue(lambda v: v + 9 * hidden * (hidden @ v), hidden)
    assert_close(found, 10, 1e-4)


@both_precisions
def test_one_large_entry_where_the_start_is_faintest(dtype):
    diagonal = torch.ones(50_000, dtype=dtype)
    diagonal[probe(diagonal).abs().argmin()] = 4
    assert_close(largest_eigenvalue(lambda v: diagonal * v, diagonal), 4, 1e-3)


@both_precisions
def test_each_item_of_a_batch_has_its_own_value(dtype):
    diagonals = torch.tensor([[1, 2, 3], [7, 7, 7], [0, 0, 0], [0, 1e-6, 0]], dtype=dtype)
    found = largest_eigenvalue(lambda v: diagonals * v, diagonals)
    torch.testing.assert_close(found, diagonals.amax(-1), rtol=1e-5, atol=0)
