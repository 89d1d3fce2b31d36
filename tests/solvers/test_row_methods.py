"""The options for rows and blocks, against each method's defining formula in plain NumPy."""

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsfp as sfp
from tests.helpers import assert_close, randn, slab_problem, slabs, squared_norm


def system(seed=0):
    a, lower, upper = (t.numpy() for t in slabs(seed=seed))
    inside = np.linalg.lstsq(a, (lower + upper) / 2, rcond=None)[0]
    a[np.abs(a) < 0.4] = 0
    a[:5] += 3 * np.eye(5)
    a[~a.any(1), 0] = 1
    widths = np.linspace(0.1, 1.5, len(a))
    return a, a @ inside - widths, a @ inside + widths


def gaps(a, lower, upper, x):
    return (a @ x).clip(lower, upper) - a @ x


def arm(a, lower, upper, x):
    for row, centre, psi in zip(a, (lower + upper) / 2, (upper - lower) / 2, strict=True):
        if abs(d := row @ x - centre) > psi:
            x = x - 1.5 / 2 * (d**2 - psi**2) / d * row / (row @ row)
    return x


def simultaneous_arm(a, lower, upper, x):
    return np.mean([arm(a[[i]], lower[[i]], upper[[i]], x) for i in range(len(a))], 0)


def art3(a, lower, upper, x, passes=1):
    pending = list(range(len(a)))
    for _ in range(passes):
        for i in list(pending):
            value, centre = a[i] @ x, (lower[i] + upper[i]) / 2
            if lower[i] <= value <= upper[i]:
                pending.remove(i)
            elif abs(value - centre) > upper[i] - lower[i]:
                x = x + (centre - value) * a[i] / (a[i] @ a[i])
            else:
                edge = lower[i] if value < centre else upper[i]
                x = x + 2 * (edge - value) * a[i] / (a[i] @ a[i])
    return x


def extrapolated(a, lower, upper, x):
    moves = a * (gaps(a, lower, upper, x) / (a * a).sum(1))[:, None]
    mean = moves.mean(0)
    return x + 1.5 * (moves**2).sum(1).mean() / (mean @ mean) * mean if mean.any() else x


def extrapolated_blocks(a, lower, upper, x):
    for rows in (slice(5), slice(5, 10), slice(10, None)):
        x = extrapolated(a[rows], lower[rows], upper[rows], x)
    return x


def adaptive(a, lower, upper, x):
    u = a.T @ gaps(a, lower, upper, x)
    return x + (u @ u) / ((a @ u) @ (a @ u)) * u if u.any() else x


def drop(a, lower, upper, x):
    return x + 1.5 * a.T @ (gaps(a, lower, upper, x) / (a * a).sum(1)) / (a != 0).sum(0)


def sart(a, lower, upper, x):
    return x + 1.5 * a.T @ (gaps(a, lower, upper, x) / abs(a).sum(1)) / abs(a).sum(0)


def relaxed(*strings, **options):
    return sfp.StringAveraging(*strings, relaxation=1.5, **options)


ART3_PLUS = sfp.StringAveraging(row_step="art3", revisits=3)
METHODS = {
    "arm": (relaxed(row_step="arm"), arm),
    "simultaneous-arm": (relaxed("simultaneous", row_step="arm"), simultaneous_arm),
    "art3": (sfp.StringAveraging(row_step="art3"), art3),
    "art3+": (ART3_PLUS, lambda *given: art3(*given, passes=4)),
    "extrapolated": (relaxed("simultaneous", block_step="extrapolated"), extrapolated),
    "blocks": (relaxed(block_size=5, block_step="extrapolated"), extrapolated_blocks),
    "adaptive": (sfp.CQ(step="adaptive"), adaptive),
    "drop": (relaxed("simultaneous", block_step="drop"), drop),
    "sart": (relaxed("simultaneous", block_step="sart"), sart),
}
every_method = pytest.mark.parametrize(("solver", "formula"), METHODS.values(), ids=METHODS)


@every_method
@pytest.mark.parametrize("store", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize("on_device", [False, True])
def test_each_item_follows_the_formula(solver, formula, store, on_device, request):
    if on_device:
        request.getfixturevalue("device_path")
    a, lower, upper = system()
    starts = 3 * randn(3, 5, seed=5)
    ends = sfp.solve(slab_problem(store(a), lower, upper), starts, solver, max_iter=3, tol=0).x
    for x, end in zip(starts.numpy(), ends, strict=True):
        for _ in range(3):
            x = formula(a, lower, upper, x)
        assert_close(end, x)


@given(st.integers(0, 1000), st.sampled_from(list(METHODS)))
def test_a_step_follows_the_formula_on_any_system(seed, name):
    (solver, formula), (a, lower, upper) = METHODS[name], system(seed)
    start = 3 * randn(5, seed=seed + 2)
    end = sfp.solve(slab_problem(a, lower, upper), start, solver, max_iter=1, tol=0).x
    assert_close(end, formula(a, lower, upper, start.numpy()))


@every_method
def test_superiorization_lowers_the_objective(solver, formula):
    a, lower, upper = system()
    problem, start = slab_problem(a, lower, upper), torch.full((5,), 4.0, dtype=torch.float64)
    plain = sfp.solve(problem, start, solver, tol=1e-3)
    lowered = sfp.solve(problem, start, sfp.Superiorized(solver, squared_norm, 0.8), tol=1e-3)
    assert plain.status == lowered.status == "feasible"
    assert squared_norm(lowered.x) < squared_norm(plain.x)


@every_method
def test_empty_rows_and_columns_and_open_sides_are_harmless(solver, formula):
    a = scipy.sparse.csr_array(np.array([[1, 1, 0], [0, 0, 0], [1, 0, 0], [0, 2, 0]], np.float32))
    problem = slab_problem(a, [2, -1, -np.inf, -np.inf], [np.inf, 1, 1, np.inf])
    result = sfp.solve(problem, torch.tensor([5.0, -9.0, 7.0]), solver)
    assert result.status == "feasible"
    assert result.x[2] == 7


@pytest.mark.parametrize(("row_step", "end"), [("arm", 1.0), ("art3", -1.0)])
def test_a_halfspace_is_the_limit_of_a_wide_slab(row_step, end):
    problem = sfp.Problem(sfp.Constraint(sfp.Box(upper=1.0), np.eye(1)))
    assert sfp.solve(problem, np.array([3.0]), sfp.StringAveraging(row_step=row_step)).x == end


@pytest.mark.parametrize("block_step", ["drop", "sart"])
def test_blocks_are_scaled_by_their_own_entries_with_repeats_added_up(block_step):
    parts = (np.array([3.0, -1, 1, 0, 4, 2]), np.array([0, 0, 1, 2, 1, 8]), np.array([0, 4, 5, 6]))
    stored = scipy.sparse.csr_array(parts, shape=(3, 9))
    a, b, x = stored.toarray(), np.array([1.0, 2, 3]), np.zeros(9)
    for rows, columns in (([0, 1], [0, 1]), ([2], [8])):
        formula = METHODS[block_step][1]
        x[columns] = formula(a[rows][:, columns], b[rows], b[rows], x[columns])
    problem = sfp.Problem(sfp.Constraint(sfp.Point(b), stored))
    solver = relaxed(block_size=2, block_step=block_step)
    assert_close(sfp.solve(problem, np.zeros(9), solver, max_iter=1).x, x)


def test_the_adaptive_step_finds_the_weighted_compromise_in_a_domain():
    points = [sfp.Constraint(sfp.Point([v, -v]), np.eye(2), w) for v, w in ((1.0, 3.0), (5.0, 1.0))]
    result = sfp.solve(sfp.Problem(points, sfp.NonNegative()), np.ones(2), sfp.CQ(step="adaptive"))
    assert result.status == "stationary"
    assert_close(result.x, [2, 0], 1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sfp.StringAveraging(row_step="ART"), "row_step must be one of"),
        (lambda: sfp.StringAveraging(block_size=2, block_step="cav"), "block_step must be one of"),
        (lambda: sfp.StringAveraging(block_step="sart"), "needs blocks"),
        (lambda: sfp.StringAveraging("simultaneous", revisits=1), "rows taken in turn"),
        (lambda: sfp.StringAveraging(revisits=-1), "revisits"),
        (lambda: relaxed(row_step="art3"), "at most 1"),
        (lambda: sfp.CQ(step="exact"), "adaptive"),
    ],
)
def test_bad_options_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_checkpoints_name_an_option_only_if_it_is_used():
    old = "strings='sequential', weights=None, relaxation=1.0, block_size=1, operators={}, seed=0"
    assert sfp.StringAveraging().wrote(f"StringAveraging({old})")
    assert len({repr(solver) for solver, _ in METHODS.values()}) == len(METHODS)


def test_extrapolation_reaches_other_sets_under_a_matrix():
    a, x = randn(7, 4), 5 * randn(4, seed=1)
    residual = a @ x * (1 - 1 / (a @ x).norm())
    slope = a.T @ residual
    problem = sfp.Problem(sfp.Constraint(sfp.Ball(0.0, 1.0), a))
    end = sfp.solve(problem, x, sfp.StringAveraging(block_step="extrapolated"), max_iter=1).x
    assert_close(end, x - residual @ residual / (slope @ slope) * slope)
