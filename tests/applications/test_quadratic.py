import cvxpy
import numpy as np
import pytest
import scipy.sparse
import torch

from tests.helpers import assert_close, solve_cvxpy, tensor
from torchsfp.applications import quadratic_program

INF = np.inf


def program(seed, rank=8, curvature=1.0):
    """Two equations, three upper bounds and ten ranges, on rows of very different sizes."""
    rng = np.random.default_rng(seed)
    root, matrix = rng.standard_normal((8, rank)), rng.standard_normal((15, 8))
    middle = matrix @ rng.standard_normal(8)
    lower, upper = middle - rng.random(15), middle + rng.random(15)
    lower[2:5] = -INF
    lower[:2] = upper[:2] = middle[:2]
    scale = 10 ** rng.uniform(-2, 2, 15)
    rows = scale[:, None] * matrix, scale * lower, scale * upper
    return curvature * root @ root.T, 5 * rng.standard_normal(8), *rows


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("rank", "curvature"), [(8, 1.0), (3, 1.0), (0, 1.0), (8, 1e-7)])
def test_agrees_with_cvxpy(seed, rank, curvature):
    quadratic, linear, matrix, lower, upper = data = program(seed, rank, curvature)
    x, finite = cvxpy.Variable(8), np.isfinite(lower)
    stated = [matrix @ x <= upper, matrix[finite] @ x >= lower[finite]]
    least = solve_cvxpy(cvxpy.quad_form(x, cvxpy.psd_wrap(quadratic)) / 2 + linear @ x, stated)
    multipliers = stated[0].dual_value.copy()
    multipliers[finite] -= stated[1].dual_value
    result = quadratic_program(*data)
    assert (result.status, result.infeasible, result.unbounded) == ("feasible", False, False)
    assert_close(result.x, x.value, 1e-6)
    assert_close(result.objective, least, 1e-6)
    assert_close(result.multipliers, multipliers, 1e-5)


def test_no_constraints_only_equations_and_only_bounds():
    quadratic, linear = scipy.sparse.diags_array([2.0, 4.0]), [-2, 8]
    assert_close(quadratic_program(quadratic, linear).x, [1, -2], 1e-8)
    assert_close(quadratic_program(quadratic, linear, lower=0).x, [1, 0], 1e-8)
    repeated_and_empty = [[1, 1], [2, 2], [0, 0]]
    result = quadratic_program(quadratic, linear, repeated_and_empty, [2, 4, -1], [2, 4, 1])
    assert_close(result.x, [3, -1], 1e-8)


def test_dtype_and_device_follow_the_quadratic():
    quadratic = tensor([[2, 0], [0, 4]], torch.float32)
    with torch.device("meta"):
        result = quadratic_program(quadratic, [-2, 8], [[1, 1]], lower=2)
    assert (result.status, result.x.dtype) == ("feasible", torch.float32)
    assert_close(result.x, [3, -1], 1e-3)


def test_infeasible_program_still_lowers_its_objective():
    # The first entry cannot be both ≥ 3 and ≤ 1. The second is free to follow the objective.
    matrix = [[1, 0], [10, 0], [0, 1]]
    result = quadratic_program(np.eye(2), [0, -7], matrix, [3, -INF, 2], [INF, 10, 5])
    assert (result.status, result.infeasible) == ("stationary", True)
    assert "infeasible" in result.message
    assert_close(result.x, [2, 5], 1e-6)
    assert_close(result.violation, 2**0.5, 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_infeasible_program_has_the_least_violation(seed):
    quadratic, linear, matrix, lower, upper = program(seed)
    lengths = np.linalg.norm(matrix, axis=1)
    shift = 3 * lengths * np.random.default_rng(seed).standard_normal(15)
    result = quadratic_program(quadratic, linear, matrix, lower + shift, upper + shift)
    x, slack = cvxpy.Variable(8), cvxpy.Variable(15)
    image, finite = matrix @ x + cvxpy.multiply(lengths, slack) - shift, np.isfinite(lower)
    least = solve_cvxpy(cvxpy.sum_squares(slack), [image <= upper, image[finite] >= lower[finite]])
    assert result.infeasible
    assert_close(result.violation, least**0.5, 1e-6)


def test_unbounded_program_says_so():
    result = quadratic_program(np.diag([1.0, 0.0]), [0, -1], lower=[1, 1])
    assert (result.status, result.unbounded, result.infeasible) == ("stationary", True, False)
    assert "unbounded" in result.message
    assert (result.x >= 1 - 1e-8).all()
    assert_close(quadratic_program(np.diag([1.0, 0.0]), [0, 1], lower=[1, 1]).x, [1, 1], 1e-7)


def test_a_limit_gives_no_verdict():
    result = quadratic_program(*program(0, rank=3), max_iter=0)
    assert (result.status, result.infeasible, result.unbounded) == ("max_iter", False, False)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.diag([1.0, -1.0]), [0, 0]), "not convex"),
        ((np.eye(2), [0, 0, 0]), "must have shapes"),
        ((np.eye(2), [0, 0], np.eye(3), 0), "3 columns for 2 unknowns"),
        ((np.eye(2), [0, 0], np.eye(2)), "needs a lower bound"),
        ((np.eye(2), [0, 0], np.eye(2), [0, 0, 0]), "lower has shape"),
        ((np.eye(2), [0, 0], None, 1, 0), "exceeds its upper bound"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        quadratic_program(*arguments)
