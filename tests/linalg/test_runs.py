"""Products by runs of columns, against SciPy's."""

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsfp as sfp
from torchsfp.linalg import runs
from torchsfp.linalg.convert import as_matrix


def banded(seed, rows=40, width=70, dtype=np.float64):
    """Runs of all lengths, some of which touch the edges, and some empty rows."""
    random = np.random.default_rng(seed)
    is_set = (random.random((rows, width)) < 0.07).cumsum(1) % 2 == random.integers(0, 2, (rows, 1))
    is_set[random.random(rows) < 0.1] = False
    return scipy.sparse.csr_array((random.normal(size=is_set.shape) * is_set).astype(dtype))


@pytest.fixture(autouse=True, scope="module")
def at_any_size():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runs, "_FEWEST_ENTRIES", 100)
        yield


def indexed(csr):
    matrix = as_matrix(csr)
    assert (matrix._runs().ends > matrix._runs().starts).any()
    return matrix


@pytest.mark.parametrize("stored", [np.float32, np.float64])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(seed=st.integers(0, 10**6), batch=st.sampled_from([(), (3,)]))
def test_products_and_adjoints(stored, dtype, seed, batch):
    csr, random = banded(seed, dtype=stored), np.random.default_rng(seed)
    x, y = (random.normal(size=(*batch, size)).astype(dtype) for size in csr.shape[::-1])
    matrix, exact = indexed(csr), csr.toarray().astype(np.float64)
    close = {"rtol": 0, "atol": 200 * np.finfo(dtype).eps}
    np.testing.assert_allclose(matrix.product(torch.from_numpy(x)), x @ exact.T, **close)
    np.testing.assert_allclose(matrix.adjoint(torch.from_numpy(y)), y @ exact, **close)


def test_a_choice_of_rows_has_the_same_sums_to_the_bit():
    matrix, x = indexed(banded(0)), torch.linspace(-1, 3, 70, dtype=torch.float64).exp()
    first, second = torch.tensor([39, 3, 3, 17, 0]), torch.tensor([4, 0, 1])
    chosen = matrix.rows(first).rows(second)
    assert torch.equal(chosen.product(x), matrix.product(x)[first][second])


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_value_that_is_not_finite_reaches_only_its_own_entries(bad):
    csr = banded(1)
    matrix, x, y = indexed(csr), np.ones(70), np.ones(40)
    x[33] = y[5] = bad
    np.testing.assert_allclose(matrix.product(torch.from_numpy(x)), csr @ x)
    np.testing.assert_allclose(matrix.adjoint(torch.from_numpy(y)), csr.T @ y)


def test_scipy_may_sort_the_shared_entries_afterwards():
    csr, x = banded(2), np.arange(70.0)
    for start, end in zip(csr.indptr[:-1:2], csr.indptr[1::2], strict=True):
        for part in (csr.indices, csr.data):
            part[start:end] = np.roll(part[start:end], 11)
    csr.has_sorted_indices = False
    matrix, expected = indexed(csr), csr @ x
    np.testing.assert_allclose(matrix.product(torch.from_numpy(x)), expected)
    csr.sort_indices()
    np.testing.assert_allclose(matrix.product(torch.from_numpy(x)), expected)


def test_rows_that_find_no_room_in_the_index_are_read_entry_by_entry(monkeypatch):
    monkeypatch.setattr(runs, "_MOST_WORDS_AN_ENTRY", 0.05)
    csr, x = banded(3), np.arange(70.0)
    np.testing.assert_allclose(indexed(csr).product(torch.from_numpy(x)), csr @ x)


def test_threads_share_a_large_matrix():
    csr, threads = banded(4, rows=900, width=1000), torch.get_num_threads()
    x, y = np.cos(np.arange(1000.0)), np.cos(np.arange(900.0))
    torch.set_num_threads(2)
    try:
        matrix = indexed(csr)
        images = matrix.product(torch.from_numpy(x)), matrix.adjoint(torch.from_numpy(y))
    finally:
        torch.set_num_threads(threads)
    np.testing.assert_allclose(np.concatenate(images), [*csr @ x, *y @ csr], atol=1e-11)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_sweep_is_kaczmarzs(dtype):
    csr, x = banded(5, dtype=dtype), np.zeros(70)
    for row in csr.toarray().astype(np.float64):
        x += row * (1 - row @ x) / (row @ row or 1)
    problem = sfp.Problem(sfp.Constraint(sfp.Point(1.0), indexed(csr)))
    result = sfp.solve(problem, np.zeros(70), sfp.StringAveraging(), max_iter=1)
    np.testing.assert_allclose(result.x, x, atol=1e-12)


def test_scattered_entries_get_no_index():
    assert as_matrix(scipy.sparse.random(50, 400, 0.2, "csr", random_state=0))._runs() is None
