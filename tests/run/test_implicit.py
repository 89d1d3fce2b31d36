"""Gradients of a solution, against finite differences of fresh solves and against closed forms."""

import gc

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsfp as sfp
from tests.helpers import assert_close, every_descending_solver, randn, tensor
from torchsfp.run.implicit import attach_gradient

MATRIX, TARGET = randn(7, 4), 2 * randn(7, seed=1)
START = torch.full((4,), 0.5, dtype=torch.float64)


def fit(matrix=MATRIX, target=TARGET, **options):
    return sfp.Constraint(sfp.Point(target), matrix, **options)


def check_against_differences(build, *values, start=START):
    """Compare the derivative along a random change of each value. Returns the solution."""
    leaves = [torch.as_tensor(value, dtype=torch.float64).clone() for value in values]
    result = sfp.solve(
        build(*(leaf.requires_grad_() for leaf in leaves)), start, differentiable=True
    )
    weights = randn(*start.shape, seed=5)
    gradients = torch.autograd.grad((weights * result.x).sum(), leaves)
    for k, gradient in enumerate(gradients):
        change = randn(gradient.numel(), seed=6).reshape(gradient.shape)
        ends = []
        for step in (1e-3, -1e-3):
            moved = [leaf.detach() for leaf in leaves]
            moved[k] = moved[k] + step * change
            ends.append(sfp.solve(build(*moved), result.x).x)
        expected = (weights * (ends[0] - ends[1])).sum() / 2e-3
        assert expected.abs() > 1e-3, f"value {k} has no effect, so this would test nothing"
        assert_close((gradient * change).sum(), expected, 5e-5)
    return result.x.detach()


@every_descending_solver
def test_least_squares_closed_form(solver):
    matrix, target = MATRIX.clone().requires_grad_(), TARGET.clone().requires_grad_()
    problem = sfp.Problem(fit(matrix, target))
    x = sfp.solve(problem, START, solver, differentiable=True).x
    assert torch.equal(x, sfp.solve(problem, START, solver).x)
    exact = torch.linalg.solve(matrix.T @ matrix, matrix.T @ target)
    for ours, theirs in zip(
        *(torch.autograd.grad(v.sin().sum(), (matrix, target)) for v in (x, exact)), strict=True
    ):
        assert_close(ours, theirs, 1e-5)


@pytest.mark.parametrize(("bound", "active"), [(50.0, False), (0.6, True)])
def test_maps_sets_and_weights_with_bounds(bound, active):
    def build(matrix, inner, target, center, radius, weight):
        curved = sfp.Constraint(sfp.Ball(center, radius), lambda x: (inner @ x).tanh(), weight)
        return sfp.Problem([fit(matrix, target), curved], sfp.Box(-bound, bound))

    x = check_against_differences(
        build, MATRIX, randn(3, 4, seed=2) / 2, TARGET, randn(3, seed=3), 0.2, 1.5
    )
    assert (0 < (x.abs() == bound).sum() < 4) == active


class Cylinder(sfp.Set):
    """A user's set, written for one vector."""

    def __init__(self, radius):
        super().__init__()
        self.radius = radius

    def project(self, y):
        return torch.cat([y[:2] * (self.radius / y[:2].norm()).clamp(max=1), y[2:]])


SETS = {
    "box": (sfp.Box, [1.5, -9.0, -2.0, -9.0], [2.0, 9.0, -1.5, 9.0]),
    "ball": (sfp.Ball, [0.1, 0.2, 0.3, 0.4], 0.3),
    "l1-ball": (sfp.L1Ball, [0.1, 0.2, 0.3, 0.4], 1.7),
    "simplex": (sfp.Simplex, 2.0),
    "half-space": (sfp.Halfspace, [1.0, 2.0, -1.0, 1.0], -4.0),
    "hyperplane": (sfp.Hyperplane, [1.0, 2.0, -1.0, 1.0], 4.0),
    "affine": (sfp.AffineSubspace, randn(2, 4, seed=8), [1.0, 2.0]),
    "own": (Cylinder, 0.1),
}


@pytest.mark.parametrize("role", ["constraint", "domain"])
@pytest.mark.parametrize("name", SETS)
def test_parameters_of_each_set(name, role):
    kind, *values = SETS[name]

    def build(target, *parameters):
        if role == "domain":
            return sfp.Problem(fit(target=target), kind(*parameters))
        return sfp.Problem([fit(target=target), sfp.Constraint(kind(*parameters), weight=3.0)])

    check_against_differences(build, TARGET, *values)


@pytest.mark.parametrize(
    ("divergence", "kind"),
    [
        (sfp.BetaDivergence(1), lambda normal: sfp.Hyperplane(normal, 5.0)),
        (sfp.BetaDivergence(4), sfp.Point),
        (sfp.BregmanDivergence(lambda u: u.cosh().sum() + u.sum() ** 2 / 9), sfp.Point),
    ],
    ids=["kl", "beta-4", "generator"],
)
def test_divergences(divergence, kind):
    def build(center, value, weight):
        other = sfp.Constraint(kind(value), weight=weight, divergence=divergence)
        return sfp.Problem([sfp.Constraint(sfp.Point(center), weight=10.0), other])

    check_against_differences(build, [0.8, 1.0, 1.2, 0.7], [1.5, 0.6, 0.9, 1.1], 1.3)


def test_matrix_of_a_mahalanobis_divergence():
    def build(root):
        metric = sfp.Mahalanobis(root @ root.T + torch.eye(7))
        return sfp.Problem(fit(divergence=metric))

    check_against_differences(build, randn(7, 2, seed=4) / 2)


def test_sparse_matrix_alone_and_inside_a_map():
    sparse = sfp.Linear(scipy.sparse.csr_array(MATRIX.numpy()))

    def build(target, gain):
        inside = sfp.Constraint(sfp.Point(0.3), lambda x: (gain * sparse(x)).sigmoid())
        return sfp.Problem([fit(sparse, target), inside], sfp.NonNegative())

    check_against_differences(build, TARGET, 0.7)


def test_batch_with_own_and_shared_parameters():
    def build(matrix, targets, radii, uppers, weight):
        ball = sfp.Constraint(sfp.Ball(0.0, radii), torch.sinh, weight)
        return sfp.Problem([fit(matrix, targets), ball], sfp.Box(upper=uppers))

    uppers = tensor([[0.1], [9.0], [0.0]])
    values = MATRIX, randn(3, 7, seed=2), [0.1, 0.2, 9.0], uppers, 2.0
    x = check_against_differences(build, *values, start=START.expand(3, 4))
    assert (x == uppers).any(-1).tolist() == [True, False, True]


def test_parameters_of_a_module_get_their_grad():
    layer = torch.nn.Linear(4, 7).double()
    layer.weight.data, layer.bias.data = MATRIX.clone(), torch.zeros_like(TARGET)
    sfp.solve(sfp.Problem(fit(layer)), START, differentiable=True).x.sum().backward()
    assert_close(layer.bias.grad, -np.linalg.pinv(MATRIX).sum(0), 1e-6)


@given(st.integers(1, 6), st.integers(1, 6), st.integers(1, 6), st.integers(0, 999))
def test_any_rank_gives_the_pseudoinverse(rows, columns, rank, seed):
    rank = min(rank, rows, columns)
    left, right = (torch.linalg.qr(randn(n, rank, seed=seed + n))[0] for n in (rows, columns))
    matrix = left * torch.linspace(1, 3, rank) @ right.T
    target, weights = randn(rows, seed=seed).requires_grad_(), randn(columns, seed=seed + 9)
    problem = sfp.Problem(fit(matrix, target))
    x = sfp.solve(problem, randn(columns, seed=1), differentiable=True).x
    (gradient,) = torch.autograd.grad(x @ weights, target)
    assert_close(gradient, weights @ torch.linalg.pinv(matrix, rtol=1e-10), 1e-7)


def test_on_a_curved_solution_set_the_change_is_the_shortest():
    axes = tensor([1.0, 2.0, 3.0, 4.0]).requires_grad_()
    problem = sfp.Problem(sfp.Constraint(sfp.Point(9.0), lambda x: axes @ x**2))
    result = sfp.solve(problem, START, sfp.MM(), tol=1e-4, differentiable=True)
    assert result.violation > 1e-8
    x, weights = result.x.detach(), randn(4)
    (gradient,) = torch.autograd.grad(result.x @ weights, axes)
    normal = 2 * axes * x
    assert_close(gradient, -(weights @ normal) / (normal @ normal) * x**2, 1e-7)


def test_inside_the_feasible_set_the_gradient_is_zero():
    radius = tensor(5.0).requires_grad_()
    problem = sfp.Problem(sfp.Constraint(sfp.Ball(0.0, radius)))
    sfp.solve(problem, START, differentiable=True).x.sum().backward()
    assert radius.grad == 0


@pytest.mark.parametrize(
    ("dtype", "condition", "error"), [(torch.float64, 1e4, 1e-5), (torch.float32, 30, 1e-3)]
)
def test_ill_conditioned_matrix(dtype, condition, error):
    left, right = (torch.linalg.qr(randn(n, 20, seed=n))[0] for n in (30, 20))
    matrix = left * torch.logspace(0, np.log10(condition), 20) @ right.T
    target = randn(30, seed=3).to(dtype).requires_grad_()
    problem = sfp.Problem(fit(matrix.to(dtype), target))
    x = sfp.solve(problem, torch.zeros(20, dtype=dtype), sfp.MM(), differentiable=True).x
    x.sum().backward()
    assert target.grad.dtype == dtype
    assert_close(target.grad, np.linalg.pinv(matrix).sum(0), error)


def test_memory_does_not_grow_with_the_iterations():
    def held_after(iterations):
        matrix = MATRIX.clone().requires_grad_()
        problem = sfp.Problem(fit(lambda x: (matrix @ x).sinh()))
        with pytest.warns(RuntimeWarning, match="ended as max_iter"):
            result = sfp.solve(problem, START, sfp.CQ(), max_iter=iterations, differentiable=True)
        nodes, waiting = set(), [result.x.grad_fn]
        while waiting:
            if (node := waiting.pop()) is not None and node not in nodes:
                nodes.add(node)
                waiting += [following for following, _ in node.next_functions]
        gc.collect()
        return len(nodes), sum(type(value) is torch.Tensor for value in gc.get_objects())

    assert held_after(2) == held_after(20)


def test_no_graph_under_no_grad():
    problem = sfp.Problem(fit(target=TARGET.clone().requires_grad_()))
    with torch.no_grad():
        assert not sfp.solve(problem, START, differentiable=True).x.requires_grad


def test_a_projection_that_autograd_cannot_follow_is_refused():
    class Opaque(sfp.Set):
        def project(self, y):
            return y.detach().clamp(max=0.1)

    problem = sfp.Problem([fit(), sfp.Constraint(Opaque())])
    with pytest.raises(ValueError, match=r"Opaque\.project"):
        sfp.solve(problem, START, differentiable=True)


def test_a_map_without_second_derivatives_is_refused():
    class Double(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            return 2 * x

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(ctx, cotangent):
            return 2 * cotangent

    problem = sfp.Problem([fit(), sfp.Constraint(sfp.Point(1.0), Double.apply, name="double")])
    with pytest.raises(ValueError, match=r"'double'.*second derivatives"):
        sfp.solve(problem, START, differentiable=True)


def test_a_saddle_point_gives_a_warning():
    target = tensor([1.0, 1.0]).requires_grad_()
    problem = sfp.Problem(fit(lambda x: torch.stack([x[0], x[1] ** 2]), target))
    x = attach_gradient(problem, tensor([1.0, 0.0]), torch.tensor(False))
    with pytest.warns(RuntimeWarning, match="inaccurate"):
        x.sum().backward()


def test_superiorized_is_refused():
    solver = sfp.Superiorized(sfp.MM(), torch.sum)
    with pytest.raises(ValueError, match="Superiorized"):
        sfp.solve(sfp.Problem(fit()), START, solver, differentiable=True)
