import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsfp as sfp
from tests.helpers import assert_close, randn, tensor

U, NORMAL = tensor([0.5, 2.0, 1.2, 0.8]), tensor([1.0, 2.0, -0.5, 0.7])
COUPLING = torch.eye(4, dtype=torch.float64) + 0.4


def power(beta):
    return lambda u: (u.abs() ** beta).sum() / (beta * (beta - 1))


def entropy(u):
    return torch.xlogy(u, u).sum()


def coupled(u):
    return torch.logsumexp(u, 0) + u @ u / 2


# Each divergence with its generator, and the least entry of its domain.
SEPARABLE = {
    "beta=-1": (sfp.BetaDivergence(-1), power(-1), 1e-6),
    "beta=0": (sfp.BetaDivergence(0), lambda u: -u.log().sum(), 1e-6),
    "beta=0.995": (sfp.BetaDivergence(0.995), power(0.995), 1e-6),
    "beta=1": (sfp.BetaDivergence(1), entropy, 1e-6),
    "beta=1.5": (sfp.BetaDivergence(1.5), power(1.5), None),
    "beta=4": (sfp.BetaDivergence(4), power(4), None),
    "diagonal": (sfp.Mahalanobis(U), lambda u: u @ (U * u) / 2, None),
    "entropy": (sfp.BregmanDivergence(entropy), entropy, 1e-6),
    "cosh": (sfp.BregmanDivergence(torch.cosh), lambda u: u.cosh().sum(), None),
}
ALL = {
    **SEPARABLE,
    "full": (sfp.Mahalanobis(COUPLING), lambda u: u @ COUPLING @ u / 2, None),
    "coupled": (sfp.BregmanDivergence(coupled), coupled, None),
}


def by_slsqp(generator, bounds, constraints=()):
    slope = torch.func.grad(generator)(U)

    def objective(v):
        gradient, value = torch.func.grad_and_value(lambda v: generator(v) - slope @ v)(tensor(v))
        return value.item(), gradient.numpy()

    options = {"ftol": 1e-15, "maxiter": 500}
    return scipy.optimize.minimize(
        objective,
        U.numpy(),
        jac=True,
        method="SLSQP",
        bounds=bounds,
        constraints=constraints,
        options=options,
    ).x


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("offset", [0.2, 9.0])
def test_planes_agree_with_a_general_solver(name, offset):
    divergence, generator, least = ALL[name]
    for kind, lowest in ((sfp.Hyperplane, offset), (sfp.Halfspace, -np.inf)):
        stated = scipy.optimize.LinearConstraint(NORMAL.numpy(), lowest, offset)
        expected = by_slsqp(generator, [(least, None)] * 4, stated)
        assert_close(divergence.project(kind(NORMAL, offset), U), expected, 1e-6)


@pytest.mark.parametrize("name", SEPARABLE)
def test_box_agrees_with_a_general_solver(name):
    divergence, generator, _ = ALL[name]
    expected = by_slsqp(generator, [(0.7, 1.5)] * 4)
    assert_close(divergence.project(sfp.Box(0.7, 1.5), U), expected, 1e-6)


@pytest.mark.parametrize("name", ALL)
def test_points_and_batches(name):
    divergence, starts = ALL[name][0], torch.stack([U, U.flip(0), U / 10])
    assert_close(divergence.project(sfp.Point(2 * U), U), 2 * U)
    each = [divergence.project(sfp.Halfspace(NORMAL, 1.0), u) for u in starts]
    assert_close(divergence.project(sfp.Halfspace(NORMAL, 1.0), starts), torch.stack(each))


@pytest.mark.parametrize("name", ["beta=1", "beta=4", "entropy", "full", "coupled"])
def test_projection_is_differentiable(name):
    def project(u, offset):
        return ALL[name][0].project(sfp.Hyperplane(NORMAL, offset), u)

    inputs = U.clone().requires_grad_(), tensor(2.0).requires_grad_()
    assert torch.autograd.gradcheck(project, inputs, fast_mode=True)


@pytest.mark.parametrize("total", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("name", ["beta=1", "entropy"])
def test_entropy_rescales_and_keeps_zeros(name, total):
    u = tensor([1.0, 0.0, 3.0])
    projected = ALL[name][0].project(sfp.Hyperplane([1, 1, 1], total), u)
    assert_close(projected / total, u / 4)


@pytest.mark.parametrize(
    "divergence", [sfp.BetaDivergence(4), sfp.BregmanDivergence(lambda u: u**4)]
)
def test_fourth_power_from_zero_keeps_signs(divergence):
    projected = divergence.project(sfp.Hyperplane([1, -8], 17.0), tensor([0.0, 0.0]))
    assert_close(projected, [1, -2])


@given(st.sampled_from([-1, 0, 0.5, 1, 1.005, 1.3, 3, 4, 7]), st.integers(0, 10**6))
def test_pythagorean_identity(beta, seed):
    u, inside = randn(2, 5, seed=seed).exp()
    normal, divergence = randn(5, seed=seed + 1), sfp.BetaDivergence(beta)
    nearest = divergence.project(sfp.Hyperplane(normal, normal @ inside), u)
    assert_close(normal @ nearest, normal @ inside)
    assert_close(divergence(inside, u), divergence(inside, nearest) + divergence(nearest, u), 1e-7)


@pytest.mark.parametrize("name", ["beta=1", "beta=0", "entropy"])
@pytest.mark.parametrize("outside", [sfp.Halfspace([1, 1, 1, 1], -1.0), sfp.Box(upper=-1.0)])
def test_set_outside_the_domain(name, outside):
    divergence = ALL[name][0]
    assert divergence(divergence.project(outside, U), U) == np.inf
    problem = sfp.Problem(sfp.Constraint(outside, divergence=divergence, name="goal"))
    with pytest.raises(ValueError, match=r"'goal'.*outside the divergence's domain"):
        sfp.solve(problem, U, sfp.MM())


@pytest.mark.parametrize("name", ["beta=4", "diagonal", "cosh"])
@pytest.mark.parametrize("set", [sfp.Ball(0.0, 1.0), sfp.Sparsity(1), sfp.Simplex()])
def test_other_sets_are_refused_by_name(name, set):
    divergence = ALL[name][0]
    message = f"'goal': {type(divergence).__name__} has no projection on to {type(set).__name__}"
    with pytest.raises(ValueError, match=message):
        sfp.Constraint(set, divergence=divergence, name="goal")
    assert_close(sfp.BetaDivergence(2).project(set, U), set.project(U))


@pytest.mark.parametrize("name", ["full", "coupled"])
def test_box_is_refused_where_clamping_is_wrong(name):
    with pytest.raises(ValueError, match="has no projection on to Box unless"):
        ALL[name][0].project(sfp.Box(0.7, 1.5), U)
