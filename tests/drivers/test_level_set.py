import cvxpy
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsfp as sfp
from tests.helpers import assert_close, randn, slab_problem, slabs, solve_cvxpy, tensor
from torchsfp.drivers import series

MATRIX, LOWER, UPPER = slabs(6, 3, width=1.0)
PROBLEM = slab_problem(MATRIX, LOWER, UPPER, sfp.NonNegative())
FAR = 2 * randn(3, seed=9)
OBJECTIVES = {
    "linear": (lambda x: FAR @ x, lambda v: FAR.numpy() @ v),
    "quadratic": (lambda x: ((x - FAR) ** 2).sum(), lambda v: cvxpy.sum_squares(v - FAR.numpy())),
    "nonsmooth": (lambda x: (x - FAR).abs().sum(), lambda v: cvxpy.norm1(v - FAR.numpy())),
    "largest": (
        sfp.Linear(randn(4, 3, seed=7)),
        lambda v: cvxpy.max(randn(4, 3, seed=7).numpy() @ v),
    ),
}
# With a relative decrement each. One row at a time is too slow for the thin sets of a finer one.
SOLVERS = {
    "mm": (sfp.MM(), 0.01),
    "strings": (sfp.StringAveraging(relaxation=1.9), 0.01),
    "subgradient": (sfp.SubgradientProjection("cyclic", 1.9, sfp.SurrogateConstraint()), 0.05),
}
# On this problem each level takes one exact step, so the scheme can be followed by hand.
FROM_ONE = sfp.Problem(sfp.Constraint(sfp.Box(1.0, 10.0), name="range"))


def optimum(expression):
    v = cvxpy.Variable(3, nonneg=True)
    image = MATRIX.numpy() @ v
    return solve_cvxpy(expression(v), [image >= LOWER.numpy(), image <= UPPER.numpy()])


def descend(start=(8.0,), objective=torch.sum, solver=None, **options):
    solver = solver or sfp.SubgradientProjection("cyclic")
    options = {"decrement": 2, "adaptive": False, "max_iter": 5, **options}
    return sfp.minimize(objective, FROM_ONE, list(start), solver, **options)


@pytest.mark.parametrize(("objective", "expression"), OBJECTIVES.values(), ids=OBJECTIVES)
def test_within_the_decrement_of_cvxpy(objective, expression):
    result = sfp.minimize(objective, PROBLEM, np.zeros(3), decrement=1e-3)
    assert result.status == "feasible"
    assert -1e-6 <= result.objective - optimum(expression) <= 1e-3
    assert result.objective == objective(result.x).max().item()
    assert ((MATRIX @ result.x - (LOWER + UPPER) / 2).abs() <= 1 + 1e-8).all()
    assert (result.x >= 0).all()


@pytest.mark.parametrize(("solver", "share"), SOLVERS.values(), ids=SOLVERS)
def test_the_papers_scheme_agrees_with_cvxpy_over_other_solvers(solver, share):
    objective, expression = OBJECTIVES["quadratic"]
    settings = {"decrement": share, "relative": True, "adaptive": False, "max_iter": 400}
    result = sfp.minimize(objective, PROBLEM, np.zeros(3), solver, **settings)
    assert (1 - share) * result.objective <= optimum(expression) <= result.objective + 1e-6


def test_absolute_levels_and_their_history():
    result = descend([12.0])
    assert (result.x.tolist(), result.objective, result.iterations) == ([2], 2, 10)
    assert (result.status, result.violation) == ("feasible", 0)
    assert "the next level was not reached" in result.message
    history = result.history
    assert history["objective"][0].isnan()
    assert history["objective"][1:].tolist() == [10, 8, 6, 4, 2, 2, 2, 2, 2, 2]
    assert {len(column) for column in history.values()} == {11}
    assert (history["time"].diff() >= 0).all()


def test_relative_levels():
    result = descend(decrement=0.5, relative=True)
    assert result.history["objective"].unique_consecutive().tolist() == [8, 4, 2, 1]
    negative = descend([1.0], lambda x: -x.sum(), decrement=0.5, relative=True, max_levels=2)
    assert negative.objective == -2.25
    assert "max_levels" in negative.message


def test_adaptive_gaps_take_fewer_levels():
    result = descend(decrement=1e-4, adaptive=True, max_levels=60)
    assert 1 - 1e-8 <= result.objective <= 1 + 1e-4
    assert "the next level was not reached" in result.message


@pytest.mark.parametrize(
    ("objective", "options"),
    [
        (lambda x: x.sum() - 8, {"relative": True, "decrement": 0.01}),
        (torch.sum, {"decrement": 1e-12}),
        (lambda x: x.sum() + 1e12, {"decrement": 1e-6}),
    ],
    ids=["share of zero", "within tol", "within rounding"],
)
def test_a_vanishing_gap_does_not_end_the_search(objective, options):
    assert descend(objective=objective, adaptive=True, **options).x.item() < 1.1


def test_history_keeps_what_only_some_levels_log():
    solver = sfp.SubgradientProjection(perturbation=sfp.HeavyBall())
    history = descend(solver=solver).history  # the first solve takes no step
    assert {"perturbed", "violation/range", "violation/objective level"} <= history.keys()
    assert descend(history=False).history == {}


def test_strings_for_the_problem_alone_serve():
    assert descend(solver=sfp.StringAveraging([["range"]])).objective == 2


def test_infeasible_problem_keeps_its_status():
    problem = sfp.Problem([sfp.Constraint(sfp.Point(0.0)), sfp.Constraint(sfp.Point(2.0))])
    result = sfp.minimize(torch.sum, problem, [5.0])
    assert result.status == "stationary"
    assert_close(result.x, [1], 1e-6)
    assert result.history["objective"].isnan().all()


@pytest.mark.parametrize("adaptive", [False, True])
def test_batch_equals_a_loop(adaptive):
    floors, starts = tensor([[1], [4], [11], [-3]]), tensor([[8, 3], [5, 12], [0, 0], [9, 9.5]])

    def run(floor, start):
        constraints = [sfp.Constraint(sfp.Box(lower=floor)), sfp.Constraint(sfp.Box(upper=10.0))]
        settings = {"decrement": 0.3, "relative": True, "adaptive": adaptive, "max_levels": 8}
        solver = sfp.StringAveraging(relaxation=1.5)
        return sfp.minimize(
            lambda x: x @ x, sfp.Problem(constraints), start, solver, max_iter=15, **settings
        )

    batch, looped = run(floors, starts), list(map(run, floors, starts))
    assert batch.status == [result.status for result in looped]
    assert batch.status.count("feasible") == 3
    assert_close(batch.x, torch.stack([result.x for result in looped]))
    for name in ("objective", "violation", "iterations"):
        assert_close(getattr(batch, name), [getattr(result, name) for result in looped])


def test_stopping_early_keeps_the_last_feasible_point():
    stopped = descend(callbacks=lambda run: run.x.item() < 5)
    assert (stopped.status, stopped.objective) == ("feasible", 4)
    assert "cut short (interrupted)" in stopped.message
    late = descend(time_limit=0)
    assert (late.status, late.objective) == ("feasible", 8)
    assert "cut short (time_limit)" in late.message


def test_ctrl_c_between_levels_keeps_the_last_feasible_point(monkeypatch):
    def interrupted_at_four(problem, x, *arguments, **options):
        if x[0] == 4:
            raise KeyboardInterrupt
        return sfp.solve(problem, x, *arguments, **options)

    monkeypatch.setattr(series, "solve", interrupted_at_four)
    result = descend()
    assert result.objective == 4
    assert "interrupted" in result.message


def test_all_levels_share_one_log(tmp_path):
    descend(log_dir=tmp_path)
    assert len(list(tmp_path.glob("events*"))) <= 2  # the settings may have a file of their own
    events = EventAccumulator(str(tmp_path)).Reload()
    assert [event.value for event in events.Scalars("objective by level")] == [6, 4, 2, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": 3}, "must be a function"),
        ({"objective": lambda x: x.repeat(2)}, "one number"),
        ({"objective": lambda x: (-x).log().sum()}, "NaN or infinite"),
        ({"decrement": 0}, "decrement must lie"),
        ({"decrement": 1, "relative": True}, "decrement must lie"),
        ({"weight": -1}, "weight must lie"),
        ({"differentiable": True}, "does not take differentiable"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        descend(**options)
