"""Sparse matrices on the path for other devices, against SciPy."""

import numpy as np
import pytest
import scipy.sparse
import torch

import torchsfp as sfp
from tests.helpers import assert_close, randn
from tests.memory import peak_and_kept
from torchsfp.linalg import csr
from torchsfp.linalg.convert import as_matrix

pytestmark = pytest.mark.usefixtures("device_path")


def ragged(ordered):
    """Many rows are empty, also the first and the last. Unless ordered, columns repeat."""
    random = np.random.default_rng(0)
    lengths = np.r_[0, random.integers(-6, 12, 58).clip(0), 0]
    lengths[7] = 40
    offsets = np.r_[0, lengths.cumsum()]
    parts = random.random(offsets[-1], np.float32), random.integers(0, 15, offsets[-1]), offsets
    matrix = scipy.sparse.csr_array(parts, (60, 17))
    if ordered:
        matrix.sum_duplicates()
    return matrix


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize("moved", [True, False], ids=["chosen-elsewhere", "chosen-here"])
@pytest.mark.parametrize(
    "rows", [range(60), range(5, 30), [9, 3, 9], [*range(59, 0, -1), 7], [0], []], ids=len
)
def test_chosen_rows_in_many_blocks(rows, moved, ordered, monkeypatch):
    monkeypatch.setattr(csr, "_SMALLEST_BLOCK", 8)
    given, index = ragged(ordered), torch.tensor(rows, dtype=torch.long)
    expected = torch.from_numpy(given.toarray()).double()[index]
    matrix = as_matrix(given).rows(torch.arange(60).flip(0)).rows(59 - index)
    matrix = matrix.double() if moved else matrix
    for batch in ((), (3,), (2, 3)):
        x, y = randn(*batch, 17), randn(*batch, len(rows))
        assert_close(matrix.product(x), x @ expected.T, 1e-6)
        assert_close(matrix.adjoint(y), y @ expected, 1e-6)
        assert_close(matrix.product(x.float()), x @ expected.T, 1e-5)
        assert matrix.adjoint(y.float()).dtype == torch.float32
    assert_close(matrix.dense(), expected, 1e-6)
    assert_close(matrix.host_rows()[0].toarray(), expected, 1e-6)
    assert_close(matrix.squared_row_norms(), expected.square().sum(1), 1e-6)
    np.testing.assert_array_equal(given.indices, ragged(ordered).indices)


def test_float64_products_of_float32_entries_lose_nothing():
    given, x = ragged(ordered=True), randn(17)
    assert_close(sfp.Linear(given)(x), given.toarray().astype(float) @ x.numpy(), 1e-14)


@pytest.mark.parametrize(
    ("stored", "dtype"), [("f4", torch.float32), ("f4", torch.float64), ("f8", torch.float32)]
)
def test_products_peak_below_three_times_the_matrix(stored, dtype):
    """Also with those of overlapping choices of rows, as a plan's regions are."""
    height, length = 10_000, 200
    columns = np.tile(np.arange(length, dtype="i4") * 5, height)
    parts = np.ones(len(columns), stored), columns, np.arange(height + 1, dtype="i4") * length
    whole = as_matrix(scipy.sparse.csr_array(parts, (height, 1000)))
    size = sum(part.nbytes for part in parts)

    def multiply():
        regions = [whole.rows(torch.arange(0, height, step)) for step in (1, 2, 3, 20)]
        for matrix in (whole, *regions):
            pulled = matrix.adjoint(matrix.product(torch.ones(1000, dtype=dtype)))
            assert pulled[5] == matrix.shape[0] * length

    peak, kept = peak_and_kept(multiply)
    assert size + peak <= 3 * size
    assert 1.5 * size <= size + kept <= 2.1 * size  # the lower end shows that the count works
