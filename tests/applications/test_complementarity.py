import itertools

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import assert_close, randn, tensor
from torchsfp.applications import linear_complementarity, nonlinear_complementarity


def by_enumeration(matrix, offset):
    for support in map(list, itertools.product([False, True], repeat=len(offset))):
        x = np.zeros(len(offset))
        x[support] = np.linalg.solve(matrix[support][:, support], -offset[support])
        if min(x.min(), (matrix @ x + offset).min()) > -1e-10:
            return x
    raise AssertionError("no support gives a solution")


@given(st.integers(0, 10**6), st.integers(1, 7))
@settings(max_examples=12)
def test_monotone_problem_agrees_with_trying_every_support(seed, size):
    root, twist = randn(2, size, size, seed=seed).numpy()
    matrix = root @ root.T + 0.1 * np.eye(size) + twist - twist.T
    offset = 3 * randn(size, seed=seed + 1).numpy()
    result = linear_complementarity(matrix, offset)
    assert result.status == "feasible"
    assert_close(result.x, by_enumeration(matrix, offset), 1e-6)


def test_sparse_obstacle_problem():
    size = 40
    matrix = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    offset = np.cos(np.linspace(0, 9, size)) + 0.3
    x = linear_complementarity(matrix, offset).x.numpy()
    assert 0 < (x > 1e-6).sum() < size
    assert_close(np.minimum(x, matrix @ x + offset), np.zeros(size), 1e-7)


def test_start_on_the_corner_of_the_set():
    result = linear_complementarity([[2, 1], [1, 2]], [0, -2])
    assert result.status == "feasible"
    assert_close(result.x, [0, 1], 1e-7)


def josephy(x):
    a, b, c, d = x
    return torch.stack([
        3 * a * a + 2 * a * b + 2 * b * b + c + 3 * d - 6,
        2 * a * a + a + b * b + 3 * c + 2 * d - 2,
        3 * a * a + a * b + 2 * b * b + 2 * c + 3 * d - 1,
        a * a + 3 * b * b + 2 * c + 3 * d - 3,
    ])  # fmt: skip


def test_nonlinear_problem_from_a_batch_of_starts():
    result = nonlinear_complementarity(josephy, tensor([[1, 1, 1, 1], [1, 0, 0, 0], [2, 0, 1, 3]]))
    assert result.status == ["feasible"] * 3
    assert_close(result.x, [[6**0.5 / 2, 0, 0, 0.5]] * 3, 1e-7)


def test_no_solution_is_never_called_feasible():
    result = linear_complementarity([[-1.0]], [-1.0])  # x ≥ 0 and x ≤ −1
    assert result.status == "stationary"
    assert_close(result.x, [-0.5], 1e-6)


def test_bad_input():
    with pytest.raises(ValueError, match="must be square"):
        linear_complementarity(np.ones((2, 3)), [1, 1])
    with pytest.raises(ValueError, match="offset has shape"):
        linear_complementarity(np.eye(2), [1, 1, 1])
    with pytest.raises(ValueError, match="gives 1 values for 2 unknowns"):
        nonlinear_complementarity(torch.sum, [1, 1])
    with pytest.raises(TypeError, match="does not take checkpoint"):
        nonlinear_complementarity(torch.exp, [1, 1], checkpoint="unused")
