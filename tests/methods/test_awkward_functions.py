"""Saddles, functions that are undefined somewhere, and derivatives that autograd gets wrong."""

import math

import numpy as np
import pytest
import torch

import torchsfp as sfp
from tests.helpers import assert_close, tensor

FREE = sfp.Problem([])
each_method = pytest.mark.parametrize(
    "options",
    [{}, {"method": sfp.AugmentedLagrangian()}, {"solver": sfp.LBFGS()}],
    ids=["default", "newton", "lbfgs"],
)


def on(region, function=None):
    return sfp.Problem(sfp.Constraint(region, function))


SADDLES = {
    "top": (lambda x: x.cos().sum(), on(sfp.Box(-4.0, 4.0)), [0.0], -1),
    "saddle": (lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4, FREE, [1.0, 0], -0.25),
    "along an equation": (lambda x: x[0], on(sfp.Point(1.0), lambda x: x @ x), [1.0, 0], -1),
    "along an active row": (
        lambda x: (x[0] - 0.5) ** 2 + x[1] ** 2, on(sfp.Box(1.0), lambda x: x @ x), [-2.0, 0], 0.25,
    ),
    "along the domain": (
        lambda x: -x[0] ** 2 - 2 * x[1] ** 2, sfp.Problem([], sfp.Ball()), [1.0, 0], -2,
    ),
    "many": (lambda x: x.cos().sum(), on(sfp.Box(-4.0, 4.0)), np.zeros(300), -300),
}  # fmt: skip


@each_method
@pytest.mark.parametrize("name", SADDLES)
def test_negative_curvature_is_followed(name, options):
    objective, problem, start, least = SADDLES[name]
    result = sfp.minimize(objective, problem, start, **options)
    assert result.optimal
    assert_close(result.objective, least, 1e-6)


@each_method
def test_there_may_be_no_constraint(options):
    result = sfp.minimize(
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, FREE, [-1.2, 1], **options
    )
    assert (result.optimal, result.multipliers, result.violation) == (True, [], 0)
    assert_close(result.x, [1, 1], 1e-5)


def test_a_problem_with_no_constraint_is_its_domain():
    problem = sfp.Problem([], sfp.NonNegative())
    assert sfp.solve(problem, [-1.0, 2]).x.tolist() == [0, 2]
    assert problem(torch.ones(3, 2)).tolist() == [0, 0, 0]


def likelihood(x):
    factor = torch.linalg.cholesky((x + x.T) / 2)
    return (tensor([[20, 6], [6, 10]]) @ x).trace() - 2 * factor.diag().log().sum()


@each_method
def test_a_failed_factor_shortens_the_step(options):
    result = sfp.minimize(likelihood, sfp.Problem([], shape=(2, 2)), np.eye(2), **options)
    assert result.optimal
    assert_close(result.objective, 2 + math.log(164), 1e-8)


def test_a_refused_argument_shortens_the_step_of_a_map():
    def spread(x):
        return torch.distributions.Normal(0.0, x).entropy()

    result = sfp.solve(on(sfp.Point(spread(tensor([1e-3]))), spread), [1.0], sfp.MM())
    assert_close(result.x, [1e-3], 1e-9)


def test_an_error_at_the_start_or_everywhere_is_raised():
    with pytest.raises(ValueError, match="positive-definite"):
        sfp.minimize(likelihood, sfp.Problem([], shape=(2, 2)), -np.eye(2))
    broken = []

    def objective(x):
        if broken:
            raise ValueError("the simulator has gone")
        return x.cosh().sum()

    with pytest.raises(ValueError, match="has gone"):
        sfp.minimize(
            objective, FREE, [3.0], callbacks=lambda run: broken.extend([1] * run.iteration)
        )


FACES, FAIR = tensor([[1, 2, 3, 4, 5, 6]]), np.ones(6) / 6
LOADED = [sfp.Constraint(sfp.Point(5.5), FACES), sfp.Constraint(sfp.Point(1.0), torch.sum)]


@pytest.mark.parametrize("entropy", [lambda p: p @ p.log(), lambda p: torch.xlogy(p, p).sum()])
@pytest.mark.parametrize("start", [FAIR, np.eye(6)[0]], ids=["inside", "on the edge"])
@pytest.mark.parametrize(
    "problem",
    [
        sfp.Problem(LOADED[0], sfp.Simplex()),
        sfp.Problem(LOADED, sfp.NonNegative()),
        sfp.Problem([*LOADED, sfp.Constraint(sfp.NonNegative())]),
        sfp.Problem([*LOADED, sfp.Constraint(sfp.NonNegative(), np.eye(6))]),
        sfp.Problem([*LOADED, sfp.Constraint(sfp.Box(upper=0.0), torch.neg)]),
    ],
    ids=["simplex", "domain", "constraint", "matrix", "function"],
)
def test_a_function_that_is_undefined_at_a_bound(problem, start, entropy):
    result = sfp.minimize(entropy, problem, start)
    assert result.optimal
    assert_close(result.objective, -0.95335, 1e-5)


def test_such_a_function_in_a_large_batch():
    result = sfp.minimize(lambda p: p @ p.log(), sfp.Problem(LOADED[0], sfp.Simplex()), [FAIR] * 9)
    assert_close(result.objective, [-0.95335] * 9, 1e-5)


def test_a_nan_objective_is_never_a_success():
    def objective(x):
        return (x - 1).log().sum()

    result = sfp.minimize(objective, on(sfp.Box(upper=0.0)), [2.0], max_iter=20)
    assert result.status != "feasible" and not result.optimal


class OnceDifferentiable(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.y = x.exp()
        return ctx.y.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, seed):
        return seed * ctx.y


class Forgetful(OnceDifferentiable):
    """Its backward pass has a graph, but not back to `x`."""

    @staticmethod
    def backward(ctx, seed):
        return seed * ctx.y


TIMES, DOSES = torch.linspace(0, 2, 10).double(), tensor([0, 0.1, 0.3, 1, 3, 10])


def hill(p):
    u = (DOSES / p[1]) ** p[2]
    return p[0] * u / (1 + u)


FITS = {
    "once differentiable": (
        lambda p: p[0] * OnceDifferentiable.apply(-p[1] * TIMES),
        [1, 1],
        [2, 1.5],
    ),
    "forgetful": (lambda p: p[0] * Forgetful.apply(-p[1] * TIMES), [1, 1], [2, 1.5]),
    "cdist": (lambda x: torch.cdist(x[None], tensor([[0, 0], [4, 0], [0, 3]]))[0], [2, 2], [1, 2]),
    "hill": (hill, [4, 1, 1], [5, 1.2, 0.8]),
    "hill, NaN at the start": (hill, [4, 1, 0.9], [5, 1.2, 0.8]),
}


@pytest.mark.parametrize(("model", "start", "truth"), FITS.values(), ids=FITS)
def test_a_fit_by_solve(model, start, truth):
    result = sfp.solve(on(sfp.Point(model(tensor(truth))), model), start, max_iter=20)
    assert_close(result.x, truth, 1e-6)


@each_method
@pytest.mark.parametrize(("model", "start", "truth"), FITS.values(), ids=FITS)
def test_a_fit_by_minimize(model, start, truth, options):
    data = model(tensor(truth))
    result = sfp.minimize(
        lambda p: (model(p) - data).square().sum(), FREE, start, max_iter=20, **options
    )
    assert result.optimal
    assert_close(result.x, truth, 1e-5)


@pytest.mark.parametrize("function", [OnceDifferentiable, Forgetful])
def test_a_sparse_hessian_comes_from_differences(function):
    problem = on(
        sfp.Box(upper=2 * math.e), lambda x: function.apply(x[::2]) + function.apply(x[1::2])
    )
    result = sfp.minimize(
        lambda x: -x.sum(), problem, -torch.arange(200.0).double() / 99, max_iter=25
    )
    assert (result.optimal, result.method) == (True, "InteriorPoint")
    assert_close(result.x, np.ones(200), 1e-7)


@pytest.mark.parametrize("function", [OnceDifferentiable, Forgetful])
def test_the_gradient_of_a_solution_is_refused_without_second_derivatives(function):
    slope = tensor([2.0]).requires_grad_()
    with pytest.raises(ValueError, match="objective's second derivatives"):
        sfp.minimize(
            lambda x: (function.apply(x) - slope * x).sum(), FREE, [0.0], differentiable=True
        )
    with pytest.raises(ValueError, match="map's second derivatives"):
        sfp.solve(on(sfp.Point(slope), function.apply), [0.0], differentiable=True)


def test_a_hessian_that_a_branch_fills_is_never_formed():
    def objective(x):
        return (x - 2).cosh().sum() + 1e4 * (x.mean() - 1).relu() ** 3

    result = sfp.minimize(objective, FREE, np.zeros(10_000))
    assert result.optimal and result.method.startswith("InteriorPoint, AugmentedLagrangian")


def test_a_derivative_that_cannot_be_mended_is_located():
    result = sfp.solve(on(sfp.Point(-1.0), lambda x: x[0] ** 2 + x[1].abs().sqrt()), [1.0, 0.0])
    assert result.status == "stalled" and "NaN for entries [1] of x" in result.message


@each_method
@pytest.mark.parametrize(
    ("objective", "start"),
    [
        (lambda w: (1 + (-tensor([2, 1, 1, 2]) * w).exp()).log().sum(), [0.0]),
        (
            lambda w: torch.nn.functional.softplus(-tensor([[2, -1], [1, -1], [1, 1]]) @ w).mean(),
            [0.0, 0],
        ),
        (lambda w: 1 / (1 + w @ w), [1.0]),
    ],
)
def test_a_limit_with_no_point_is_named(objective, start, options):
    result = sfp.minimize(objective, FREE, start, max_iter=100, **options)
    assert (result.status, result.optimal, result.unbounded) == ("feasible", False, False)
    assert "no finite minimum" in result.message


@each_method
@pytest.mark.parametrize(
    "objective",
    [lambda w: (1 - w).relu().square().sum(), lambda w: (-w).exp().sum() + 1e-12 * w @ w],
)
def test_a_level_or_distant_minimum_is_still_one(objective, options):
    assert sfp.minimize(objective, FREE, [-2.0], **options).optimal


@pytest.mark.parametrize(
    ("name", "what"), [("forgetful", "second derivatives"), ("hill", "gave as NaN")]
)
def test_the_result_says_where_differences_stood_in(name, what):
    model, start, truth = FITS[name]
    data = model(tensor(truth))
    result = sfp.minimize(lambda p: (model(p) - data).square().sum(), FREE, start)
    assert what in " ".join(result.differenced) and what in result.message
    assert sfp.minimize(lambda p: p @ p, FREE, start).differenced == ()
