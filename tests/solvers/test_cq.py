import cvxpy
import numpy as np
import pytest
import scipy.sparse
import torch

import torchsfp as sfp
from tests.helpers import assert_close, randn, slab_problem, slabs, solve_cvxpy


@pytest.mark.parametrize("relaxation", [1.0, 1.8])
def test_iterates_are_byrnes(relaxation):
    matrix, lower, upper = (t.numpy() for t in slabs())
    start = x = np.full(5, 4.0)
    step = relaxation / np.linalg.norm(matrix, 2) ** 2
    for _ in range(8):
        x = np.clip(x - step * matrix.T @ (matrix @ x - np.clip(matrix @ x, lower, upper)), 1, 4)
    problem = slab_problem(matrix, lower, upper, sfp.Box(1, 4))
    result = sfp.solve(problem, start, sfp.CQ(relaxation), max_iter=8)
    assert_close(result.x, x)
    assert_close(result.history["step_size"][-1], step)


@pytest.mark.parametrize("given", [None, 0.01])
def test_multiple_set_form(given):
    a, b = randn(7, 4).numpy(), randn(3, 4, seed=1).numpy()
    problem = sfp.Problem(
        [
            sfp.Constraint(sfp.Ball(np.zeros(4), 1.0), weight=0.5),
            sfp.Constraint(sfp.Box(lower=1.0), a, weight=2.0),
            sfp.Constraint(sfp.Box(upper=1.5), a, weight=0.3),
            sfp.Constraint(sfp.Point(np.ones(3)), scipy.sparse.csr_array(b), weight=3.0),
        ]
    )
    step = given or 1 / np.linalg.eigvalsh(0.5 * np.eye(4) + 2.3 * a.T @ a + 3 * b.T @ b)[-1]
    start = x = np.full(4, 3.0)
    for _ in range(10):
        in_x = 0.5 * (x - x / max(1, np.linalg.norm(x)))
        in_a = 2 * np.minimum(a @ x - 1, 0) + 0.3 * np.maximum(a @ x - 1.5, 0)
        x = x - step * (in_x + a.T @ in_a + 3 * b.T @ (b @ x - 1))
    assert_close(sfp.solve(problem, start, sfp.CQ(step=given), max_iter=10).x, x)


def test_best_compromise_is_cvxpys():
    matrix, target = randn(12, 5).numpy(), randn(12, seed=1).numpy()
    v = cvxpy.Variable(5, nonneg=True)
    least = solve_cvxpy(cvxpy.sum_squares(cvxpy.pos(cvxpy.abs(matrix @ v - target) - 0.1)) / 2, [])
    problem = slab_problem(matrix, target - 0.1, target + 0.1, sfp.NonNegative())
    result = sfp.solve(problem, np.ones(5), sfp.CQ())
    assert result.status == "stationary"
    assert_close(result.proximity, least, 1e-8)


@pytest.mark.parametrize("scale", [1e-13, 1.0, 1e11])
def test_long_steps_descend_on_a_dense_spectrum_at_any_scale(scale):
    matrix = scipy.sparse.diags(np.linspace(0, 1, 500, dtype=np.float32) * np.float32(scale))
    problem = sfp.Problem(sfp.Constraint(sfp.Point(1.0), matrix))
    result = sfp.solve(problem, torch.zeros(500), sfp.CQ(1.9), max_iter=60)
    assert (result.history["proximity"].diff() < 0).all()
    assert result.history["step_size"][-1] * scale**2 == pytest.approx(1.9, rel=0.01)


def test_zero_matrix_gives_no_nan():
    problem = sfp.Problem(sfp.Constraint(sfp.Point(1.0), np.zeros((2, 3))))
    result = sfp.solve(problem, np.ones(3), sfp.CQ())
    assert result.status == "stationary"
    assert result.x.tolist() == [1, 1, 1]


def test_a_matrix_inside_a_function_takes_the_same_steps():
    matrix, lower, upper = slabs()
    ends = [
        sfp.solve(slab_problem(map, lower, upper), randn(5), sfp.CQ(), max_iter=4).x
        for map in (matrix, lambda x: matrix @ x)
    ]
    assert_close(*ends)


def test_step_is_shortened_where_the_jacobian_misleads():
    problem = sfp.Problem(sfp.Constraint(sfp.Point(0.0), torch.atan))
    result = sfp.solve(problem, [10.0], sfp.CQ())  # the full steps are Newton's, which diverge
    assert result.status == "feasible"
    assert (result.history["proximity"].diff() <= 0).all()


@pytest.mark.parametrize("settings", [{"relaxation": 2}, {"relaxation": 0}, {"step": -1}])
def test_bad_settings_are_named(settings):
    with pytest.raises(ValueError, match=f"CQ: {next(iter(settings))}"):
        sfp.CQ(**settings)
