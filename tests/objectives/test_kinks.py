"""Compound kinks in an objective, and kinks in a constraint's map, against CVXPY and SciPy."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import torch
from torch import linalg

import torchsfp as sfp
from tests.helpers import assert_close, randn, solve_cvxpy, tensor

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

A, TARGET = randn(9, 12, seed=1), randn(12, seed=2)


def symmetric(x):
    return x[:9].reshape(3, 3) + x[:9].reshape(3, 3).T


def matrix(x):
    return x.reshape(4, 3) if isinstance(x, torch.Tensor) else cp.reshape(x, (4, 3), order="C")


def cp_symmetric(v):
    return cp.reshape(v[:9], (3, 3), order="C") + cp.reshape(v[:9], (3, 3), order="F")


def groups(v):
    return cp.sum(cp.norm(matrix(v), axis=1))


KINKS = {
    "topk sum": (lambda x: (A @ x).topk(3).values.sum(), lambda v: cp.sum_largest(A @ v, 3)),
    "smallest mean": (
        lambda x: -torch.topk(A @ x, 4, largest=False)[0].mean(),
        lambda v: -cp.sum_smallest(A @ v, 4) / 4,
    ),
    "topk of abs": (lambda x: x.abs().topk(5)[0].sum(), lambda v: cp.sum_largest(cp.abs(v), 5)),
    "topk of rows": (
        lambda x: matrix(x).topk(2, dim=0).values.sum(0).sum(),
        lambda v: sum(cp.sum_largest(matrix(v)[:, k], 2) for k in range(3)),
    ),
    "sorted": (lambda x: (A @ x).sort().values[-3:].sum(), lambda v: cp.sum_largest(A @ v, 3)),
    "nuclear": (lambda x: linalg.matrix_norm(matrix(x), "nuc"), lambda v: cp.normNuc(matrix(v))),
    "svdvals": (lambda x: linalg.svdvals(matrix(x)).sum(), lambda v: cp.normNuc(matrix(v))),
    "spectral": (lambda x: linalg.norm(matrix(x), 2), lambda v: cp.sigma_max(matrix(v))),
    "first singular": (lambda x: linalg.svdvals(matrix(x))[0], lambda v: cp.sigma_max(matrix(v))),
    "eigenvalue": (
        lambda x: linalg.eigvalsh(symmetric(x)).max(),
        lambda v: cp.lambda_max(cp_symmetric(v)),
    ),
    "roots": (lambda x: matrix(x).square().sum(1).sqrt().sum(), groups),
    "products": (
        lambda x: sum(
            (x[k] * x[k] + x[k + 1 : k + 3] @ x[k + 1 : k + 3]) ** 0.5 for k in (0, 3, 6, 9)
        ),
        groups,
    ),
    "max": (lambda x: (A @ x).max(), lambda v: cp.max(A @ v)),
    "hinge": (lambda x: (A @ x + 0.1).relu().sum(), lambda v: cp.sum(cp.pos(A @ v + 0.1))),
    "variation": (sfp.TotalVariation(12), cp.tv),
}
IN_MAPS = ["topk sum", "topk of abs", "nuclear", "spectral", "roots", "max", "hinge", "variation"]


def distance(x):
    return (x - TARGET).square().sum() / 2


def zeros(*shape):
    return torch.zeros(*shape, dtype=torch.float64)


@pytest.mark.parametrize("name", list(KINKS)[:12])
def test_a_kink_is_exact_in_an_objective(name):
    kink, stated = KINKS[name]
    v = cp.Variable(12)
    least = solve_cvxpy(cp.sum_squares(v - TARGET) / 2 + 1.2 * stated(v), [])
    result = sfp.minimize(lambda x: distance(x) + 1.2 * kink(x), sfp.Problem([]), zeros(12))
    assert result.optimal and result.objective == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("name", IN_MAPS)
def test_a_kink_is_exact_in_a_map(name):
    kink, stated = KINKS[name]
    v, limit = cp.Variable(12), 0.2 * float(kink(TARGET))
    bound = stated(v) <= limit
    least = solve_cvxpy(cp.sum_squares(v - TARGET) / 2, [bound])
    problem = sfp.Problem(sfp.Constraint(sfp.Box(upper=limit), kink))
    result = sfp.minimize(distance, problem, zeros(12))
    assert result.optimal and result.objective == pytest.approx(least, rel=1e-6)
    assert kink(result.x) <= limit + 1e-8 and result.iterations < 60
    assert_close(result.multipliers[0], bound.dual_value, 1e-3)


@pytest.mark.parametrize(
    ("region", "function"),
    [
        (sfp.Box(0.0, 2.0), lambda x: x.abs().sum()),
        (sfp.Box(lower=-2.0), lambda x: -x.norm(1)),
        (sfp.Halfspace([2.0, 2.0], 4.0), lambda x: x.reshape(2, 6).abs().sum(1)),
        ((sfp.Box(upper=2.0), sfp.Point(0.0)), lambda x: (x.abs().sum(), 0 * x[0])),
    ],
    ids=["two bounds", "concave", "halfspace", "beside an equation"],
)
def test_any_bound_that_makes_it_convex_serves(region, function):
    result = sfp.minimize(distance, sfp.Problem(sfp.Constraint(region, function)), zeros(12))
    assert result.optimal
    assert_close(result.x, sfp.L1Ball(0.0, 2.0)(TARGET), 1e-6)


def test_the_distance_to_a_cone_from_its_tip():
    cone = sfp.Constraint(sfp.Box(upper=0.0), lambda x: (x[0] ** 2 + x[1] ** 2).sqrt() - x[2])

    def nearest(*target):
        return sfp.minimize(
            lambda x: (x - tensor(target)).square().sum(), sfp.Problem(cone), zeros(3)
        )

    beside, behind = nearest(3, 4, 1), nearest(1, 0, -2)
    assert beside.optimal and beside.objective == pytest.approx(8, abs=1e-6)
    assert behind.optimal and behind.objective == pytest.approx(5, abs=1e-6)


def test_the_mean_of_the_worst_losses():
    losses = 0.05 * randn(100, 5) - 0.01
    problem = sfp.Problem([], sfp.Simplex())
    result = sfp.minimize(lambda w: (losses @ w).topk(10).values.mean(), problem, zeros(5) + 0.2)
    least = scipy.optimize.linprog(
        np.r_[np.zeros(5), 1, np.full(100, 0.1)],
        np.c_[losses, -np.ones(100), -np.eye(100)],
        np.zeros(100),
        [np.r_[np.ones(5), np.zeros(101)]],
        [1],
        [(0, None)] * 5 + [(None, None)] + [(0, None)] * 100,
    ).fun
    assert result.optimal and result.objective == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_nuclear_norm_lowers_the_singular_values(is_complex):
    given = torch.complex(randn(5, 4), randn(5, 4, seed=1)) / 2 if is_complex else randn(5, 4)

    def objective(x):
        return (x - given).abs().square().sum() / 2 + 1.5 * torch.norm(x, "nuc")

    result = sfp.minimize(objective, sfp.Problem([], shape=(5, 4)), 0 * given)
    assert result.optimal
    assert_close(linalg.svdvals(result.x), (linalg.svdvals(given) - 1.5).relu(), 1e-6)


@pytest.mark.parametrize("norm", [torch.norm, lambda u: u.square().sum().sqrt()])
def test_a_norm_away_from_its_kink_stays_with_the_interior_point(norm):
    problem = sfp.Problem(sfp.Constraint(sfp.Box(upper=1.0), norm))
    result = sfp.minimize(distance, problem, zeros(12) + 0.1)
    assert result.optimal and result.method == "InteriorPoint"
    assert_close(result.x, TARGET / TARGET.norm(), 1e-6)


def test_an_interior_point_soon_leaves_a_kink():
    problem = sfp.Problem(sfp.Constraint(sfp.Box(upper=0.0), lambda x: x[1:].norm() - x[0]))
    result = sfp.minimize(lambda x: 5 * x[0] + distance(x), problem, TARGET)
    assert result.optimal and result.x.abs().max() < 1e-6 and result.iterations < 45


def test_an_interior_point_that_is_asked_for_still_tries_a_root():
    def objective(x):
        return (x - TARGET).square().sum().sqrt() + x @ x

    result = sfp.minimize(objective, sfp.Problem([]), zeros(12), method=sfp.InteriorPoint())
    assert result.optimal and result.x.norm() == pytest.approx(0.5)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: (x[:6] * x[6:]).sum().sqrt(),
        lambda x: (x.square().sum() + 1).sqrt(),
        lambda x: (x.square() * tensor([1, -1] * 6)).sum().sqrt(),
        lambda x: x.square().add_(1).sum().sqrt(),
        lambda x: x.topk(3).values[1:].sum(),
        lambda x: x.topk(3, largest=False).values.sum(),
        lambda x: x.topk(3).values.square().sum(),
        lambda x: linalg.svdvals(matrix(x))[-1],
    ],
)
def test_a_look_alike_is_not_taken_for_a_kink(function):
    from torchsfp.objectives.watching import exact_kinks

    assert not exact_kinks(function, zeros(12)) and not exact_kinks(function, zeros(12) + 1)


def test_a_kink_that_is_not_understood_is_named():
    def objective(x):
        return (A @ x - 1).abs().median() + x.topk(2).values.sum() + x.abs().square().sum()

    ring = sfp.Constraint(sfp.Point(1.0), lambda x: x.amax(), name="ring")
    result = sfp.minimize(objective, sfp.Problem(ring), TARGET, max_iter=3)
    assert not result.optimal
    assert result.message.endswith("median in the objective; amax in constraint 'ring'")


def test_a_checkpoint_resumes_with_kinks_in_a_map(tmp_path):
    problem = sfp.Problem(sfp.Constraint(sfp.Box(upper=1.0), KINKS["nuclear"][0]))
    for limit in (2, 1000):
        result = sfp.minimize(distance, problem, TARGET, max_iter=limit, checkpoint=tmp_path / "c")
    assert result.optimal and torch.equal(result.x, sfp.minimize(distance, problem, TARGET).x)


def test_many_kinks_in_one_row():
    rows, target = randn(40, 150), randn(40, seed=1)
    problem = sfp.Problem(sfp.Constraint(sfp.Box(upper=2.0), lambda x: x.abs().sum()))
    result = sfp.minimize(lambda x: (rows @ x - target).square().sum(), problem, zeros(150))
    v = cp.Variable(150)
    least = solve_cvxpy(cp.sum_squares(rows.numpy() @ v - target), [cp.norm1(v) <= 2])
    assert result.optimal and result.objective == pytest.approx(least, rel=1e-6)


def test_each_item_has_its_own_data_in_a_kinked_map():
    centres, radii = randn(3, 12, seed=5), tensor([[1.0], [2.0], [50.0]])
    near = sfp.Constraint(sfp.Box(upper=radii), lambda x, centre: (x - centre).abs().sum())
    result = sfp.minimize(distance, sfp.Problem(near), zeros(12), data=centres)
    assert result.optimal.all()
    assert_close(result.x, sfp.L1Ball(centres, radii[:, 0])(TARGET.expand(3, -1)), 1e-6)


def test_each_item_has_its_own_data_in_a_kinked_objective():
    def objective(x, given):
        return (x - given).square().sum() / 2 + torch.stack([x[:6], x[6:]]).square().sum(
            0
        ).sqrt().sum()

    given = randn(2, 12, seed=5)
    result = sfp.minimize(objective, sfp.Problem([]), zeros(12), data=given)
    pairs = given.reshape(2, 2, 6)
    assert result.optimal.all()
    assert_close(
        result.x, (pairs * (1 - 1 / pairs.norm(dim=1, keepdim=True)).relu()).flatten(1), 1e-6
    )


def test_solve_leaves_the_tip_of_a_root():
    cone = sfp.Constraint(sfp.Box(upper=-1.0), lambda x: (x[0] ** 2 + x[1] ** 2).sqrt() - x[2])
    result = sfp.solve(sfp.Problem(cone), zeros(3))
    assert result.status == "feasible" and result.x[:2].norm() + 1 <= result.x[2] + 1e-8


def test_solve_finds_a_compromise_on_a_kink():
    small = sfp.Constraint(sfp.Box(upper=1.0), lambda x: x.abs().sum())
    large = sfp.Constraint(sfp.Box(lower=3.0), [[1.0, 0.5, 0.2]])
    result = sfp.solve(sfp.Problem([small, large]), randn(3))
    assert result.status == "stationary"
    assert_close(result.x, [2, 0, 0], 1e-6)


def test_a_gradient_on_a_kink_comes_right_or_with_a_warning():
    """The compromise is `((least + 1) / 2, 0, 0)`."""
    least, row = tensor(3.0).requires_grad_(), tensor([1.0, 0.5, 0.2])
    small = sfp.Constraint(sfp.Box(upper=1.0), lambda x: x.abs().sum())
    large = sfp.Constraint(sfp.Box(lower=least), row[None])
    with pytest.warns(RuntimeWarning, match="lies on a kink"):
        sfp.solve(sfp.Problem([small, large]), randn(3), differentiable=True)
    result = sfp.minimize(
        lambda v: (v[3] - 1) ** 2 + (row @ v[:3] - least) ** 2,
        sfp.Problem(sfp.Constraint(sfp.Box(upper=0.0), lambda v: v[:3].abs().sum() - v[3])),
        zeros(4),
        differentiable=True,
    )
    assert_close(torch.autograd.grad(result.x[:3].sum(), least)[0], 0.5, 1e-5)


def test_the_dantzig_selector_gets_its_newton_steps_after_slow_first_order_ones():
    matrix, truth = randn(100, 300) / 10, torch.cat([3 * randn(10), 0 * randn(290)])
    gram, seen = matrix.T @ matrix, matrix.T @ (matrix @ truth + 0.05 * randn(100, seed=1))
    fit = sfp.Constraint(sfp.Box(upper=0.1), lambda x: (gram @ x - seen).abs().max())
    result = sfp.minimize(lambda x: x.abs().sum(), sfp.Problem(fit), 0 * truth)
    rows = torch.cat([gram, -gram], 1)
    exact = scipy.optimize.linprog(
        np.ones(600), np.r_[rows.numpy(), -rows.numpy()], 0.1 + np.r_[seen.numpy(), -seen.numpy()]
    )
    assert result.optimal and result.objective == pytest.approx(exact.fun, rel=1e-6)
