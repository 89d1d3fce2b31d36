import copy
import io
import pickle
import sys

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import torchsfp as sfp
from tests.helpers import assert_close, mixed_problem, randn, tensor
from torchsfp.callbacks import progress

SLOW = sfp.CQ(0.1)


def test_the_proximity_function_and_its_gradient():
    matrix, x = tensor([[1, 1], [0, 2]]), tensor([3, 4]).requires_grad_()
    problem = sfp.Problem(
        [
            sfp.Constraint(sfp.Ball([0, 0], 1.0), weight=3.0),
            sfp.Constraint(sfp.Box(upper=6), matrix),
        ]
    )
    problem(x).backward()
    assert_close(problem(x), 3 * 4**2 / 2 + (1 + 4) / 2)
    assert_close(x.grad, 3 * 4 * x / 5 + matrix.T @ tensor([1, 2]))
    start = sfp.solve(problem, x, max_iter=0)
    assert (start.proximity, start.violation) == pytest.approx((26.5, 4))
    for twin in (copy.deepcopy(problem), pickle.loads(pickle.dumps(problem)), problem.float()):
        assert_close(twin(x), 26.5)


def test_history_has_a_row_for_the_start_and_each_iteration():
    result = sfp.solve(mixed_problem(), randn(6), sfp.MM(), max_iter=4)
    names = {"proximity", "violation", "violation/dense", "violation/sparse", "step_size", "time"}
    assert set(result.history) == names
    assert all(v.shape == (5,) and not v.requires_grad for v in result.history.values())
    assert result.history["proximity"][-1] == result.proximity
    assert sfp.solve(mixed_problem(), randn(6), history=False).history == {}


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 1e-4), (torch.float64, 1e-8)])
def test_the_default_tolerance_suits_the_dtype(dtype, tol):
    problem = sfp.Problem(sfp.Constraint(sfp.Point(0.0)))
    result = sfp.solve(problem, torch.ones(1, dtype=dtype), sfp.CQ(0.5))
    assert (result.status, result.x.dtype) == ("feasible", dtype)
    assert tol / 2 < result.violation <= tol


def test_limits_and_callbacks_end_a_solve():
    def ending(**options):
        result = sfp.solve(mixed_problem(), randn(6), SLOW, **options)
        return result.status, result.iterations

    assert ending(max_iter=7) == ("max_iter", 7)
    assert ending(time_limit=0) == ("time_limit", 0)
    assert ending(callbacks=[lambda run: run.iteration == 3]) == ("interrupted", 3)


def test_ctrl_c_returns_the_best_iterate_rather_than_the_last():
    class Overshooting(sfp.Solver):
        def step(self, state):
            if state.point.x < -2:
                raise KeyboardInterrupt
            return sfp.State(state.point.at(state.point.x - 2))

    result = sfp.solve(sfp.Problem(sfp.Constraint(sfp.Point(0.0))), [4.5], Overshooting())
    assert (result.status, result.x.item(), result.violation) == ("interrupted", 0.5, 0.5)


def test_a_callback_is_finished_even_if_the_solve_raises():
    calls = []

    class Failing(sfp.Callback):
        def start(self, run):
            calls.append("start")

        def __call__(self, run):
            raise ZeroDivisionError

        def finish(self, run, result):
            calls.append(result)

    with pytest.raises(ZeroDivisionError):
        sfp.solve(mixed_problem(), randn(6), callbacks=[Failing()])
    assert calls == ["start", None]


@pytest.mark.parametrize("is_terminal", [True, False])
def test_the_progress_bar_shows_on_a_terminal_only(is_terminal, monkeypatch):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda self: is_terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    sfp.solve(mixed_problem(), randn(6), SLOW, max_iter=5)
    assert ("/5 iterations" in stream.getvalue()) is is_terminal


def test_tensorboard_gets_the_history_and_the_settings(tmp_path):
    result = sfp.solve(mixed_problem(), randn(6), sfp.MM(), max_iter=4, log_dir=tmp_path)
    events = EventAccumulator(str(tmp_path)).Reload()
    for name, values in result.history.items():
        logged = events.Scalars(name)
        assert logged[-1].step == 4
        assert [e.value for e in logged] == pytest.approx(values[-len(logged) :].tolist(), 1e-6)
    content = events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    settings = metadata.parse_session_start_info_plugin_data(content).hparams
    assert settings["solver"].string_value == "MM(linear_solver='auto')"
    assert settings["status"].string_value == "max_iter"


@pytest.mark.parametrize("option", ["log_dir", "checkpoint"])
def test_a_failed_write_does_not_cost_the_solution(option, tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(RuntimeWarning, match="could not write"):
        result = sfp.solve(mixed_problem(), randn(6), **{option: tmp_path / "file" / "below"})
    assert result.status == "feasible"


@pytest.mark.parametrize(
    ("constraint", "x0", "options", "cause"),
    [
        ({"map": np.ones((2, 3))}, [1.0], {}, "'fit': the matrix has 3 columns"),
        ({"map": np.ones((3, 1))}, [1.0], {}, "'fit': .* the vector has 3 entries"),
        ({"map": lambda x: x.detach()}, [1.0, 1.0], {}, "'fit': autograd does not see"),
        ({"map": lambda x: x.log()}, [-1.0, 1.0], {}, "'fit': the map gives NaN"),
        ({"map": lambda x: x.expand(3, 3)}, [1.0], {}, "'fit': .* does not broadcast"),
        ({"weight": 0}, [1.0, 1.0], {}, "'fit': weight"),
        ({}, [np.nan, 1.0], {}, "x0 .*NaN"),
        ({}, 1.0, {}, "x0 must be a vector"),
        ({}, [1.0, 1.0], {"tol": -1}, "tol"),
        ({}, [1.0, 1.0], {"max_iter": 1.5}, "max_iter"),
        ({}, [1.0, 1.0], {"solver": sfp.MM}, r"instance such as MM\(\)"),
    ],
)
def test_bad_input_names_the_constraint_and_the_cause(constraint, x0, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        problem = sfp.Problem(sfp.Constraint(sfp.Point([0.0, 0.0]), name="fit", **constraint))
        sfp.solve(problem, x0, **options)
