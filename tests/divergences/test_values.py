import copy
import decimal
import math
import pickle

import numpy as np
import pytest
import scipy.spatial
import scipy.special
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsfp as sfp
from tests.helpers import assert_close, randn, tensor

BETAS = [-1, 0, 0.3, 0.995, 1, 1.005, 1.5, 2, 3, 4]
V, U = randn(2, 3, 5).exp()


def entropy(u):
    return torch.xlogy(u, u) - u


def exact(beta, v, u):
    """The textbook formula, with enough digits to outlast its cancellation."""
    with decimal.localcontext(prec=120):
        b, v, u = map(decimal.Decimal, (beta, v, u))
        if b == 0:
            return float(v / u - (v / u).ln() - 1)
        if b == 1:
            return float(v * (v / u).ln() - v + u)
        return float((v**b + (b - 1) * u**b - b * v * u ** (b - 1)) / (b * (b - 1)))


@pytest.mark.parametrize("beta", [*BETAS, -1e-12, 1e-12, 1 - 1e-12, 1 + 1e-12, 12])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 1e-3)])
def test_beta_divergence_is_accurate_near_and_far(beta, dtype, tolerance):
    ratios = [1e-4, 0.3, 0.97, 0.99, 1 - 1e-6, 1 + 1e-6, 1.001, 1.019, 1.021, 2, 100]
    v, u = 1.7 * tensor(ratios, dtype), tensor([1.7], dtype)
    expected = [exact(beta, entry, u.item()) for entry in v.tolist()]
    np.testing.assert_allclose(sfp.BetaDivergence(beta)(v[:, None], u), expected, rtol=tolerance)


def test_named_members_of_the_family():
    assert_close(sfp.BetaDivergence(1)(V, U), scipy.special.kl_div(V.numpy(), U.numpy()).sum(-1))
    assert_close(sfp.BetaDivergence(2)(V, -U), ((V + U) ** 2).sum(-1) / 2)


@pytest.mark.parametrize(
    ("beta", "v", "u", "expected"),
    [
        *[(beta, 0, 0, 0) for beta in (0, 0.5, 1, 1.5, 4)],
        (1, 0, 3, 3),
        (0.5, 0, 4, 4),
        (4, 0, 2, 4),
        (4, 2, 0, 4 / 3),
        (4, -1, 1, 2 / 3),
        (3, -1, -2, 2 / 3 + 1 / 6),
        (1, 3, 0, math.inf),
        (0, 0, 3, math.inf),
        (0, 3, 0, math.inf),
        (1, -1, 1, math.inf),
        (0.5, -1, -1, math.inf),
    ],
)
def test_zeros_and_signs(beta, v, u, expected):
    assert_close(sfp.BetaDivergence(beta)([v], [u]), expected)


@pytest.mark.parametrize("beta", BETAS)
def test_gradient_is_curvature_times_gap(beta):
    v = torch.cat([V[0], U[0, :2] * tensor([1, 1.001]), tensor([0.0] if beta > 0 else [1.0])])
    u = torch.cat([U[0], U[0, :3]]).requires_grad_()
    sfp.BetaDivergence(beta)(v, u).backward()
    assert_close(u.grad, u ** (beta - 2) * (u - v))


@given(st.floats(-2, 6), st.floats(1e-3, 1e3), st.floats(1e-3, 1e3), st.floats(0.1, 10))
def test_beta_divergence_is_nonnegative_and_homogeneous(beta, v, u, scale):
    divergence = sfp.BetaDivergence(beta)
    assert divergence([v], [u]) >= 0 == divergence([u], [u])
    assert_close(divergence([scale * v], [scale * u]), scale**beta * divergence([v], [u]), 1e-8)


def test_mahalanobis_agrees_with_scipy():
    root = randn(5, 5)
    for matrix in (root @ root.T, torch.diag(U[0])):
        expected = [
            scipy.spatial.distance.mahalanobis(v, u, matrix.numpy()) ** 2 / 2
            for v, u in zip(V.numpy(), U.numpy(), strict=True)
        ]
        assert_close(sfp.Mahalanobis(matrix)(V, U), expected)
    assert_close(sfp.Mahalanobis(U[0])(V, U), expected)


@pytest.mark.parametrize(
    ("generator", "beta"),
    [(entropy, 1), (lambda u: -u.log().sum(), 0), (lambda u: u**4 / 12, 4)],
)
@pytest.mark.parametrize("gap", [1, 1e-3, 1e-5, 1e-9])
def test_generator_gives_the_closed_form(generator, beta, gap):
    v, u = U + gap * (V - U), U.clone().requires_grad_()
    value = sfp.BregmanDivergence(generator)(v, u)
    np.testing.assert_allclose(value.detach(), sfp.BetaDivergence(beta)(v, U), rtol=1e-6)
    value.sum().backward()
    np.testing.assert_allclose(u.grad, U ** (beta - 2) * (U - v), rtol=1e-5)


def test_mahalanobis_follows_a_loaded_matrix():
    divergence, full = sfp.Mahalanobis(np.eye(5)), sfp.Mahalanobis(np.eye(5) + 1)
    divergence.load_state_dict(full.state_dict())
    assert_close(divergence(V, U), full(V, U))


def test_generator_at_and_beyond_the_edge_of_its_domain():
    divergence = sfp.BregmanDivergence(entropy)
    assert_close(divergence([0, 1], [3, 1]), 3)
    assert_close(divergence([0, 0], [0, 2]), 2)
    assert divergence([1], [0]) == divergence([-1], [1]) == divergence([1], [-1]) == math.inf


def test_coupled_generator():
    def generator(u):
        return torch.logsumexp(u, 0) + u @ u / 2

    divergence, p, q = sfp.BregmanDivergence(generator), U.softmax(-1), V.softmax(-1)
    assert_close(divergence(V, U), (p * (p / q).log() + (V - U) ** 2 / 2).sum(-1))
    hessian = torch.diag_embed(p + 1) - p[:, :, None] * p[:, None]
    assert_close(divergence.curvature_at(U).values, hessian)


@pytest.mark.parametrize(
    "divergence",
    [
        sfp.BetaDivergence(1),
        sfp.Mahalanobis(np.linspace(1, 2, 200_000)),
        sfp.BregmanDivergence(entropy),
        sfp.BregmanDivergence(lambda u: entropy(u).sum()),
    ],
    ids=["beta", "mahalanobis", "terms", "sum"],
)
def test_separable_divergence_forms_no_dense_hessian(divergence):
    goal = (randn(200_000) / 4).exp()  # that Hessian would take 320 GB
    problem = sfp.Problem(sfp.Constraint(sfp.Point(goal), divergence=divergence))
    assert_close(sfp.solve(problem, torch.ones_like(goal), sfp.MM(), max_iter=1).x, goal)


def test_divergences_are_modules():
    for divergence in (
        sfp.BetaDivergence(4),
        sfp.Mahalanobis(U[0]),
        sfp.BregmanDivergence(entropy),
    ):
        expected = divergence(V, U)
        assert_close(pickle.loads(pickle.dumps(divergence))(V, U), expected)
        single = copy.deepcopy(divergence).float()(V.float(), U.float())
        assert single.dtype == torch.float32
        assert_close(single, expected, 1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sfp.BetaDivergence(math.nan), "beta must lie"),
        (lambda: sfp.Mahalanobis([[1, 1], [0, 1]]), "not symmetric"),
        (lambda: sfp.Mahalanobis([[1, 2], [2, 1]]), "not positive definite"),
        (lambda: sfp.Mahalanobis([1, 0]), "not positive definite"),
        (lambda: sfp.Mahalanobis(np.ones((2, 3))), "square matrix"),
        (lambda: sfp.Mahalanobis([1, 2])(V, U), "is for 2 entries"),
        (lambda: sfp.BregmanDivergence(torch.sum)(V, U), "no curvature"),
        (lambda: sfp.BregmanDivergence(lambda u: 1.0)(V, U), "must return a tensor"),
        (lambda: sfp.BregmanDivergence(4), "needs a function"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
