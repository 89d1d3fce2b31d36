"""`differentiable=True` through cones, sets of matrices and kinks, against closed forms."""

import pytest
import torch

import torchsfp as sfp
from tests.helpers import assert_close, randn, tensor

TURN = torch.linalg.qr(randn(3, 3)).Q
REPEATED = TURN * tensor([2, 2, -1]) @ TURN.T
CASES = {
    "semidefinite": (lambda r: sfp.PositiveSemidefinite(), REPEATED),
    "nuclear": (sfp.NuclearBall, REPEATED),
    "spectral": (sfp.SpectralBall, REPEATED),
    "rank": (lambda r: sfp.Rank(2), REPEATED),
    "orthonormal": (lambda r: sfp.Orthonormal(), REPEATED),
    "cone": (lambda r: sfp.SecondOrderCone(), tensor([1, 3, 4])),
    "tip": (lambda r: sfp.SecondOrderCone(), tensor([-9, 3, 4])),
    "sphere": (lambda r: sfp.Sphere(0.0, r), tensor([1, 3, 4])),
    "modulus": (sfp.Modulus, tensor([2, -3, 4])),
}


def assert_same_slopes(found, expected, inputs):
    weights = randn(*found.shape, seed=7)
    slopes = [
        torch.autograd.grad((weights * x).sum(), inputs, materialize_grads=True)
        for x in (found, expected)
    ]
    assert_close(found, expected, 1e-6)
    for ours, theirs in zip(*slopes, strict=True):
        assert_close(ours, theirs, 1e-5)


@pytest.mark.parametrize(("make", "target"), CASES.values(), ids=CASES)
@pytest.mark.parametrize("as_domain", [False, True])
def test_a_nearest_point_has_the_projections_derivative(make, target, as_domain):
    target, radius = target.clone().requires_grad_(), tensor(1.5).requires_grad_()
    stated = ([], make(radius)) if as_domain else (sfp.Constraint(make(radius)), None)
    problem = sfp.Problem(*stated, shape=target.shape)
    found = sfp.minimize(
        lambda x: (x - target).square().sum(), problem, target, differentiable=True
    )
    assert_same_slopes(found.x, make(radius)(target), (target, radius))


@pytest.mark.parametrize(
    ("norm", "ball"),
    [
        (lambda x: x.abs().sum(), lambda r: lambda y: sfp.L1Ball(0.0, r)(y.flatten()).view(3, 3)),
        (lambda x: torch.linalg.matrix_norm(x, "nuc"), sfp.NuclearBall),
        (lambda x: torch.linalg.matrix_norm(x, 2), sfp.SpectralBall),
    ],
    ids=["l1", "nuclear", "spectral"],
)
def test_a_kink_in_a_map_has_that_of_its_ball(norm, ball):
    target, radius = REPEATED.clone().requires_grad_(), tensor(1.5).requires_grad_()
    problem = sfp.Problem(sfp.Constraint(sfp.Box(upper=radius), norm), shape=(3, 3))
    found = sfp.minimize(
        lambda x: (x - target).square().sum(), problem, target, differentiable=True
    )
    assert_same_slopes(found.x, ball(radius)(target), (target, radius))


def test_the_nuclear_norm_has_that_of_its_proximal_map():
    target, weight = REPEATED.clone().requires_grad_(), tensor(1.5).requires_grad_()

    def objective(x):
        return (x - target).square().sum() / 2 + weight * torch.linalg.svdvals(x).sum()

    found = sfp.minimize(objective, sfp.Problem([], shape=(3, 3)), target, differentiable=True)
    assert_same_slopes(found.x, target - sfp.SpectralBall(weight)(target), (target, weight))


def test_a_compromise_has_the_projections_derivative():
    target = REPEATED.clone().requires_grad_()
    problem = sfp.Problem(
        sfp.Constraint(sfp.Point(target)), sfp.PositiveSemidefinite(), shape=(3, 3)
    )
    found = sfp.solve(problem, torch.eye(3).double(), differentiable=True)
    assert_same_slopes(found.x, sfp.PositiveSemidefinite()(target), (target,))
