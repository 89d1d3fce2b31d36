import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsfp as sfp
from tests.helpers import assert_close, randn, slab_problem, slabs


def test_the_direction_is_that_of_dense_bfgs():
    matrix, values, path = randn(12, 6), randn(12, seed=1), []
    problem = sfp.Problem(sfp.Constraint(sfp.Point(values), matrix))
    result = sfp.solve(
        problem, randn(6), sfp.LBFGS(3), max_iter=6, callbacks=[lambda run: path.append(run.x)]
    )
    hessian = matrix.T @ matrix
    steps = torch.stack(path).diff(dim=0)
    changes = steps @ hessian
    inverse = torch.eye(6) * (steps[4] @ changes[4]) / (changes[4] @ changes[4])
    for step, change in zip(steps[2:5], changes[2:5], strict=True):
        shear = torch.eye(6) - step.outer(change) / (step @ change)
        inverse = shear @ inverse.double() @ shear.T + step.outer(step) / (step @ change)
    gradient = matrix.T @ (matrix @ path[5] - values)
    assert_close(steps[5], -result.history["step_size"][6] * inverse @ gradient, 1e-6)


@given(st.integers(0, 999), st.integers(1, 12))
def test_bounded_least_squares_agrees_with_scipy(seed, memory):
    matrix, values = randn(14, 8, seed=seed), 3 * randn(14, seed=seed + 1)
    problem = sfp.Problem(sfp.Constraint(sfp.Point(values), matrix), sfp.Box(-0.3, 0.5))
    result = sfp.solve(problem, np.zeros(8), sfp.LBFGS(memory))
    expected = scipy.optimize.lsq_linear(matrix.numpy(), values.numpy(), (-0.3, 0.5), "bvls")
    assert result.status == "stationary"
    assert_close(result.x, expected.x, 1e-5)
    assert (result.history["proximity"].diff() <= 0).all()


def test_rosenbrock():
    def valley(x):
        return torch.stack([10 * (x[1] - x[0] ** 2), 1 - x[0]])

    result = sfp.solve(sfp.Problem(sfp.Constraint(sfp.Point(0.0), valley)), [-1.2, 1.0])
    assert result.iterations < 100
    assert_close(result.x, [1, 1], 1e-7)


def test_a_curved_domain():
    problem = sfp.Problem(sfp.Constraint(sfp.Point([3.0, 4.0])), sfp.Ball([0.0, 0.0], 1.0))
    result = sfp.solve(problem, [1.0, 0.0], sfp.LBFGS())
    assert result.status == "stationary"
    assert_close(result.x, [0.6, 0.8], 1e-6)


@pytest.mark.parametrize("unit", [2.0**-40, 2.0**40])
def test_the_iterates_do_not_depend_on_the_unit_of_x(unit):
    matrix, lower, upper = slabs(30, 8)
    plain, scaled = (
        sfp.solve(slab_problem(matrix / u, lower, upper, sfp.NonNegative()), u * randn(8)).x / u
        for u in (1.0, unit)
    )
    assert_close(scaled, plain)
