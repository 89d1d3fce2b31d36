import functools
import json
import math
import pickle

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsfp as sfp
from tests.helpers import assert_close, randn, tensor
from tests.suites import FOLDER, needs_suites, nonlinear_models, nonlinear_programs, suite_files

METHOD = sfp.InteriorPoint()
# Problem 71 of Hock and Schittkowski, and its published solution.
HS71 = sfp.Problem(
    [sfp.Constraint(sfp.Box(25.0), torch.prod), sfp.Constraint(sfp.Point(40.0), lambda x: x @ x)],
    sfp.Box(1.0, 5.0),
)
START, SOLUTION = [1.0, 5, 5, 1], [1, 4.7429994, 3.8211503, 1.3794082]


def cost(x):
    return x[0] * x[3] * x[:3].sum() + x[2]


def test_a_published_solution_and_its_multipliers():
    result = sfp.minimize(cost, HS71, START)
    assert (result.optimal, result.method) == (True, "InteriorPoint")
    assert_close(result.x, SOLUTION, 1e-6)
    assert result.x[0] == 1 and result.iterations < 15
    assert_close(torch.stack(result.multipliers), [-0.5522937, 0.1614686], 1e-6)


@pytest.mark.parametrize("as_domain", [False, True])
@pytest.mark.parametrize(
    "region",
    [
        sfp.Ball(0.2, 0.5),
        sfp.Ball(0.2, 0.0),
        sfp.Simplex(2.0),
        sfp.Halfspace([1, 2, 3], -9),
        sfp.Hyperplane([1, 2, 3], 1),
        sfp.AffineSubspace([[1, 2, 3], [2, 4, 6], [0, 1, 0]], [1, 2, 0]),
        sfp.Box([0, -np.inf, 1], [0, 0.1, np.inf]),
        sfp.Quotas([sfp.Box(upper=0.0), sfp.Point(1.0)], [2, 1]),
    ],
    ids=lambda region: type(region).__name__,
)
def test_the_nearest_point_is_the_projection_and_the_multiplier_its_normal(region, as_domain):
    far = tensor([3.0, 1, -1])
    problem = sfp.Problem([], region) if as_domain else sfp.Problem(sfp.Constraint(region))
    result = sfp.minimize(
        lambda x: (x - far).square().sum() / 2, problem, np.ones(3), method=METHOD
    )
    assert result.optimal
    assert_close(result.x, region.project(far), 1e-6)
    assert_close(
        torch.cat([far[:0], *result.multipliers]), [] if as_domain else far - result.x, 1e-5
    )


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_a_convex_program_agrees_with_slsqp(seed):
    rows, slopes, centre = (
        randn(5, 4, seed=seed),
        randn(2, 4, seed=seed + 1),
        randn(4, seed=seed + 2),
    )

    def objective(x):
        return (rows @ x).logsumexp(0) + (x - 3 * centre).square().sum()

    def limited(x):
        return (slopes @ x).exp() + x @ x

    problem = sfp.Problem(sfp.Constraint(sfp.Box(upper=3.0), limited), sfp.Box(-1.0, 0.7))
    result = sfp.minimize(objective, problem, 5 * centre, method=METHOD)
    room = {"type": "ineq", "fun": lambda x: 3 - limited(tensor(x)).numpy()}
    peer = scipy.optimize.minimize(
        lambda x: float(objective(tensor(x))), np.zeros(4), method="SLSQP",
        bounds=[(-1, 0.7)] * 4, constraints=room, tol=1e-12,
    )  # fmt: skip
    assert result.optimal
    assert_close(result.x, peer.x, 1e-4)


def test_restoration_solves_the_example_on_which_line_searches_fail():
    """Wächter and Biegler (2000): from this start, every Newton step is blocked."""
    rows = sfp.Constraint(
        sfp.Point([1.0, 0.5]), lambda x: torch.stack([x[0] ** 2 - x[1], x[0] - x[2]])
    )
    problem = sfp.Problem(rows, sfp.Box([-np.inf, 0, 0]))
    result = sfp.minimize(lambda x: x[0], problem, [-2.0, 3, 1], method=METHOD)
    assert (result.optimal, result.method) == (True, "InteriorPoint")
    assert_close(result.x, [1, 0, 0.5], 1e-6)


def test_second_order_corrections_keep_full_steps_on_a_circle():
    """Powell's example of the Maratos effect."""
    circle = sfp.Problem(sfp.Constraint(sfp.Point(1.0), lambda x: x @ x))
    start = [math.cos(0.5), math.sin(0.5)]
    steps = [
        sfp.minimize(lambda x: 2 * (x @ x - 1) - x[0], circle, start, method=method).history[
            "step_size"
        ]
        for method in (METHOD, sfp.InteriorPoint(corrections=0))
    ]
    assert (steps[0][1:] == 1).all() and steps[1][1] < 1


def test_a_start_whose_curves_pass_through_zero():
    """In a hanging chain, the horizontal force is the same in each link."""
    links, end = 100, tensor([[1.0, -0.01, 0.06]])

    def steps(x):
        return torch.cat([0 * end, x, end]).diff(dim=0)

    along = torch.linspace(0, 1, links - 1, dtype=torch.float64)
    lengths = sfp.Constraint(sfp.Point((2 / links) ** 2), lambda x: steps(x).square().sum(1))
    result = sfp.minimize(
        lambda x: x[:, 1].sum(),
        sfp.Problem(lengths, shape=(links - 1, 3)),
        torch.stack([0.01 + 0.98 * along, -0.3 * (math.pi * along).sin(), 0 * along], 1),
    )
    assert (result.optimal, result.method) == (True, "InteriorPoint")
    slopes = steps(result.x)[:, 1] / steps(result.x)[:, 0]
    assert slopes.diff().min() > 0
    assert_close(slopes.diff(n=2), np.zeros(links - 2), 1e-5)


def test_the_swing_up():
    result = nonlinear_programs.minimized(nonlinear_models.swing_up(200))
    assert (result.optimal, result.method) == (True, "InteriorPoint")
    assert result.objective == pytest.approx(1.557, abs=1e-3)


@pytest.mark.parametrize("size", [6, 300])
def test_equations_under_a_convex_objective_need_no_shift(size):
    """So a Newton step is exact. A warm start keeps the program from Mehrotra's steps."""
    centre = randn(size)
    problem = sfp.Problem(sfp.Constraint(sfp.Point(1.0), lambda x: x[1::2] - x[::2]))
    result = sfp.minimize(
        lambda x: (x - centre).square().sum(), problem, 0 * centre,
        method=METHOD, multipliers=[0 * centre[::2]], max_iter=1,
    )  # fmt: skip
    middle = centre.reshape(-1, 2).mean(1, keepdim=True)
    assert_close(result.x, (middle + tensor([-0.5, 0.5])).flatten(), 1e-10)


@needs_suites
@pytest.mark.parametrize("name", ["case14_ieee", "case89_pegase__api", "case240_pserc"])
def test_a_grid_has_its_published_cost(name):
    model = nonlinear_models.power_flow(FOLDER / "pglib" / f"{name}.m.gz")
    result = nonlinear_programs.minimized(model)
    assert (result.optimal, result.method) == (True, "InteriorPoint")
    least = json.loads((FOLDER / "pglib/optima.json").read_text())[name]
    assert result.objective == pytest.approx(least, 1e-4)


@needs_suites
def test_solve_finds_a_power_flow_along_the_central_path():
    model = nonlinear_models.power_flow(FOLDER / "pglib/case39_epri__api.m.gz")
    rows = sfp.Constraint(sfp.Box(*model.limits), model.functions(nonlinear_programs.TORCH)[1])
    result = sfp.solve(sfp.Problem(rows, sfp.Box(*model.bounds)), model.start, max_iter=150)
    assert result.status == "feasible" and "InteriorPoint" in result.method


@pytest.mark.parametrize("call", ["solve", "minimize"])
def test_a_nonlinear_empty_region_ends_at_its_compromise_along_the_central_path(call):
    """No torque of 0.05 swings the pendulum up in time."""
    model = nonlinear_models.swing_up(60)
    objective, rows = model.functions(nonlinear_programs.TORCH)
    lower, upper = (np.append(b[:122], np.sign(b[122:]) * 0.05) for b in model.bounds)
    problem = sfp.Problem(sfp.Constraint(sfp.Box(-1e-3, 1e-3), rows, 3.0), sfp.Box(lower, upper))
    if call == "solve":
        result = sfp.solve(problem, model.start, max_iter=150)
    else:
        result = sfp.minimize(objective, problem, model.start, max_iter=150)
        assert result.infeasible and not result.optimal
    assert result.status == "stationary"

    def proximity(x):
        x = tensor(x).requires_grad_()
        value = 1.5 * (rows(x).abs() - 1e-3).relu().square().sum()
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    options = {"bounds": np.c_[lower, upper], "options": {"ftol": 0, "gtol": 0, "maxiter": 200}}
    polished = scipy.optimize.minimize(proximity, result.x.numpy(), jac=True, **options)
    assert result.proximity == pytest.approx(polished.fun, 1e-7)


@needs_suites
@pytest.mark.parametrize("call", ["solve", "minimize"])
def test_a_grid_that_cannot_meet_its_load_has_a_compromise(call):
    model = nonlinear_models.power_flow(FOLDER / "pglib/case60_c__api.m.gz")
    objective, rows = model.functions(nonlinear_programs.TORCH)
    more = 0.5 * (np.arange(len(model.limits[0])) < 60)
    loaded = sfp.Constraint(sfp.Box(*(limit + more for limit in model.limits)), rows)
    arguments = sfp.Problem(loaded, sfp.Box(*model.bounds)), model.start
    call = sfp.solve if call == "solve" else functools.partial(sfp.minimize, objective)
    result = call(*arguments, max_iter=90)
    assert result.status == "stationary" and "InteriorPoint" in result.method


@needs_suites
def test_active_inequalities_do_not_ruin_the_last_factors():
    model = nonlinear_models.power_flow(FOLDER / "pglib/case89_pegase.m.gz")
    for seed in range(3):
        start = model.start + 0.005 * randn(len(model.start), seed=seed).numpy()
        result = nonlinear_programs.minimized(model._replace(start=start), max_iter=60)
        assert (result.optimal, result.method) == (True, "InteriorPoint")


@needs_suites
@pytest.mark.parametrize("name", ["box1", "klein1", "qual", "refinery"])
def test_an_empty_region_ends_at_its_compromise(name):
    program = suite_files.read_linear_program(FOLDER / "netlib_infeasible" / f"{name}.mps.gz")
    rows = sfp.Constraint(sfp.Box(*program.limits), program.matrix)
    result = sfp.solve(sfp.Problem(rows, sfp.Box(*program.bounds)), 0 * program.linear)
    assert result.status == "stationary"


def test_entries_that_a_branch_hides_at_the_start_are_found():
    """With those entries missing, Newton's steps would converge only slowly."""

    def objective(x):
        return (x - 2).square().sum() + 50 * (x[:100] + x[100:] - 3).relu().pow(3).sum()

    result = sfp.minimize(objective, sfp.Problem([]), np.zeros(200), method=METHOD)
    root = scipy.optimize.brentq(lambda v: 2 * (v - 2) + 150 * (2 * v - 3) ** 2, 1.5, 2)
    assert result.optimal and result.iterations < 12
    assert_close(result.x, np.full(200, root), 1e-8)


def test_an_objective_that_only_looks_quadratic():
    def objective(x):
        return (x - 50).square().sum() + (x - 20).relu().pow(4).sum()

    result = sfp.minimize(objective, sfp.Problem([]), [0.0], method=METHOD)
    root = scipy.optimize.brentq(lambda v: 2 * (v - 50) + 4 * (v - 20) ** 3, 20, 50)
    assert result.optimal
    assert_close(result.x, [root], 1e-7)


def test_no_function_is_called_outside_the_bounds():
    def objective(x):
        assert ((x >= 1) & (x <= 5)).all()
        return cost(x)

    assert sfp.minimize(objective, HS71, START, method=METHOD).optimal


def test_an_iteration_with_a_full_step_calls_each_function_once():
    calls, counts = [], []
    sfp.minimize(
        lambda x: calls.append(1) or cost(x),
        HS71,
        START,
        callbacks=lambda _: counts.append(len(calls)),
    )
    assert np.median(np.diff(counts)) == 1


def test_every_form_of_unknown():
    layer = torch.nn.Linear(1, 1).double()
    # The fit is not convex: from some random starts a step ends where `exp` has vanished.
    layer.load_state_dict({"weight": tensor([[0.5]]), "bias": tensor([0.3])})
    start = {"z": torch.ones(2, dtype=torch.complex128), "net": layer, "p": torch.ones(3).double()}

    def objective(x):
        fit = (
            (x["net"](tensor([[0.0], [1.0]])).flatten().exp() - tensor([1, math.e])).square().sum()
        )
        return fit + x["z"].real.sum() + (x["p"] * x["p"].log()).sum()

    problem = sfp.Problem(
        sfp.Constraint(sfp.Ball(0.0, 2**0.5), lambda x: x["z"]), {"p": sfp.Simplex()}
    )
    result = sfp.minimize(objective, problem, start, method=METHOD)
    assert result.optimal
    assert_close(result.objective, -2 - math.log(3), 1e-7)
    assert_close(result.x["net"]["weight"], [[1]], 1e-6)
    again = sfp.minimize(objective, problem, result)
    assert again.optimal and again.iterations < result.iterations
    assert pickle.loads(pickle.dumps(result)).objective == result.objective


def test_a_batch_gives_what_a_loop_gives():
    starts = tensor([START, [2, 4, 4, 2], [5, 1, 1, 5]])
    batch = sfp.minimize(cost, HS71, starts, method=METHOD)
    for k, start in enumerate(starts):
        single = sfp.minimize(cost, HS71, start, method=METHOD)
        assert_close(batch.x[k], single.x, 1e-12)
        assert batch.iterations[k] == single.iterations


def test_the_log_has_the_barrier_and_the_step(tmp_path):
    result = sfp.minimize(cost, HS71, START, log_dir=tmp_path)
    events = EventAccumulator(str(tmp_path)).Reload()
    last = {tag: events.Scalars(tag)[-1].value for tag in events.Tags()["scalars"]}
    assert last["objective"] == pytest.approx(result.objective) and last["step_size"] == 1
    assert max(last["violation"], last["optimality"], last["kkt_residual"], last["barrier"]) < 1e-7
    assert result.history["barrier"][1] == METHOD.barrier


@pytest.mark.parametrize("stop", [0, 1, 4])
def test_a_resumed_run_makes_the_same_iterates(stop, tmp_path):
    sfp.minimize(cost, HS71, START, max_iter=stop, checkpoint=tmp_path / "run.pt")
    resumed = sfp.minimize(cost, HS71, START, checkpoint=tmp_path / "run.pt")
    unbroken = sfp.minimize(cost, HS71, START)
    assert torch.equal(resumed.x, unbroken.x)
    assert (resumed.iterations, resumed.method) == (unbroken.iterations, unbroken.method)


def test_the_optimum_has_gradients():
    def optimum(least, weights):
        parts = [sfp.Constraint(sfp.Box(least), torch.prod), HS71.constraints[1]]
        problem = sfp.Problem(parts, HS71.domain)
        return sfp.minimize(
            lambda x: cost(weights * x), problem, START, method=METHOD, differentiable=True
        ).x

    inputs = [tensor(v).requires_grad_() for v in (25.0, [1, 1, 1, 1])]
    assert torch.autograd.gradcheck(optimum, inputs, eps=1e-4, atol=1e-5, fast_mode=True)


def greatest(budget, start, **options):
    problem = sfp.Problem(sfp.Constraint(sfp.Box(upper=budget), lambda x: x.exp().sum()))
    return sfp.minimize(lambda x: -tensor([1, 2, 3]) @ x, problem, start, **options)


@pytest.mark.parametrize("method", [None, sfp.AugmentedLagrangian()])
def test_a_result_is_a_warm_start(method):
    cold = greatest(6.001, np.zeros(3), method=method)
    warm = greatest(6.001, greatest(6.0, np.zeros(3)), method=method)
    assert warm.optimal and warm.iterations < cold.iterations / (1 if method else 2)
    assert_close(warm.x, np.log(np.array([1, 2, 3]) * 6.001 / 6), 1e-7)


def test_a_warm_start_survives_a_new_active_set():
    earlier = sfp.minimize(cost, HS71, START)
    looser = sfp.Problem(
        [sfp.Constraint(sfp.Box(-25.0), torch.prod), HS71.constraints[1]], HS71.domain
    )
    assert_close(
        sfp.minimize(cost, looser, earlier).objective,
        sfp.minimize(cost, looser, START).objective,
        1e-7,
    )


@pytest.mark.parametrize(
    ("multipliers", "message"),
    [([1.0, 2.0], "2 multipliers for 1"), ([[1.0, 2.0]], "do not suit"), ([math.nan], "NaN")],
)
def test_multipliers_that_do_not_fit_are_refused(multipliers, message):
    with pytest.raises(ValueError, match=message):
        greatest(6.0, np.zeros(3), multipliers=multipliers)


def test_it_reports_an_empty_region_and_an_unbounded_objective():
    apart = sfp.Problem([sfp.Constraint(sfp.Ball(centre, 1.0)) for centre in (0.0, 5.0)])
    result = sfp.minimize(lambda x: x.cos().sum(), apart, np.zeros(2), method=METHOD)
    assert result.infeasible
    assert_close(result.x, [2.5, 2.5], 1e-6)
    strip = sfp.Problem(sfp.Constraint(sfp.Box(0.0, 1.0), [[1.0, 1]]))
    assert sfp.minimize(lambda x: x[0], strip, np.zeros(2), method=METHOD).unbounded
