"""Gradients of an optimum are right, or their cause is named."""

import numpy as np
import pytest
import torch

import torchsfp as sfp
from tests.helpers import assert_close, randn, tensor

FREE = sfp.Problem([])
both_methods = pytest.mark.parametrize(
    "method", [sfp.InteriorPoint(), sfp.AugmentedLagrangian()], ids=["factor", "fixed-point"]
)


def slope(output, value):
    return torch.autograd.grad(output, value, retain_graph=True)[0]


@both_methods
@pytest.mark.parametrize("form", ["matrix", "function", "plane"])
def test_the_objective_and_the_multipliers_have_gradients(method, form):
    b = tensor(3.0).requires_grad_()
    constraint = {
        "matrix": sfp.Constraint(sfp.Point(b), [[1.0, 1]]),
        "function": sfp.Constraint(sfp.Point(0.0), lambda x: x.sum() - b),
        "plane": sfp.Constraint(sfp.Hyperplane([1, 1], b)),
    }[form]
    result = sfp.minimize(
        lambda x: x @ x, sfp.Problem(constraint), [0.0, 0], method=method, differentiable=True
    )
    assert f"{result.objective:.2f}" == "4.50"
    assert_close(slope(result.objective, b), 3, 1e-6)
    assert_close(slope(result.multipliers[0].flatten()[0], b), -1, 1e-6)


@both_methods
def test_the_multiplier_of_a_bound_on_x(method):
    bound, centre = tensor(1.0).requires_grad_(), tensor([3.0, 0]).requires_grad_()
    problem = sfp.Problem(sfp.Constraint(sfp.Box(upper=bound)))
    result = sfp.minimize(
        lambda x: (x - centre).square().sum(), problem, [0.0, 0], method=method, differentiable=True
    )
    assert_close(slope(result.multipliers[0].sum(), bound), -2, 1e-6)
    assert_close(slope(result.multipliers[0].sum(), centre), [2, 0], 1e-6)


@both_methods
@pytest.mark.parametrize("role", ["domain", "constraint", "part"])
@pytest.mark.parametrize("at", [2.0, -2.0])
def test_an_unknown_between_equal_bounds_moves_with_them(method, role, at):
    p, infinite = tensor(at).requires_grad_(), tensor(torch.inf)
    box = sfp.Box(torch.stack([p, -infinite]), torch.stack([p, infinite]))
    problem = sfp.Problem([], box) if role == "domain" else sfp.Problem(sfp.Constraint(box))
    start = np.zeros(2)
    if role == "part":
        problem, start = sfp.Problem([], {0: sfp.Point(p)}), {0: tensor(0.0), 1: tensor(0.0)}
    result = sfp.minimize(
        lambda x: x[0] ** 2 + (x[1] - 3 * x[0]) ** 2,
        problem,
        start,
        method=method,
        differentiable=True,
    )
    assert_close(slope(result.x[1], p), 3, 1e-6)


@pytest.mark.parametrize("method", ["solve", sfp.InteriorPoint(), sfp.AugmentedLagrangian()])
def test_a_second_derivative_is_refused(method):
    def root(a):
        problem = sfp.Problem(sfp.Constraint(sfp.Point(a), lambda x: x**3))
        if method == "solve":
            return sfp.solve(problem, [1.0], differentiable=True).x[0]
        return sfp.minimize(torch.sum, problem, [1.0], method=method, differentiable=True).x[0]

    a = tensor(8.0).requires_grad_()
    assert_close(torch.autograd.grad(root(a), a, create_graph=True)[0], 1 / 12, 1e-6)
    with pytest.raises(RuntimeError, match="second derivative"):
        torch.autograd.functional.hessian(root, a)


class Product(torch.autograd.Function):
    """Its backward pass leaves autograd, as one in NumPy would."""

    @staticmethod
    def forward(ctx, a, b):
        ctx.save_for_backward(a, b)
        return a * b

    @staticmethod
    def backward(ctx, wanted):
        a, b = (value.detach() for value in ctx.saved_tensors)
        return wanted * b, wanted * a


@both_methods
@pytest.mark.parametrize("term", ["square", "bilinear"])
def test_a_missing_second_derivative_is_refused(method, term):
    c = tensor([1.0, 2]).requires_grad_()

    def objective(x):
        if term == "square":
            return Product.apply(x, x).sum() + c @ x
        return x @ x + Product.apply(c, x).sum()

    with pytest.raises(ValueError, match="second derivatives"):
        sfp.minimize(
            objective, FREE, [1.0, 1], method=method, differentiable=True
        ).x.sum().backward()


def test_a_missing_mixed_derivative_of_a_map_is_refused():
    c = tensor([1.0, 2]).requires_grad_()
    fits = [
        sfp.Constraint(sfp.Point(1.0), lambda x: Product.apply(c, x)),
        sfp.Constraint(sfp.Point(0.0)),
    ]
    with pytest.raises(ValueError, match="second derivatives"):
        sfp.solve(sfp.Problem(fits), [1.0, 1], differentiable=True).x.sum().backward()


@pytest.mark.parametrize("role", ["domain", "constraint"])
def test_a_projection_with_no_finite_derivative_is_named(role):
    class Semidefinite(sfp.Set):
        def project(self, y):
            values, vectors = torch.linalg.eigh((y + y.T) / 2)
            return (vectors * values.relu()) @ vectors.T

    near = sfp.Constraint(sfp.Point(torch.diag(tensor([1.0, 1, -1])).requires_grad_()))
    parts = (
        ([near], Semidefinite()) if role == "domain" else ([near, sfp.Constraint(Semidefinite())],)
    )
    with pytest.raises(ValueError, match=r"Semidefinite\.project.*no finite derivative"):
        sfp.solve(sfp.Problem(*parts, shape=(3, 3)), np.zeros((3, 3)), differentiable=True)


def test_an_infinite_second_derivative_is_named():
    c = tensor([1.0, -1]).requires_grad_()
    with pytest.raises(ValueError, match="NaN or infinite at the solution"):
        sfp.minimize(
            lambda x: (x**1.5).sum() + c @ x, sfp.Problem([], sfp.NonNegative()), [1.0, 1],
            method=sfp.AugmentedLagrangian(), differentiable=True,
        )  # fmt: skip


def test_where_the_optimum_is_not_unique_the_change_is_the_shortest():
    rows, right = randn(2, 4), randn(3, 2, seed=1).requires_grad_()
    gaps = tensor([[0.0], [1], [0]])  # the second item's optimum is isolated
    result = sfp.minimize(
        lambda x, d: (rows @ x - d[0]).square().sum() + d[1] * (x @ x), FREE, np.zeros(4),
        data=(right, gaps), differentiable=True,
    )  # fmt: skip
    exact = [torch.linalg.pinv(rows.T @ rows + gap * torch.eye(4)) @ rows.T for gap in gaps]
    assert_close(slope(result.x.sum(), right), torch.stack(exact).sum(1), 1e-6)


@pytest.mark.parametrize("units", [(1.0, 1.0), (1e-5, 1e4)])
def test_a_vertex_and_repeated_rows_in_any_units(units):
    bound, units = tensor([1.0, 2]).requires_grad_(), tensor(units)
    rows = tensor([[1.0, 1], [1, -1]]) / units
    problem = sfp.Problem([sfp.Constraint(sfp.Box(upper=k * bound), k * rows) for k in (1, 2)])
    result = sfp.minimize(
        lambda x: -tensor([3.0, 1]) @ (x / units), problem, units, differentiable=True
    )
    assert_close(slope((result.x / units)[1], bound), [0.5, -0.5], 1e-7)


@pytest.mark.parametrize("loss", [torch.square, torch.cosh])
@pytest.mark.parametrize("count", [1, 3])
def test_a_bound_binds_however_weakly_the_objective_presses(loss, count):
    """The lightest entries have multipliers below the slacks that the barrier leaves them."""
    weights = torch.logspace(0, -6, 8, dtype=torch.float64)
    wanted = tensor([[0.98, 1.02] * 4] * count).requires_grad_()
    result = sfp.minimize(
        lambda x, d: weights @ loss(x - d), sfp.Problem([], sfp.Box(upper=1.0)), np.zeros(8),
        data=wanted, differentiable=True,
    )  # fmt: skip
    assert_close(slope(result.x.sum(), wanted), [[1, 0] * 4] * count, 1e-8)
