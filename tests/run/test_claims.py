"""A status means the same in any units."""

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsfp as sfp
from tests.helpers import assert_close, every_descending_solver, randn, tensor
from torchsfp.basics import deadline


def fit(model, values, domain=None):
    return sfp.Problem(sfp.Constraint(sfp.Point(values), model, name="fit"), domain)


def test_a_fast_decay_in_float32():
    t = torch.linspace(0, 0.05, 50)
    problem = fit(lambda p: p[0] * torch.exp(-t / p[1]), 200 * torch.exp(-t / 0.01))
    result = sfp.solve(problem, torch.tensor([150, 0.02]))
    assert result.status == "feasible"
    assert_close(result.x / tensor([200, 0.01]), [1, 1], 1e-5)


@pytest.mark.parametrize("as_matrix", [False, True])
@pytest.mark.parametrize(("first", "dtype"), [(2000, torch.float32), (1.7e9, torch.float64)])
def test_a_line_against_years_and_unix_times(first, dtype, as_matrix):
    k = torch.arange(10, dtype=dtype)
    matrix = torch.stack([torch.ones_like(k), first + k], 1)
    problem = fit(matrix if as_matrix else lambda p: p[0] + p[1] * (first + k), 3 + k / 2)
    result = sfp.solve(problem, torch.zeros(2, dtype=dtype))
    assert result.status != "stationary"
    assert result.x[1] == pytest.approx(0.5, 1e-4)
    for solver in (sfp.LBFGS(), sfp.MM(), sfp.CQ()):
        assert sfp.solve(problem, 0 * result.x, solver, max_iter=300).status != "stationary"


@pytest.mark.parametrize("as_residual", [False, True])
def test_tiny_data_does_not_make_the_start_a_solution(as_residual):
    t, true = torch.linspace(0, 4, 30, dtype=torch.float64), tensor([3e-9, 2, 0.5])

    def bell(p):
        return p[0] * torch.exp(-(((t - p[1]) / p[2]) ** 2) / 2)

    tiny = fit(lambda p: bell(p) - bell(true), 0.0) if as_residual else fit(bell, bell(true))
    problem = sfp.Problem([*tiny.constraints, sfp.Constraint(sfp.Box(-9, 9))])
    result = sfp.solve(problem, [3.9e-9, 2.3, 0.7])
    assert result.status == "feasible"
    assert_close(result.x / true, [1, 1, 1], 1e-7)
    assert sfp.solve(problem, [3.9e-9, 2.3, 0.7], tol=1e-8).iterations == 0


@every_descending_solver
def test_a_start_within_the_tolerance_of_ordinary_data_is_a_solution(solver):
    result = sfp.solve(fit(lambda x: x**2 - 4, 0.0), [2 + 1e-9], solver)
    assert (result.status, result.iterations) == ("feasible", 0)


@pytest.mark.parametrize("solver", [None, sfp.GaussNewton(), sfp.LBFGS(), sfp.MM()], ids=repr)
def test_a_step_goes_back_from_an_infinite_derivative(solver):
    problem = fit(torch.sqrt, [2, 0.01], sfp.NonNegative())
    result = sfp.solve(problem, [1.0, 1.0], solver)
    assert result.status == "feasible"
    assert_close(result.x / tensor([4, 1e-4]), [1, 1], 1e-5)
    stuck = sfp.solve(problem, [1.0, 0.0], solver)
    assert stuck.status == "stalled"
    assert "'fit': the map's derivative is not finite" in stuck.message


@pytest.mark.parametrize(
    ("model", "values", "x0", "status", "cause"),
    [
        (torch.square, -1.0, [3.0], "stationary", "best compromise"),
        (torch.square, 1.0, [0.0], "stalled", "saddle point or a maximum"),
        (torch.exp, -1.0, [0.0], "stalled", "ceased to respond"),
        (lambda x: x.abs().sum(), -1.0, [0.3, 0.7], "stalled", "not smooth"),
        (lambda x: x**2, 2e20, [1e10], "stalled", "too fine for the dtype"),
    ],
)
def test_a_stall_names_its_cause(model, values, x0, status, cause):
    result = sfp.solve(fit(model, values), x0)
    assert result.status == status
    assert cause in result.message


def test_the_local_minimum_of_freudenstein_and_roth_is_a_compromise():
    def equations(x):
        return x[0] + torch.stack([(5 - x[1]) * x[1] - 2, (1 + x[1]) * x[1] - 14]) * x[1]

    result = sfp.solve(fit(equations, [13, 29]), [11.0, -1.0])
    assert result.status == "stationary"
    assert 2 * result.proximity == pytest.approx(48.9842, 1e-5)  # Moré, Garbow and Hillstrom, 1981


@given(
    st.integers(0, 999),
    st.lists(st.integers(-9, 9), min_size=3, max_size=3),
    st.integers(-12, 3),
    st.sampled_from(["curve", "bounded curve", "slabs"]),
    st.sampled_from([0.0, 0.05]),
)
def test_units_change_neither_the_status_nor_the_answer(seed, powers, power, shape, noise):
    t, matrix = torch.linspace(0, 3, 20, dtype=torch.float64), randn(20, 3, seed=seed)
    true = 1 + randn(3, seed=seed).abs() / 3

    def solve(units, size):
        if shape == "slabs":
            image = size * (matrix @ true + 5 * noise * randn(20, seed=seed + 1))
            below = sfp.Box(image, image + size * (torch.arange(20) % 2) / 100)
            problem = sfp.Problem(sfp.Constraint(below, size * matrix / units))
        else:

            def model(x):
                p = x / units
                return size * (p[0] * torch.exp(-p[1] * t) + p[2])

            values = model(true * units) + size * noise * randn(20, seed=seed + 1)
            problem = fit(model, values, sfp.Box(0, 1.2 * units) if "bounded" in shape else None)
        result = sfp.solve(problem, units)
        return result.status, result.x / units

    status, x = solve(torch.ones(3, dtype=torch.float64), 1.0)
    rescaled = solve(10.0 ** tensor(powers), 10.0**power)
    assert rescaled[0] == status != "stalled"
    assert_close(rescaled[1], x, 1e-5)


@pytest.mark.parametrize(
    "solver", [sfp.MM("cg"), sfp.WorkingSet(sfp.LBFGS(), 1000), sfp.GaussNewton(), None], ids=repr
)
def test_the_time_limit_is_heeded_within_an_iteration(solver, monkeypatch):
    products, ladder = [], scipy.sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(3000, 3000))
    matrix = sfp.Linear(ladder)
    kind, product = type(matrix.matrix), type(matrix.matrix).product
    monkeypatch.setattr(kind, "product", lambda *a: products.append(1) or product(*a))
    monkeypatch.setattr(deadline.time, "perf_counter", lambda: len(products))  # a product a second
    slabs = sfp.Constraint(sfp.Box(1, 1.001), matrix)
    result = sfp.solve(sfp.Problem(slabs, sfp.Box(0, 2000)), np.zeros(3000), solver, time_limit=9)
    assert result.status == "time_limit"
    assert len(products) <= 13  # the start, the one in progress, and the result's own
