import cvxpy
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsfp as sfp
from tests.helpers import assert_close, randn, slab_problem, slabs, solve_cvxpy, tensor
from tests.suites import textbook_programs

PROGRAMS = textbook_programs.PROGRAMS
MATRIX, LOWER, UPPER = slabs(6, 3, width=1.0)
SLABS = slab_problem(MATRIX, LOWER, UPPER, sfp.NonNegative())
FAR = 2 * randn(3, seed=9)
DISC = sfp.Problem(sfp.Constraint(sfp.Ball(0.0, 1.0), name="disc"))


def distance(x):
    return (x - FAR).square().sum()


@pytest.mark.parametrize(
    "method", [None, sfp.AugmentedLagrangian()], ids=["default", "multipliers"]
)
@pytest.mark.parametrize("name", PROGRAMS)
def test_textbook_programs_end_as_well_as_slsqp(name, method):
    program = PROGRAMS[name]
    result, least = program.minimize(method=method), program.least
    if least is None:
        peer = program.slsqp()
        assert float(program.problem()(torch.tensor(peer.x))) < 1e-12
        least = peer.fun
    assert (result.status, result.optimal) == ("feasible", True)
    assert result.objective <= least + 1e-6 * (1 + abs(least))


@settings(max_examples=8)
@given(
    st.sampled_from(["parcel", "can", "loaded die", "water filling", "cantilever"]),
    st.integers(0, 1000),
)
def test_units_change_neither_the_verdict_nor_the_optimum(name, seed):
    program, rng = PROGRAMS[name], np.random.default_rng(seed)
    units = 10 ** rng.uniform(-4, 4, len(program.start) + 2)
    result = program.in_units(units[2:], units[0], min(units[1], 100)).minimize()
    assert result.optimal
    np.testing.assert_allclose(result.x / units[2:], program.minimize().x, 1e-5, 1e-6)


def test_tiny_data_does_not_make_the_start_optimal():
    result = sfp.minimize(
        lambda x: (x - 1e-9).pow(4).sum() + (x - 1e-9).square().sum(), DISC, [0.0]
    )
    assert_close(result.x * 1e9, [1], 1e-6)


def test_multipliers_are_the_rate_of_gain():
    x = cvxpy.Variable(3, nonneg=True)
    stated = [MATRIX.numpy() @ x <= UPPER.numpy(), MATRIX.numpy() @ x >= LOWER.numpy()]
    solve_cvxpy(cvxpy.sum_squares(x - FAR.numpy()), stated)
    for solver in (None, sfp.GaussNewton(), sfp.LBFGS(), sfp.WorkingSet(sfp.LBFGS())):
        result = sfp.minimize(distance, SLABS, np.zeros(3), solver)
        assert result.optimal
        assert_close(result.x, x.value, 1e-4)
        assert_close(result.multipliers[0], stated[0].dual_value - stated[1].dual_value, 1e-3)


class Annulus(sfp.Set):
    def project(self, y):
        return y * (y.norm().clamp(1, 2) / y.norm())


@pytest.mark.parametrize("as_domain", [False, True])
@pytest.mark.parametrize(
    "region",
    [sfp.Ball(0.0, 0.5), sfp.L1Ball(), sfp.Simplex(), sfp.Hyperplane([1, 2, 3], 1), Annulus()],
    ids=lambda region: type(region).__name__,
)
def test_the_nearest_point_of_any_set_is_its_projection(region, as_domain):
    target = FAR / 20 if isinstance(region, Annulus) else FAR
    loose = sfp.Constraint(sfp.Box(-99.0))
    problem = sfp.Problem(loose, region) if as_domain else sfp.Problem(sfp.Constraint(region))
    result = sfp.minimize(lambda x: (x - target).square().sum(), problem, np.ones(3))
    assert result.optimal
    assert_close(result.x, region.project(target), 1e-5)


def test_a_sparse_fit_is_the_least_squares_fit_on_its_support():
    matrix, truth = randn(30, 10), tensor([3, 0, 0, -2, 0, 0, 0, 4, 0, 0])
    data = matrix @ truth + 0.01 * randn(30, seed=1)
    problem = sfp.Problem(sfp.Constraint(sfp.Sparsity(3)))
    result = sfp.minimize(lambda x: (matrix @ x - data).square().sum(), problem, np.zeros(10))
    assert result.optimal
    assert_close(result.x[truth != 0], np.linalg.lstsq(matrix[:, truth != 0], data)[0], 1e-6)


def test_total_variation_of_a_step():
    y = tensor([0, 0, 0, 1, 1, 1])
    result = sfp.minimize(sfp.TotalVariation(6), sfp.Problem(sfp.Constraint(sfp.Ball(y, 0.3))), y)
    assert result.optimal
    assert_close(result.objective, 1 - 0.6 / 6**0.5, 1e-7)


def variation(v, side):
    image = cvxpy.reshape(v, (side, side), order="C")
    down = cvxpy.vstack([cvxpy.diff(image, axis=0), np.zeros((1, side))])
    across = cvxpy.hstack([cvxpy.diff(image, axis=1), np.zeros((side, 1))])
    pairs = cvxpy.vstack([cvxpy.vec(down, order="C"), cvxpy.vec(across, order="C")])
    return cvxpy.sum(cvxpy.norm(pairs, 2, axis=0))


A, B, C = randn(12, 9, seed=3), randn(12, seed=4), randn(9, seed=5)
a, b, c = A.numpy(), B.numpy(), C.numpy()
TV = sfp.TotalVariation((3, 3))
KINKED = {
    "1-norm": (lambda x: (A @ x - B).abs().sum(), lambda v: cvxpy.norm1(a @ v - b)),
    "norm(1)": (lambda x: torch.linalg.norm(A @ x - B, 1), lambda v: cvxpy.norm1(a @ v - b)),
    "l1_loss": (
        lambda x: torch.nn.functional.l1_loss(A @ x, B),
        lambda v: cvxpy.norm1(a @ v - b) / 12,
    ),
    "largest entry": (sfp.Linear(A), lambda v: cvxpy.max(a @ v)),
    "smallest entry": (lambda x: -(A @ x).min(0).values, lambda v: -cvxpy.min(a @ v)),
    "max of abs": (lambda x: abs(A @ x - B).max(), lambda v: cvxpy.norm_inf(a @ v - b)),
    "norm(inf)": (lambda x: (A @ x - B).norm(torch.inf), lambda v: cvxpy.norm_inf(a @ v - b)),
    "hinge": (
        lambda x: (1 - A @ x).clamp(min=0).mean() + x @ x / 10,
        lambda v: cvxpy.sum(cvxpy.pos(1 - a @ v)) / 12 + cvxpy.sum_squares(v) / 10,
    ),
    "groups": (
        lambda x: (x - C).square().sum() + 3 * x.reshape(3, 3).norm(dim=0).sum(),
        lambda v: cvxpy.sum_squares(v - c) + 3 * sum(cvxpy.norm(v[k::3]) for k in range(3)),
    ),
    "all together": (
        lambda x: 0.3 * TV(x) + x.abs().sum() / 5 + (A @ x).amax() / 2 + (x - C).square().sum(),
        lambda v: 0.3 * variation(v, 3) + cvxpy.norm1(v) / 5 + cvxpy.max(a @ v) / 2
        + cvxpy.sum_squares(v - c),
    ),
    "smooth powers of kinks": (
        lambda x: (A @ x - B).relu().pow(3).sum() + (x - C).abs().pow(2).sum(),
        lambda v: cvxpy.sum(cvxpy.pos(a @ v - b) ** 3) + cvxpy.sum_squares(v - c),
    ),
}  # fmt: skip


@pytest.mark.parametrize(("objective", "expression"), KINKED.values(), ids=KINKED)
def test_kinks_are_exact(objective, expression):
    v = cvxpy.Variable(9)
    least = solve_cvxpy(expression(v), [cvxpy.norm(v) <= 2, cvxpy.sum(v) == 1])
    parts = [sfp.Constraint(sfp.Ball(0.0, 2.0)), sfp.Constraint(sfp.Point(1.0), torch.sum)]
    result = sfp.minimize(objective, sfp.Problem(parts), np.zeros(9))
    assert result.optimal
    assert_close(result.objective, least, 1e-6)


def test_a_larger_image_is_denoised():
    noisy = (torch.arange(400) % 20 > 8) + 0.2 * randn(400)
    problem = sfp.Problem(sfp.Constraint(sfp.Ball(noisy, 3.8)))
    result = sfp.minimize(sfp.TotalVariation((20, 20)), problem, noisy)
    v = cvxpy.Variable(400)
    assert result.optimal
    least = solve_cvxpy(variation(v, 20), [cvxpy.norm(v - noisy.numpy()) <= 3.8])
    assert_close(result.objective / least, 1, 1e-4)


def test_a_linear_program_agrees_with_highs():
    rows = scipy.sparse.random_array(
        (150, 200), density=0.05, random_state=np.random.default_rng(0)
    )
    cost, limits = -np.random.default_rng(0).random(200), np.ones(150)
    problem = sfp.Problem(sfp.Constraint(sfp.Box(upper=limits), rows), sfp.Box(0.0, 2.0))
    result = sfp.minimize(lambda x: x @ torch.from_numpy(cost), problem, np.zeros(200))
    assert result.optimal
    assert_close(
        result.objective, scipy.optimize.linprog(cost, rows, limits, bounds=(0, 2)).fun, 1e-7
    )


def test_a_concave_program_does_not_end_at_its_top():
    problem = sfp.Problem(sfp.Constraint(sfp.Box(-1.0, 2.0)))
    assert_close(sfp.minimize(lambda x: -x @ x, problem, [0.5, -0.5]).x, [2, -1], 1e-7)


def test_an_objective_with_no_slope_on_the_edge():
    problem = sfp.Problem(sfp.Constraint(sfp.Box(upper=3.0), torch.sum), sfp.NonNegative())
    assert_close(sfp.minimize(lambda x: -x.sqrt().sum(), problem, np.zeros(3)).x, [1, 1, 1], 1e-6)


@pytest.mark.parametrize("function", [None, lambda x: x**3])
def test_an_infeasible_problem_ends_at_its_compromise(function):
    parts = [
        sfp.Constraint(sfp.Point(0.0), function),
        sfp.Constraint(sfp.Point(4.0), function, 1 / 3),
    ]
    result = sfp.minimize(torch.sum, sfp.Problem(parts), [5.0])
    assert (result.status, result.infeasible, result.optimal) == ("stationary", True, False)
    assert "infeasible" in result.message
    assert_close(result.x, [1], 1e-6)


@pytest.mark.parametrize("solver", [None, sfp.LBFGS()])
@pytest.mark.parametrize(
    "objective", [lambda x: -x[0], lambda x: x[2] ** 2 - x[0] ** 3, lambda x: -x[0].exp()]
)
def test_an_unbounded_problem_says_so(objective, solver):
    problem = sfp.Problem(sfp.Constraint(sfp.Box(1.0, 2.0), tensor([[1, -1, 0], [0, 0, 1]])))
    result = sfp.minimize(objective, problem, np.ones(3), solver)
    assert (result.status, result.unbounded, result.optimal) == ("feasible", True, False)
    assert "unbounded" in result.message


def test_a_distant_optimum_is_not_called_unbounded():
    problem = sfp.Problem(sfp.Constraint(sfp.NonNegative()))
    result = sfp.minimize(lambda x: (1e-14 * x).cosh().sum() - 1e-14 * x.sum(), problem, [1.0])
    assert not result.unbounded
    assert_close(1e-14 * result.x, [np.arcsinh(1)], 1e-5)


@pytest.mark.parametrize("count", [3, 12])
@pytest.mark.parametrize("objective", [distance, lambda x: (x - FAR).abs().sum() + x @ x])
def test_a_batch_has_each_items_optimum(objective, count):
    floors = torch.linspace(-3, 1.2, count, dtype=torch.float64).unsqueeze(-1)

    def run(floor, start):
        parts = [
            sfp.Constraint(sfp.Box(lower=floor)),
            sfp.Constraint(sfp.Box(upper=3.0), [[1, 1, 1]]),
        ]
        return sfp.minimize(objective, sfp.Problem(parts), start)

    batch = run(floors, randn(count, 3))
    assert batch.status == ["feasible"] * (count - 1) + ["stationary"]
    assert batch.optimal.tolist() == (~batch.infeasible).tolist()
    for k in (0, count - 2, count - 1):
        single = run(floors[k], np.zeros(3))
        assert_close(batch.x[k], single.x, 1e-6)
        if single.optimal:
            assert_close(batch.multipliers[0][k], single.multipliers[0], 1e-5)


def test_float32():
    result = sfp.minimize(torch.sum, DISC, torch.zeros(4))
    assert (result.optimal, result.x.dtype) == (True, torch.float32)
    assert_close(result.x, [-0.5] * 4, 1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"max_iter": 2}, "max_iter"),
        ({"time_limit": 0}, "time_limit"),
        ({"callbacks": lambda run: run.iteration == 2}, "interrupted"),
    ],
)
def test_a_run_that_is_cut_short_keeps_its_best_feasible_point(options, cause):
    result = sfp.minimize(torch.sum, DISC, [0.3, 0.1], **options)
    assert (result.status, result.optimal) == ("feasible", False)
    assert f"cut short ({cause})" in result.message
    assert (
        result.objective
        == result.history["objective"][-1]
        < (0.41 if cause == "time_limit" else -1)
    )


@pytest.mark.parametrize("solver", [None, sfp.LBFGS()])
def test_a_resumed_run_makes_the_same_iterates(solver, tmp_path):
    def run(objective=lambda x: (x - FAR).abs().sum(), **options):
        return sfp.minimize(objective, DISC, [3.0, 1, 2], solver, **options)

    run(checkpoint=tmp_path / "run.pt", max_iter=3)
    resumed, unbroken = run(checkpoint=tmp_path / "run.pt"), run()
    assert resumed.optimal
    assert torch.equal(resumed.x, unbroken.x)
    assert resumed.iterations == unbroken.iterations > 3
    with pytest.raises(ValueError, match="another problem"):
        run(distance, checkpoint=tmp_path / "run.pt")


def test_tensorboard_shows_the_objective_and_the_optimality(tmp_path):
    result = sfp.minimize(torch.sum, DISC, [3.0, 1], log_dir=tmp_path)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert_close(events.Scalars("objective")[-1].value, result.objective, 1e-6)
    assert events.Scalars("optimality")[-1].value < 1e-5


@pytest.mark.parametrize("kink", [0.0, 1.0])
def test_the_optimum_has_gradients(kink):
    def optimum(target, radius, row):
        parts = [
            sfp.Constraint(sfp.Ball(0.0, radius)),
            sfp.Constraint(sfp.Point(0.2), lambda x: row @ x),
        ]
        problem = sfp.Problem(parts, sfp.Box(upper=0.6))

        def objective(x):
            return (x - target).square().sum() + kink * x.abs().sum()

        return sfp.minimize(objective, problem, np.zeros(5), differentiable=True, tol=1e-12).x

    inputs = tensor([3, -2, 0.2, -1, 1]), tensor(1.0), tensor([1, 0.5, 0.2, 0.3, -0.4])
    assert torch.autograd.gradcheck(
        optimum, [t.requires_grad_() for t in inputs], eps=1e-4, atol=1e-4, fast_mode=True
    )


def test_which_calls_get_the_level_set_scheme():
    def is_by_levels(*arguments, **options):
        return "level" in sfp.minimize(torch.sum, DISC, [0.0], *arguments, **options).message

    assert not is_by_levels()
    assert not is_by_levels(sfp.Accelerated(sfp.LBFGS()), weight=2)
    for options in ({"method": "level-set"}, {"decrement": 1e-3}, {"adaptive": True}):
        assert is_by_levels(**options)
    assert is_by_levels(sfp.CQ())
    with pytest.raises(ValueError, match="CQ cannot lower"):
        is_by_levels(sfp.CQ(), method="multipliers")


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (lambda x: x.repeat(2), "one number"),
        (lambda x: (x - 9).log().sum(), "NaN or infinite"),
        (lambda x: torch.tensor((x @ x).item()), "autograd does not see"),
        (lambda x: x.sum() + (x @ x).detach(), "autograd does not see"),
    ],
)
def test_a_bad_objective_is_named(objective, message):
    with pytest.raises(ValueError, match=message):
        sfp.minimize(objective, DISC, [0.5, 0.5])
