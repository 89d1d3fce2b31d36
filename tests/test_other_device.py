"""Whole solves on a stand-in device, where a tensor that was left on the host fails."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from torch._subclasses import FakeTensorMode

import torchsfp as sfp
from tests.helpers import assert_close, randn, slabs
from tests.other_device import other_device
from torchsfp.applications import linear_complementarity, quadratic_program, regression

MATRIX, LOWER, UPPER = slabs(12, 5)


@pytest.fixture
def device():
    with other_device() as device:
        yield device


def test_the_stand_in_refuses_what_a_gpu_refuses(device):
    there = randn(3).to(device)
    with pytest.raises(RuntimeError, match="two devices"):
        there + randn(3)
    with pytest.raises(TypeError, match="another device"):
        there.numpy()


@pytest.mark.parametrize("solver", [None, sfp.GaussNewton()], ids=["default", "gauss-newton"])
@pytest.mark.parametrize("kind", ["dense", "sparse", "function"])
def test_newton_steps_on_a_banded_system(kind, solver, device):
    """Large enough for the sparse factorization, which runs on the host."""
    size = 10 if kind == "dense" else 300
    band = scipy.sparse.diags_array([-1.0, 2.2, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    linear = sfp.Linear(band.toarray() if kind == "dense" else band).to(device)
    function = (lambda x: linear(x) + x**3) if kind == "function" else linear
    problem = sfp.Problem(sfp.Constraint(sfp.Point(1.0), function), sfp.NonNegative())
    result = sfp.solve(problem, torch.zeros(size, dtype=torch.float64, device=device), solver)
    assert result.x.device == device
    assert result.status == "feasible", result.message
    x = result.x.numpy(force=True)
    assert_close(band @ x + (kind == "function") * x**3, np.ones(size), 1e-7)


def least(objective):
    rows = scipy.optimize.LinearConstraint(MATRIX.numpy(), LOWER.numpy(), UPPER.numpy())
    return scipy.optimize.minimize(objective, np.ones(5), constraints=rows, tol=1e-12).fun


@pytest.mark.parametrize(
    "objective", [lambda x: (x**2).sum(), lambda x: (x**4).sum()], ids=["quadratic", "quartic"]
)
@pytest.mark.parametrize("method", [None, sfp.AugmentedLagrangian()])
def test_minimize(objective, method, device):
    problem = sfp.Problem(sfp.Constraint(sfp.Box(LOWER, UPPER), MATRIX.to_sparse())).to(device)
    result = sfp.minimize(objective, problem, randn(5).to(device), method=method)
    assert result.optimal
    assert result.x.device == result.multipliers[0].device == device
    assert result.objective == pytest.approx(least(objective), rel=1e-6)


def test_a_sparse_nonlinear_program_and_its_warm_start(device):
    rows = sfp.Constraint(sfp.Box(upper=2.0), lambda x: x[::2].exp() + x[1::2].exp())
    problem, start = sfp.Problem([rows, sfp.Constraint(sfp.Ball(0.0, 50.0))]).to(device), randn(100)
    result = sfp.minimize(lambda x: -x.sum(), problem, start.to(device))
    result = sfp.minimize(lambda x: -x.sum(), problem, result)
    assert (result.optimal, result.method, result.x.device) == (True, "InteriorPoint", device)
    assert result.objective == pytest.approx(0, abs=1e-6)


def test_a_quadratic_program_runs_where_its_quadratic_is(device):
    square = torch.eye(5, dtype=torch.float64).to(device)
    result = quadratic_program(square, np.ones(5), MATRIX.numpy(), LOWER.numpy(), UPPER.numpy())
    assert result.x.device == result.multipliers.device == device
    assert result.objective == pytest.approx(least(lambda x: x @ x / 2 + x.sum()), rel=1e-6)


def test_images_dicts_and_modules_as_unknowns(device):
    sums = sfp.Constraint(sfp.Point(np.arange(3.0)), lambda image: image.sum(-1))
    images = sfp.solve(sfp.Problem(sums, shape=(3, 4)), randn(2, 3, 4).to(device)).x
    assert_close(images.sum(-1).cpu(), [[0, 1, 2]] * 2, 1e-7)

    total = sfp.Constraint(sfp.Point(3.0), lambda p: p["a"].exp() + p["b"].sum())
    problem = sfp.Problem(total, domain={"b": sfp.NonNegative()})
    found = sfp.solve(problem, {"a": randn(2).to(device), "b": np.ones((2, 2))}).x
    assert_close((found["a"].exp() + found["b"].sum()).cpu(), [3, 3], 1e-7)

    net, inputs = torch.nn.Linear(2, 1).double().to(device), randn(2, 2).to(device)
    fit = sfp.Constraint(sfp.Point(1.0), lambda net: net(inputs))
    state = sfp.solve(sfp.Problem(fit), net).x
    assert_close((inputs @ state["weight"][0] + state["bias"]).cpu(), [1, 1], 1e-7)


@pytest.mark.parametrize("start", [np.zeros(5), [0] * 5], ids=["array", "list"])
def test_a_start_on_the_host_follows_the_matrix(start, device):
    truth = randn(5, seed=3) / 3
    fit = regression(MATRIX.to(device), (MATRIX @ truth).exp().numpy(), "poisson", x0=start)
    assert fit.x.device == device
    assert_close(fit.x.cpu(), truth, 1e-6)

    square, offset = MATRIX.T @ MATRIX, randn(5, seed=4)
    x = linear_complementarity(square.to(device), offset.numpy(), start).x.cpu()
    assert_close(x.minimum(square @ x + offset), np.zeros(5), 1e-7)


def test_mps_is_refused():
    problem = sfp.Problem(sfp.Constraint(sfp.NonNegative()))
    with FakeTensorMode(), pytest.raises(ValueError, match="mps has no float64"):
        sfp.solve(problem, torch.empty(0, device="mps"))
