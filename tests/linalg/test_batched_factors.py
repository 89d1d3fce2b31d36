"""A batch's Cholesky factors, compiled and by LAPACK, against NumPy."""

import numpy as np
import pytest
import torch

from torchsfp.linalg.batched_factors import BatchedFactors, Blocks, Diagonals
from torchsfp.linalg.tiled_cholesky import TiledCholesky

both_kinds = pytest.mark.parametrize(
    "kind",
    [TiledCholesky, lambda rows, items: BatchedFactors(rows, rows[:0], items)],
    ids=["tiled", "lapack"],
)


def factored(factors, start, weights, diagonal):
    factors.load(Blocks(start))
    index = np.arange(weights.shape[1])
    return factors.factor(Diagonals(weights, diagonal, weights[:0], weights[:0]), index)


@both_kinds
@pytest.mark.parametrize("is_shared", [True, False])
@pytest.mark.parametrize(("width", "items"), [(1, 3), (7, 8), (13, 21), (50, 37)])
def test_solutions_are_numpys(width, items, is_shared, kind):
    random = np.random.default_rng(width)
    rows, roots = random.normal(size=(9, width)), random.normal(size=(items, width, width))
    weights, diagonal = random.random((9, items)), 1 + random.random((width, items))
    start = roots @ roots.swapaxes(1, 2)
    start, right = start[0] if is_shared else start, random.normal(size=(width, items))
    factors = kind(torch.tensor(rows), items)
    assert factored(factors, torch.tensor(start), weights, diagonal).all()
    added = np.einsum("ri,rk,rj->kij", rows, weights, rows) + diagonal.T[:, None] * np.eye(width)
    expected = np.linalg.solve(start + added, right.T[..., None])[..., 0].T
    np.testing.assert_allclose(factors.solve(right), expected, rtol=1e-9, atol=1e-12)


@both_kinds
def test_an_indefinite_item_is_named_and_spoils_no_other(kind):
    diagonal = np.full((5, 11), 2.0)
    diagonal[2, 3] = -1
    factors = kind(torch.zeros(1, 5, dtype=torch.float64), 11)
    is_definite = factored(factors, None, np.ones((1, 11)), diagonal)
    assert np.flatnonzero(~is_definite).tolist() == [3]
    np.testing.assert_allclose(factors.solve(np.ones((5, 11)))[:, is_definite], 0.5)
