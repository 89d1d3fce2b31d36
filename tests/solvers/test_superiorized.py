"""Algorithms 2 and 3 of Aragón-Artacho et al., against a transcription in NumPy."""

import itertools

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsfp as sfp
from tests.helpers import (
    SOLVERS,
    assert_close,
    randn,
    slab_problem,
    slabs,
    squared_norm,
    tensor,
)

PLAIN = sfp.StringAveraging()
EVERYWHERE = sfp.Problem(sfp.Constraint(sfp.Box(-1e9, 1e9)))
HALF_PLANES = sfp.Problem(
    [sfp.Constraint(sfp.Halfspace([-1.0, -1.0], -1.0)), sfp.Constraint(sfp.Halfspace([1.0, -1.0]))]
)


def solve_with_path(problem, x0, solver, **options):
    path = []
    result = sfp.solve(problem, x0, solver, callbacks=[lambda run: path.append(run.x)], **options)
    return result, torch.stack(path)


def algorithm_3(y, operator, phi, gradient, kernel, scale, count, intervals):
    """Yields each iterate, its last step length and the number of restarts."""
    level, since, restarts, interval = -1, 0, 0, next(intervals, None)
    while True:
        ceiling = phi(y)
        for _ in range(count):
            v, level = -gradient(y) / np.linalg.norm(gradient(y)), level + 1
            while phi(y + scale * kernel**level * v) > ceiling:
                level += 1
            length = scale * kernel**level
            y = y + length * v
        since += 1
        if since == interval:
            restarts += 1
            level, since, interval = restarts, 0, next(intervals, None)
        y = operator(y)
        yield y, length, restarts


SCHEDULES = [
    (None, lambda: iter([])),
    (3, lambda: itertools.repeat(3)),
    ([2, 1, 3], lambda: iter([2, 1, 3])),
    (np.array([4, 2]), lambda: iter([4, 2])),
    (lambda r: r + 1, lambda: itertools.count(1)),
]


@pytest.mark.parametrize(("restart_every", "intervals"), SCHEDULES)
@pytest.mark.parametrize(("kernel", "scale", "count"), [(0.7, 1.0, 1), (0.95, 300.0, 3)])
def test_algorithms_2_and_3(restart_every, intervals, kernel, scale, count):
    matrix, lower, upper = (part.numpy() for part in slabs())
    weights, start = np.arange(1.0, 6.0), randn(5, seed=4).numpy()

    def sweep(y):
        for row, low, high in zip(matrix, lower, upper, strict=True):
            y = y + (np.clip(row @ y, low, high) - row @ y) / (row @ row) * row
        return y

    expected = algorithm_3(
        start, sweep, lambda y: weights @ y**2, lambda y: weights * y,
        kernel, scale, count, intervals(),
    )  # fmt: skip
    points, lengths, restarts = map(np.array, zip(*itertools.islice(expected, 9), strict=True))
    solver = sfp.Superiorized(
        PLAIN, lambda x: tensor(weights) @ x**2, kernel, scale, count, restart_every
    )
    result, path = solve_with_path(slab_problem(matrix, lower, upper), start, solver, max_iter=9)
    assert_close(path[1:], points)
    assert_close(result.history["objective"][1:], points**2 @ weights)
    assert_close(result.history["perturbation_size"][1:], lengths)
    assert_close(result.history["restarts"][1:], restarts)


@given(st.floats(0.01, 0.999), st.floats(-10, 0))
def test_search_finds_the_first_level_that_does_not_raise_the_objective(kernel, exponent):
    x = 0.3 * 10**exponent
    solver = sfp.Superiorized(PLAIN, squared_norm, kernel)
    length = sfp.solve(EVERYWHERE, [x], solver, max_iter=1).history["perturbation_size"][1]
    level = np.ceil(np.log(2 * x) / np.log(kernel))
    if kernel**level > 2e-12:  # shorter steps count as none
        assert_close(length / kernel**level, 1.0)


def test_section_2_1():
    solver = sfp.Superiorized(PLAIN, squared_norm, kernel=0.5, scale=0.5)
    assert_close(sfp.solve(HALF_PLANES, [0.3, 0.0], PLAIN).x, [0.5, 0.5])
    assert sfp.solve(HALF_PLANES, [0.3, 0.0], solver).x[0] < 0.46
    assert_close(sfp.solve(HALF_PLANES, [1.1, 0.0], PLAIN).x, [0.55, 0.55])
    assert_close(sfp.solve(HALF_PLANES, [1.1, 0.0], solver).x, [0.5, 0.5])


def test_goes_on_past_the_first_feasible_iterate_unless_told_to_stop():
    def run(**options):
        solver = sfp.Superiorized(PLAIN, squared_norm, 0.8, restart_every=20, **options)
        return sfp.solve(HALF_PLANES, [-3.0, 1.0], solver)

    first, later = run(stop_at_feasible=True), run()
    assert (first.status, first.iterations) == ("feasible", 1)
    assert first.objective > 2
    assert later.status == "feasible"
    assert later.iterations < 200
    assert_close(later.x, [0.5, 0.5], 1e-4)
    feasible = later.history["violation"] <= 1e-8
    assert later.objective == later.history["objective"][feasible].min()


def test_restarts_that_repeat_each_other_are_not_a_stall():
    wedge = sfp.Problem(sfp.Constraint(sfp.Halfspace([s, -1.0], -0.1)) for s in (2.0, -2.0))
    solver = sfp.Superiorized(PLAIN, squared_norm, 0.7, scale=20.0, restart_every=10)
    result = sfp.solve(wedge, [0.0, -1.0], solver, tol=1e-5)
    lengths = result.history["perturbation_size"]
    assert lengths[30] == lengths[40]
    assert result.status == "feasible"
    assert_close(result.x, [0, 0.1], 1e-4)


def test_direction_is_zero_where_a_partial_derivative_does_not_exist():
    def first_move(objective, x):
        solver = sfp.Superiorized(PLAIN, objective, scale=0.01)
        return (solve_with_path(EVERYWHERE, x, solver, max_iter=1)[1][1] - tensor(x)) / 0.01

    assert_close(first_move(lambda x: (x * x).sqrt().sum(), [0.0, 2.0]), [0, -1])
    assert_close(first_move(lambda x: x.abs().sum(), [0.0, -2.0]), [0, 1])
    assert_close(first_move(sfp.TotalVariation(3), [1.0, 1.0, 2.0]), [0, 0, -1])
    assert_close(first_move(sfp.TotalVariation(3), [1.0, 1.0, 1.0]), [0, 0, 0])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_search_ends_when_every_step_ascends(start, dtype):
    calls = []

    def misleading(x):
        calls.append(x)
        return (2 * x.detach() - x).sum()

    x0 = torch.full((2,), start, dtype=dtype)
    solver = sfp.Superiorized(PLAIN, misleading, kernel=0.999999)
    result, path = solve_with_path(EVERYWHERE, x0, solver, max_iter=1)
    assert torch.equal(path[1], x0)
    assert result.history["perturbation_size"][1] == 0
    assert len(calls) < 50


def test_steps_stay_where_the_objective_is_defined():
    solver = sfp.Superiorized(PLAIN, lambda x: (x * x.log()).sum(), 0.9, scale=50.0)
    assert_close(sfp.solve(EVERYWHERE, [2.0], solver).x, [np.exp(-1)], 1e-3)


@pytest.mark.parametrize("name", [name for name in SOLVERS if name != "superiorized"])
def test_wraps_any_solver_and_keeps_the_domain(name):
    matrix, lower, upper = slabs(rows=3)
    problem, start = slab_problem(matrix, lower, upper, sfp.NonNegative()), torch.full((5,), 3.0)
    solver = sfp.Superiorized(SOLVERS[name], torch.sum, 0.9, scale=3.0)
    result, path = solve_with_path(problem, start.double(), solver, tol=1e-5)
    plain = sfp.solve(problem, start.double(), SOLVERS[name]).x.sum()
    sides = torch.cat([matrix, -matrix]).numpy(), torch.cat([upper, -lower]).numpy()
    least = scipy.optimize.linprog(np.ones(5), *sides).fun
    assert result.status == "feasible"
    assert path.min() == 0
    # Newton steps return in a metric of their own, and so undo more of a perturbation.
    left = 0.7 if name == "gauss-newton" else 0.2
    assert least - 1e-4 <= result.objective <= least + left * (plain - least)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": 1.0}, "kernel"),
        ({"scale": 0}, "scale"),
        ({"perturbations": 0}, "perturbations"),
        ({"restart_every": [3, 0]}, "restart_every"),
        ({"restart_every": 2.5}, "restart_every"),
        ({"objective": []}, "needs an objective"),
        ({"objective": 3.0}, "must be a function"),
        ({"objective": lambda x: x}, "one number"),
        ({"objective": lambda x: x.detach().sum()}, "autograd"),
        ({"objective": lambda x: x.log().sum()}, "NaN or infinite"),
        ({"objective": sfp.Subvector(torch.sum, [2])}, "index 2 in a vector of 2"),
        ({"objective": sfp.Subvector(torch.sum, [True, False, False])}, "mask of 3 entries"),
        ({"objective": sfp.Subvector(torch.sum, of=0), "solver": PLAIN}, "needs ProductSpace"),
        ({"objective": sfp.Subvector(torch.sum, of=0)}, "with a matrix"),
        ({"objective": sfp.Subvector(torch.sum, of="dose")}, "no constraint 'dose'"),
    ],
)
def test_bad_input(options, message):
    settings = {"solver": sfp.ProductSpace(), "objective": torch.sum} | options
    with pytest.raises((ValueError, TypeError), match=message):
        sfp.solve(HALF_PLANES, [0.0, 0.0], sfp.Superiorized(**settings))
