import math

import numpy as np
import pytest
import scipy.sparse
import scipy.special
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsfp as sfp
from tests.helpers import assert_close, randn, tensor
from torchsfp.derivatives.jacobians import FunctionMap
from torchsfp.linalg.sparse import Sparse

MATRIX, X = randn(20, 6).relu().numpy(), randn(6, seed=1)
REGIONS, SIGNS = [[0, 3, 5, 7], [5, 6, 19], [12]], [1, -1, 1]


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
def test_value_and_jacobian_agree_with_scipy(store):
    softmax = sfp.RegionSoftmax(REGIONS, 2.5, matrix=store(MATRIX), minimum=np.array(SIGNS) < 0)
    values, rows = [], []
    for region, sign in zip(REGIONS, SIGNS, strict=True):
        exponents = sign * 2.5 * MATRIX[region] @ X.numpy()
        values.append(sign * scipy.special.logsumexp(exponents) / 2.5)
        rows.append(scipy.special.softmax(exponents) @ MATRIX[region])
    assert_close(softmax(X), values)
    assert_close(softmax(torch.stack([-X, X]))[1], values)
    for transform in (torch.func.jacrev, torch.func.jacfwd):
        assert_close(transform(softmax)(X), np.stack(rows))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("gamma", [1e6, 1e38, 1e300])
def test_huge_gamma_gives_the_extremes(dtype, gamma):
    softmax = sfp.RegionSoftmax([range(3)] * 2, gamma, minimum=[False, True])
    y = tensor([1e30, -5, 40], dtype)
    assert torch.equal(softmax(y), y[:2])
    assert_close(torch.func.jacrev(softmax)(y), [[1, 0, 0], [0, 1, 0]], 1e-6)


@given(st.lists(st.floats(-1e3, 1e3), min_size=1, max_size=8), st.floats(1e-2, 1e4))
def test_lies_beyond_the_extreme_by_a_bounded_amount(values, gamma):
    softmax = sfp.RegionSoftmax([[True] * len(values)] * 2, gamma, minimum=[False, True])
    high, low = softmax(tensor(values)).tolist()
    for excess in (high - max(values), min(values) - low):
        assert 0 <= excess <= math.log(len(values)) / gamma + 1e-9


def test_jacobian_reads_each_row_once(monkeypatch):
    rows_read, kernel = [], Sparse.kernel

    def counting(self, name):
        def adjoint(rows, vectors, out):
            rows_read.append(np.count_nonzero(vectors[:, rows]))  # the kernel skips zeros
            kernel(self, name)(rows, vectors, out)

        return adjoint if name == "adjoint" else kernel(self, name)

    monkeypatch.setattr(Sparse, "kernel", counting)
    matrix = scipy.sparse.csr_array(randn(500, 30).relu().numpy())
    softmax = sfp.RegionSoftmax(np.arange(400).reshape(10, 40), 1.0, matrix=matrix)
    source = FunctionMap(softmax, "softmax")
    source.linearize(randn(30))[1].dense()  # the first one is checked against a plain pass
    rows_read.clear()
    _, jacobian = source.linearize(randn(30))
    assert jacobian.dense().shape == (10, 30)
    assert sum(rows_read) == softmax.linear.shape[0] == 400


def test_a_trainable_matrix_gets_its_gradient():
    matrix = torch.nn.Parameter(tensor(MATRIX))
    sfp.RegionSoftmax([[2, 4]], 1.0, matrix=matrix)(X).backward()
    assert_close(matrix.grad[[2, 4]], torch.outer((matrix[[2, 4]] @ X).softmax(0), X))


@pytest.mark.parametrize("beta", [2, 4])
def test_a_solution_meets_the_true_bounds(beta):
    hot, cold = range(8), range(8, 20)
    matrix = np.abs(randn(20, 6).numpy())
    matrix[cold, :3] /= 20
    softmax = sfp.RegionSoftmax([hot, cold], 10.0, matrix=matrix, minimum=[True, False])
    bounds = sfp.Box([5, -np.inf], [np.inf, 3])
    constraint = sfp.Constraint(bounds, softmax, divergence=sfp.BetaDivergence(beta))
    result = sfp.solve(sfp.Problem(constraint, sfp.NonNegative()), np.zeros(6), sfp.MM())
    dose = matrix @ result.x.numpy()
    assert result.status == "feasible"
    assert dose[hot].min() >= 5 - 1e-8 and dose[cold].max() <= 3 + 1e-8


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sfp.RegionSoftmax([], 1.0), "at least one region"),
        (lambda: sfp.RegionSoftmax([[False, False]], 1.0), "none may be empty"),
        (lambda: sfp.RegionSoftmax([[0]], 0.0), "gamma must lie"),
        (lambda: sfp.RegionSoftmax([[0]], 1.0, minimum=[True, False]), "2 flags for 1 regions"),
        (lambda: sfp.RegionSoftmax([[20]], 1.0, matrix=MATRIX), "row 20 of only 20"),
        (lambda: sfp.RegionSoftmax([[6]], 1.0)(X), "row 6 of only 6"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
