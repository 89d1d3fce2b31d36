"""Problems of Moré, Garbow and Hillstrom (1981), on which plain Gauss-Newton steps are slow."""

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsfp as sfp
from tests.helpers import assert_close, randn, tensor
from torchsfp.linalg import arrays
from torchsfp.solvers import gauss_newton

COUNT = torch.arange(1.0, 21, dtype=torch.float64)


def rosenbrock(x):
    return torch.stack([100 * (x[1] - x[0] ** 2), 1 - x[0]])


def powell_badly_scaled(x):
    return torch.stack([1e4 * x[0] * x[1] - 1, (-x).exp().sum() - 1.0001])


def jennrich_sampson(x):
    return 2 + 2 * COUNT[:10] - (COUNT[:10, None] * x).exp().sum(-1)


def kowalik_osborne(x):
    u = 1 / tensor([0.25, 0.5, 1, 2, 4, 6, 8, 10, 12, 14, 16])
    y = tensor([1957, 1947, 1735, 1600, 844, 627, 456, 342, 323, 235, 246]) / 1e4
    return y - x[0] * u * (u + x[1]) / (u * (u + x[2]) + x[3])


SLOW = {rosenbrock: [-1.2, 1], kowalik_osborne: [0.25, 0.39, 0.415, 0.39]}
STARTS = SLOW | {powell_badly_scaled: [0, 1], jennrich_sampson: [0.3, 0.4]}


def equations(function, domain=None):
    return sfp.Problem(sfp.Constraint(sfp.Point(0.0), function), domain)


def by_scipy(function, start, **options):
    return scipy.optimize.least_squares(
        lambda x: function(tensor(x)).numpy(), start, "3-point",
        xtol=1e-15, ftol=1e-15, gtol=1e-15, max_nfev=5000, **options,
    )  # fmt: skip


@pytest.mark.parametrize("function", STARTS)
def test_the_fit_is_scipys(function):
    start = tensor(STARTS[function])
    result = sfp.solve(equations(function), start, tol=1e-13)
    assert result.status in ("feasible", "stationary")
    np.testing.assert_allclose(result.x, by_scipy(function, start).x, 1e-6)


@pytest.mark.parametrize("function", SLOW)
def test_they_save_half_of_the_jacobians(function, monkeypatch):
    problem, start = equations(function), tensor(SLOW[function])
    result = sfp.solve(problem, start)
    monkeypatch.setattr(gauss_newton, "further_steps", lambda *arguments: arguments[-1])
    plain = sfp.solve(problem, start)
    assert result.status == plain.status and 2 * result.iterations <= plain.iterations


def test_they_serve_a_box_domain():
    start = tensor(SLOW[kowalik_osborne])
    result = sfp.solve(equations(kowalik_osborne, sfp.Box(lower=0.15)), start)
    assert result.status == "stationary" and result.x.min() == 0.15
    assert_close(result.x, by_scipy(kowalik_osborne, start, bounds=(0.15, np.inf)).x, 1e-6)


@settings(max_examples=15)
@given(st.sampled_from(list(STARTS)), st.integers(0, 1000))
def test_each_iteration_descends_and_a_batch_gives_what_a_loop_gives(function, seed):
    starts = tensor(STARTS[function]) + 0.05 * randn(3, len(STARTS[function]), seed=seed)
    whole = sfp.solve(equations(function), starts, max_iter=3)
    for start, x in zip(starts, whole.x, strict=True):
        lone = sfp.solve(equations(function), start, max_iter=3)
        assert_close(lone.x, x, 1e-6)
        proximity = lone.history["proximity"]
        assert (proximity[1:] <= proximity[:-1] * (1 + 2e-8)).all()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("function", SLOW)
def test_numpy_views_take_the_steps_that_tensors_take(function, dtype, monkeypatch):
    problem, start = equations(function), tensor(SLOW[function], dtype)
    viewed = sfp.solve(problem, start, max_iter=2)
    monkeypatch.setattr(arrays, "_MOST_ENTRIES", 0)
    assert viewed.x.dtype == dtype
    assert_close(viewed.x, sfp.solve(problem, start, max_iter=2).x, 1e4 * torch.finfo(dtype).eps)
