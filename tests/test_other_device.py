"""Whole solves on a GPU or its stand-in, where a tensor that was left on the host fails."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from torch._subclasses import FakeTensorMode

import torchsfp as sfp
from tests.helpers import assert_close, randn, slabs
from torchsfp.applications import linear_complementarity, quadratic_program, regression

MATRIX, LOWER, UPPER = slabs(12, 5)


def test_the_stand_in_refuses_what_a_gpu_refuses(device):
    there = randn(3).to(device)
    with pytest.raises(RuntimeError, match="two devices"):
        there + randn(3)
    with pytest.raises(TypeError, match="device"):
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


@pytest.mark.parametrize("unknowns", [4, 200], ids=["dense", "sparse"])
@pytest.mark.parametrize("power", [2, 4])
def test_a_layer_and_its_gradient(unknowns, power, device):
    def least(device):
        rows = sfp.Constraint(sfp.Box(upper=0.0), lambda x, item: x[1:] - x[:-1] - item[1:])
        problem = sfp.Problem([rows, sfp.Constraint(sfp.Box(-1.0))])
        layer = sfp.Layer(
            lambda x, item: (x - item).pow(power).sum() + x @ x,
            problem,
            torch.zeros(unknowns).double(),
        )
        data = randn(3, unknowns).to(device).requires_grad_()
        x = layer.to(device)(data)
        assert x.device == data.device
        return x.cpu(), torch.autograd.grad(x.sin().sum(), data)[0].cpu()

    for there, here in zip(least(device), least("cpu"), strict=True):
        assert_close(there, here, 1e-6)


def on_both(solved, device):
    """The result on the device, once it has agreed with the CPU's."""
    there, here = solved(device), solved("cpu")
    assert there.x.device == device
    assert (there.status, there.optimal) == (here.status, here.optimal)
    assert_close(there.x.cpu(), here.x, 1e-5)
    return there


SETS_OF_A_SQUARE = {
    "cone": sfp.SecondOrderCone,
    "semidefinite": sfp.PositiveSemidefinite,
    "rank": lambda: sfp.Rank(2),
    "orthonormal": sfp.Orthonormal,
    "nuclear": lambda: sfp.NuclearBall(2.0),
    "spectral": lambda: sfp.SpectralBall(1.0),
    "sphere": lambda: sfp.Sphere(randn(4, 4, seed=5), 1.0),
    "modulus": lambda: sfp.Modulus(randn(4, 4, seed=5).abs()),
    "groups": lambda: sfp.GroupSparsity(2, np.arange(16).reshape(4, 4) // 4),
    "semicontinuous": lambda: sfp.SemiContinuous(0.5, 1.0),
}


@pytest.mark.parametrize("name", SETS_OF_A_SQUARE)
@pytest.mark.parametrize("is_domain", [True, False], ids=["domain", "constraint"])
def test_the_nearest_point_of_a_curved_set(name, is_domain, device):
    def nearest(device):
        region, given = SETS_OF_A_SQUARE[name](), randn(4, 4).to(device)
        parts = ([], region) if is_domain else (sfp.Constraint(region),)
        problem = sfp.Problem(*parts, shape=(4, 4)).to(device)
        return sfp.minimize(lambda x: (x - given).square().sum(), problem, given)

    assert on_both(nearest, device).optimal


@pytest.mark.parametrize("name", SETS_OF_A_SQUARE)
def test_a_batch_under_a_map_into_a_curved_set(name, device):
    def solved(device):
        constraint = sfp.Constraint(SETS_OF_A_SQUARE[name](), lambda x: x + x.tanh() / 4)
        return sfp.solve(
            sfp.Problem(constraint, shape=(4, 4)).to(device), randn(2, 4, 4).to(device)
        )

    assert on_both(solved, device).status == ["feasible"] * 2


KINKS = {
    "topk": lambda x: x.flatten().topk(3).values.sum(),
    "nuclear": lambda x: torch.linalg.matrix_norm(x, "nuc"),
    "root": lambda x: x.square().sum(-1).sqrt().sum(),
}


@pytest.mark.parametrize("name", KINKS)
@pytest.mark.parametrize("place", ["objective", "map"])
def test_kinks(name, place, device):
    def nearest(device):
        given, kink = randn(3, 2).to(device), KINKS[name]
        bound = [sfp.Constraint(sfp.Box(upper=1.0), kink)] if place == "map" else []
        return sfp.minimize(
            lambda x: (x - given).square().sum() + (0 if bound else kink(x)),
            sfp.Problem(bound, shape=(3, 2)).to(device),
            given,
        )

    assert on_both(nearest, device).optimal


def test_a_matrix_and_data_for_each_item(device):
    def solved(device):
        matrices, data = randn(3, 2, 5).to(device), randn(3, 5, seed=1).to(device)
        problem = sfp.Problem(sfp.Constraint(sfp.Point(1.0), matrices)).to(device)
        return sfp.minimize(lambda x, p: (x - p).cosh().sum(), problem, 0 * data[0], data=data)

    there, here = solved(device), solved("cpu")
    assert there.optimal.all() and there.x.device == device
    assert_close(there.x.cpu(), here.x, 1e-6)
