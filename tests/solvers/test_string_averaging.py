import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsfp as sfp
from tests.helpers import assert_close, randn, slab_problem, slabs

A, LOWER, UPPER = (t.numpy() for t in slabs(6, 4))
B = randn(3, 4, seed=5).numpy()
START = np.array([4.0, -3.0, 2.0, 5.0])
PROBLEM = sfp.Problem(
    [
        sfp.Constraint(sfp.Box(LOWER, UPPER), A, name="slabs"),
        sfp.Constraint(sfp.Ball(np.zeros(3), 0.5), B, name="image"),
        sfp.Constraint(sfp.Ball(np.zeros(4), 2.0), weight=7.0),
    ],
    sfp.Box(lower=-0.5),
)
ROWS = [("slabs", i) for i in range(6)]
EVERYTHING = [*ROWS, "image", 2]


def into_ball(y, radius):
    return y * min(1, radius / np.linalg.norm(y))


def numpy_move(item, x):
    """A row's projection, a block's mean of them, a Landweber operator (23), or a projection."""
    if item == "image":
        return -B.T @ (B @ x - into_ball(B @ x, 0.5)) / np.linalg.norm(B, 2) ** 2
    if item == 2:
        return into_ball(x, 2) - x
    moves = [
        (np.clip(A[i] @ x, LOWER[i], UPPER[i]) - A[i] @ x) / (A[i] @ A[i]) * A[i]
        for i in np.atleast_1d(item[1])
    ]
    return np.mean(moves, 0)


def algorithm_1(strings, weights, relaxation=lambda k, key: 1.0, move=numpy_move, count=4):
    x = np.maximum(START, -0.5)
    for k in range(count):
        ends = []
        for string in strings(k) if callable(strings) else strings:
            end = x
            for item in string:
                key = item[0] if isinstance(item, tuple) else item
                end = end + relaxation(k, key) * move(item, end)
            ends.append(end)
        x = np.maximum(np.array(weights(k) if callable(weights) else weights) @ ends, -0.5)
    return x


def iterate(*arguments, problem=PROBLEM, start=START, **settings):
    return sfp.solve(problem, start, sfp.StringAveraging(*arguments, **settings), max_iter=4).x


CONTROLS = {
    "sequential": ({}, [EVERYTHING], [1]),
    "simultaneous": ({"strings": "simultaneous"}, [[item] for item in EVERYTHING], [1 / 8] * 8),
    "two strings": (
        {"strings": np.int64(2), "weights": [0.3, 0.7]},
        [[*ROWS[:3], "image", 2], [*ROWS[3:], "image", 2]],
        [0.3, 0.7],
    ),
    "blocks": ({"block_size": 4}, [[("slabs", range(4)), ("slabs", [4, 5]), "image", 2]], [1]),
    "own strings": (
        {"strings": [[2, ("slabs", [5, 0, 5])], ["image", "slabs"], [("slabs", 1)]]},
        [[2, ROWS[5], ROWS[0], ROWS[5]], ["image", *ROWS], [ROWS[1]]],
        [1 / 3] * 3,
    ),
    "array of positions": ({"strings": np.array([[2, 1, 0]])}, [[2, "image", *ROWS]], [1]),
}


@pytest.mark.parametrize("path", ["compiled", "torch"])
@pytest.mark.parametrize(("settings", "strings", "weights"), CONTROLS.values(), ids=CONTROLS)
def test_controls_follow_algorithm_1(settings, strings, weights, path, request):
    if path == "torch":
        request.getfixturevalue("device_path")
    expected = algorithm_1(strings, weights, lambda k, key: 1.3)
    assert_close(iterate(**settings, relaxation=1.3), expected)


@given(st.integers(0, 10_000))
def test_strings_weights_and_relaxations_may_change_each_iteration(seed):
    def strings(k):
        order = np.random.default_rng([seed, k]).permutation(8)
        return [[EVERYTHING[i] for i in part] for part in np.array_split(order, 1 + k % 3)]

    def weights(k):
        return np.random.default_rng([seed, k]).dirichlet(np.full(1 + k % 3, 5))

    def relaxation(k, key):
        return {"slabs": 1.9, "image": 1.2, 2: 0.7}[key] / (1 + k / 4)

    expected = algorithm_1(strings, weights, relaxation)
    assert_close(iterate(strings, weights, relaxation=relaxation), expected)


def test_relaxations_by_constraint_default_to_one():
    given = {"slabs": 1.7, 2: 0.4}
    expected = algorithm_1([EVERYTHING], [1], lambda k, key: given.get(key, 1))
    assert_close(iterate(relaxation=given), expected)


def test_random_order_is_a_new_permutation_from_the_seed():
    def orders(seed):
        calls = []
        noting = {k: lambda y, k=k: calls.append(k) or y + 1 for k in range(5)}
        problem = sfp.Problem([sfp.Constraint(sfp.Point(1e3)) for _ in range(5)])
        iterate("random", problem=problem, operators=noting, seed=seed)
        return np.reshape(calls, (4, 5))

    assert (np.sort(orders(1)) == np.arange(5)).all()
    assert len(np.unique(orders(1), axis=0)) > 1
    assert np.array_equal(orders(1), orders(1))
    assert not np.array_equal(orders(1), orders(2))


def test_random_order_shuffles_rows_and_leaves_none_out():
    def one_sweep(matrix, seed):
        problem = sfp.Problem(sfp.Constraint(sfp.Point(1.0), matrix))
        return sfp.solve(problem, np.zeros(6), sfp.StringAveraging("random", seed=seed), max_iter=1)

    assert one_sweep(np.eye(6), 0).status == "feasible"
    assert not torch.allclose(*(one_sweep(randn(6, 6), seed).x for seed in (0, 1)))


def test_own_operators_stand_in_for_projections():
    def move(item, x):
        if item == "slabs":
            pulled = A.T @ (A @ x - (A @ x + np.clip(A @ x, LOWER, UPPER)) / 2)
            return -pulled / np.linalg.norm(A, 2) ** 2
        return np.clip(x, -1, 1) - x if item == 2 else numpy_move(item, x)

    operators = {
        "slabs": lambda y: (y + sfp.Box(LOWER, UPPER).project(y)) / 2,
        2: lambda x: x.clamp_(-1, 1),  # in place
    }
    expected = algorithm_1([["slabs", "image", 2]], [1], lambda k, key: 0.8, move)
    assert_close(iterate(operators=operators, relaxation=0.8), expected)


def test_nonlinear_map_takes_a_subgradient_step():
    problem = sfp.Problem(sfp.Constraint(sfp.Box(upper=1.0), lambda x: (x**4).sum()))
    x = START
    for _ in range(4):
        x = x - ((x**4).sum() - 1) * 4 * x**3 / (16 * x**6).sum()
    assert_close(iterate(problem=problem), x)


@pytest.mark.parametrize("store", [np.array, scipy.sparse.csr_array])
def test_algorithm_2(store):
    organ, target = np.abs(randn(2, 25, 8, seed=3).numpy())
    blocks = [(organ, 1, 6.0, 4.0, 2), (target, -1, 6.5, 8.0, 7)]  # the last is floor(α m)
    x = np.ones(8)
    for _ in range(4):
        for matrix, sign, hard, soft, allowed in blocks:
            excess = np.maximum(sign * (matrix @ x - soft), 0)
            excess[np.argsort(-excess)[:allowed]] = 0
            x = x - sign * matrix.T @ excess / np.linalg.norm(matrix, 2) ** 2
            for a in matrix:
                if sign * (a @ x - hard) > 0:
                    x = x + (hard - a @ x) / (a @ a) * a
        x = np.maximum(x, 0)
    constraints = [  # in any order, each matrix takes its Landweber step before its rows
        sfp.Constraint(sfp.Box(upper=6.0), store(organ)),
        sfp.Constraint(sfp.PercentViolation(lower=8.0, fraction=0.3), store(target)),
        sfp.Constraint(sfp.PercentViolation(upper=4.0, fraction=0.1), store(organ)),
        sfp.Constraint(sfp.Box(lower=6.5), store(target)),
    ]
    assert_close(iterate(problem=sfp.Problem(constraints, sfp.NonNegative()), start=np.ones(8)), x)


@pytest.mark.parametrize("settings", [{}, {"strings": 20}, {"block_size": 2}])
def test_empty_and_faint_rows_are_harmless(settings):
    matrix = scipy.sparse.csr_array(np.vstack([np.zeros(4), A, 1e-25 * A[0]]).astype(np.float32))
    problem = slab_problem(matrix, np.r_[-1, LOWER, -1], np.r_[1, UPPER, 1])
    result = sfp.solve(problem, START.astype(np.float32), sfp.StringAveraging(**settings))
    assert result.status == "feasible"
    assert (np.abs(A @ result.x.numpy() - (LOWER + UPPER) / 2) < 0.301).all()


def test_dynamic_batch_equals_a_loop():
    settings = {
        "strings": lambda k: [[("slabs", [k % 6]), 2], ["image", "slabs"]],
        "relaxation": lambda k, key: 1 + 0.5 * (k % 2),
        "operators": {2: lambda x: x / (x.norm() / 2).clamp(min=1)},
    }
    starts = 3 * randn(3, 4)
    looped = torch.stack([iterate(start=start, **settings) for start in starts])
    assert_close(iterate(start=starts, **settings), looped)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"strings": [["slabs", 2]]}, "'image' is in no string"),
        ({"strings": [[("slabs", [0, 1, 2, 4, 5]), 1, 2]]}, "'slabs': row 3 is in no string"),
        ({"strings": lambda k: [[0, 1, 2][: 3 - k]]}, "constraint 2 is in no string"),
        ({"strings": [[0, 1, 2, "other"]]}, "no constraint 'other'"),
        ({"strings": [[0, 1, 2, ("slabs", 6)]]}, "has no row 6"),
        ({"strings": [[0, 1, 2, ("image", 0)]]}, "has no rows to choose"),
        ({"strings": [0, 1, 2]}, "list of non-empty lists"),
        ({"strings": [[0, 1, 2], []]}, "list of non-empty lists"),
        ({"strings": "cyclic"}, "must be one of"),
        ({"strings": 0}, "at least 1"),
        ({"strings": 2, "weights": [1.0]}, "2 strings but 1 weights"),
        ({"strings": 2, "weights": [0.5, 0.6]}, "add up to 1"),
        ({"strings": 2, "weights": [1.0, 0.0]}, "a string's weight"),
        ({"weights": 1.0}, "one number for each string"),
        ({"relaxation": {"slabs": 2}}, "relaxation must lie in"),
        ({"relaxation": lambda k, key: 1 + k}, "relaxation must lie in"),
        ({"operators": {"image": lambda y: y[:1]}}, "'image': its operator must return"),
        ({"operators": {"image": 3}}, "dict of functions"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        iterate(**settings)


def test_unfit_strings_are_refused_at_a_feasible_start_too():
    with pytest.raises(ValueError, match="row 1 is in no string"):
        iterate([[(0, 0)]], problem=slab_problem(A, -1e3, 1e3))
