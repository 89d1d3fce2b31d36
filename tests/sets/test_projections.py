import itertools

import cvxpy
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsfp as sfp
from tests.helpers import assert_close, randn, solve_cvxpy, tensor

NORMAL = np.array([1.0, -2.0, 0.5, 0.0, 3.0, 1.0])
ROWS = np.array([NORMAL, NORMAL[::-1], 2 * NORMAL])
SETS = {
    "box": lambda: sfp.Box(-(NORMAL**2), [1, 2, np.inf, 0, 1, 1]),
    "non-negative": sfp.NonNegative,
    "point": lambda: sfp.Point(NORMAL),
    "ball": lambda: sfp.Ball(NORMAL, 2.0),
    "l1": lambda: sfp.L1Ball(NORMAL, 2.0),
    "simplex": lambda: sfp.Simplex(2.0),
    "halfspace": lambda: sfp.Halfspace(NORMAL, 1.0),
    "hyperplane": lambda: sfp.Hyperplane(NORMAL, 1.0),
    "affine": lambda: sfp.AffineSubspace(ROWS, [1.0, 0.0, 2.0]),
    "sparsity": lambda: sfp.Sparsity(2),
    "complementarity": sfp.Complementarity,
    "percent-upper": lambda: sfp.PercentViolation(upper=0.5, fraction=0.4),
    "percent-lower": lambda: sfp.PercentViolation(lower=NORMAL, count=1),
}
# Each set as CVXPY constraints on z, or as a union of such.
PIECES = {
    "box": lambda z: [[z >= -(NORMAL**2), z[[0, 1, 3, 4, 5]] <= np.array([1, 2, 0, 1, 1])]],
    "non-negative": lambda z: [[z >= 0]],
    "point": lambda z: [[z == NORMAL]],
    "ball": lambda z: [[cvxpy.norm(z - NORMAL) <= 2]],
    "l1": lambda z: [[cvxpy.norm1(z - NORMAL) <= 2]],
    "simplex": lambda z: [[z >= 0, cvxpy.sum(z) == 2]],
    "halfspace": lambda z: [[NORMAL @ z <= 1]],
    "hyperplane": lambda z: [[NORMAL @ z == 1]],
    "affine": lambda z: [[ROWS[:2] @ z == np.array([1, 0])]],
    "sparsity": lambda z: [[z[kept] == 0] for kept in choices(4)],
    "complementarity": lambda z: [
        [z >= 0, z[list(zero)] == 0] for zero in itertools.product((0, 3), (1, 4), (2, 5))
    ],
    "percent-upper": lambda z: [[z[kept] <= 0.5] for kept in choices(4)],
    "percent-lower": lambda z: [[z[kept] >= NORMAL[kept]] for kept in choices(5)],
}
vectors = st.lists(st.floats(-100, 100), min_size=6, max_size=6).map(tensor)
every_set = pytest.mark.parametrize("name", SETS)


def choices(count):
    return map(list, itertools.combinations(range(6), count))


@every_set
def test_distance_agrees_with_cvxpy(name):
    z = cvxpy.Variable(6)
    for y in 3 * randn(2, 6):
        least = min(solve_cvxpy(cvxpy.sum_squares(z - y.numpy()), c) for c in PIECES[name](z))
        assert_close(((SETS[name]()(y) - y) ** 2).sum(), least, 1e-7)


@every_set
@given(vectors, vectors)
def test_projection_is_in_the_set_idempotent_and_nearest(name, y, other):
    project, z = SETS[name]().project, cvxpy.Variable(6)
    before, nearest = y.clone(), project(y)
    z.value = nearest.numpy()
    assert any(all(np.max(c.violation()) < 1e-9 for c in piece) for piece in PIECES[name](z))
    assert_close(project(nearest), nearest)
    assert (nearest - y).norm() <= (project(other) - y).norm() + 1e-9
    assert torch.equal(y, before)


@every_set
def test_batch_dtype_and_gradient(name):
    project, ys = SETS[name]().project, 2 * randn(4, 6, seed=2)
    assert_close(project(ys), torch.stack([project(y) for y in ys]))
    assert project(ys.float()).dtype == torch.float32
    problem = sfp.Problem(sfp.Constraint(SETS[name]()))
    assert torch.autograd.gradcheck(problem, ys.requires_grad_())


def test_percent_violation_keeps_the_largest_violations():
    y = torch.arange(100.0)
    kept = sfp.PercentViolation(upper=10, fraction=0.29).project(y)
    assert kept.tolist() == [*range(10), *[10] * 61, *range(71, 100)]
    assert sfp.PercentViolation(lower=3, fraction=0.25).project(y[:7]).tolist() == [
        0,
        3,
        3,
        3,
        4,
        5,
        6,
    ]


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: sfp.Box(2, 1), "empty"),
        (lambda: sfp.Box(), "needs a lower"),
        (lambda: sfp.Box([0, 0], [1, 1, 1]), "different shapes"),
        (lambda: sfp.Box(upper=[np.nan]), "NaN"),
        (lambda: sfp.Point([np.inf]), "infinite"),
        (lambda: sfp.Point("text"), "array of numbers"),
        (lambda: sfp.Ball(0, -1), "negative"),
        (lambda: sfp.Halfspace([0, 0], 1), "non-zero"),
        (lambda: sfp.AffineSubspace([[1, 0], [2, 0]], [1, 1]), "contradict"),
        (lambda: sfp.PercentViolation(upper=1, fraction=5), r"\[0, 1\]"),
        (lambda: sfp.PercentViolation(0, 1, fraction=0.1), "either lower or upper"),
        (lambda: sfp.Sparsity(1.5), "whole number"),
        (lambda: sfp.Complementarity().project(torch.ones(3)), "halves"),
    ],
)
def test_bad_sets_are_refused(build, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        build()


@pytest.mark.parametrize("region", [sfp.Simplex(1), sfp.L1Ball(0, 1)], ids=repr)
@pytest.mark.parametrize(
    ("far", "nearest"), [([1e6] * 3, [1 / 3] * 3), ([4e7, 4e7, 0], [0.5, 0.5, 0])]
)
def test_a_distant_point_keeps_the_digits_of_its_projection(region, far, nearest):
    assert_close(region.project(torch.tensor(far, dtype=torch.float32)), nearest, 1e-7)
