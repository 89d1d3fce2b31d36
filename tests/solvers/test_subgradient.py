import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsfp as sfp
from tests.helpers import assert_close, randn, slab_problem, slabs, tensor

# Bonacker et al., (4.2), with sine and cosine exchanged.
REACH = 100 * np.tan(np.radians(5)) / np.array([np.cos(np.radians(30)), np.sin(np.radians(30))])
PYRAMID = np.array([[-1, -1, -1], [1, -1, -1], [1, 1, -1], [-1, 1, -1]]) / [*REACH, 100]
BY_ROW = sfp.Problem([sfp.Constraint(sfp.Box(upper=-1.0), row[None]) for row in PYRAMID])
START = [15.0, 0, 0]

both_controls = pytest.mark.parametrize("control", ["simultaneous", "cyclic"])


def unit(v):
    return v / np.linalg.norm(v)


def numpy_iterates(inequalities, x, control, perturbation, count):
    """(2.5) to (2.8) and (3.5) to (3.19). `inequalities(x)` gives values and gradients."""

    def projection_step(x, cursor):
        values, gradients = inequalities(x)
        order = np.roll(np.arange(len(values)), -cursor)
        chosen = order[values[order] > 0][: 1 if control == "cyclic" else None]
        if not len(chosen):
            return np.zeros_like(x), cursor
        steps = [-values[i] * gradients[i] / (gradients[i] @ gradients[i]) for i in chosen]
        return np.mean(steps, 0), chosen[0] + 1

    path, fired = [np.array(x)], [False]
    cursor, previous, zigzagged = 0, None, False
    while len(path) <= count and inequalities(path[-1])[0].max() > 1e-10:
        x = path[-1]
        step, following = projection_step(x, cursor)
        zigzag = previous is not None and 1e-6 <= 1 + unit(previous) @ unit(step) <= 6e-2
        fired.append(bool(perturbation and zigzag and (perturbation.inner or not zigzagged)))
        if fired[-1] and isinstance(perturbation, sfp.HeavyBall):
            x = x + perturbation.step * (unit(previous) + unit(step))
        elif fired[-1]:
            along = step - (step @ unit(previous)) * unit(previous)
            x = x + perturbation.step * (step @ step) / (along @ along) * along
        if fired[-1] and perturbation.inner:
            step, following = projection_step(x, cursor)
        path.append(x if fired[-1] and not perturbation.inner else x + 1.9 * step)
        cursor, previous, zigzagged = following, step, zigzag
    return np.array(path), fired


def iterates(problem, start, control, perturbation, count):
    path = []
    solver = sfp.SubgradientProjection(control, 1.9, perturbation)
    watchers = [lambda run: path.append(run.x)]
    result = sfp.solve(problem, start, solver, max_iter=count, tol=1e-10, callbacks=watchers)
    return torch.stack(path), result


@pytest.mark.parametrize(
    ("control", "paper"), [("simultaneous", [449, 58, 17, 4, 4]), ("cyclic", [20, 34, 26, 9, 4])]
)
def test_tables_1_and_2(control, paper):
    perturbations = [None, *map(sfp.HeavyBall, (8, 80, 800)), sfp.SurrogateConstraint()]
    for perturbation, published in zip(perturbations, paper, strict=True):
        _, result = iterates(BY_ROW, START, control, perturbation, 1000)
        assert (PYRAMID @ result.x.numpy() + 1).max() <= 1e-10
        assert abs(result.iterations - published) <= 5


@both_controls
@pytest.mark.parametrize("inner", [False, True])
@pytest.mark.parametrize(("kind", "step"), [(sfp.HeavyBall, 8), (sfp.SurrogateConstraint, 0.3)])
@pytest.mark.parametrize("form", ["rows", "matrix", "function"])
def test_perturbed_iterates_and_their_log(control, inner, kind, step, form):
    map = {"matrix": PYRAMID, "function": lambda x: torch.from_numpy(PYRAMID) @ x}.get(form)
    problem = BY_ROW if map is None else sfp.Problem(sfp.Constraint(sfp.Box(upper=-1.0), map))
    perturbation = kind(step, inner=inner)
    expected, fired = numpy_iterates(
        lambda x: (PYRAMID @ x + 1, PYRAMID), START, control, perturbation, 12
    )
    path, result = iterates(problem, START, control, perturbation, 12)
    assert_close(path, expected)
    assert sum(fired) > 1
    assert result.history["perturbed"].tolist() == fired


def test_inner_iterates_are_among_the_outer_ones():
    """Lemma 1 of the paper."""
    inner, _ = iterates(BY_ROW, START, "simultaneous", sfp.HeavyBall(8, inner=True), 15)
    outer, result = iterates(BY_ROW, START, "simultaneous", sfp.HeavyBall(8), 29)
    assert_close(inner, outer[result.history["perturbed"] == 0])


@both_controls
def test_subgradients_of_every_kind_of_constraint(control):
    matrix = randn(2, 3).numpy()

    def inequalities(x):
        image, largest = matrix @ x, np.abs(x).argmax()
        values = [x @ x - 1, abs(x[largest]) - 0.5, np.linalg.norm(image) - 0.1, *(abs(x) - 0.4)]
        signs = np.diag(np.sign(x))
        return np.array(values), [2 * x, signs[largest], matrix.T @ unit(image), *signs]

    problem = sfp.Problem(
        [
            sfp.Constraint(sfp.Box(upper=[1, 0.5]), lambda x: torch.stack([x @ x, x.abs().max()])),
            sfp.Constraint(sfp.Ball(np.zeros(2), 0.1), matrix, weight=5.0),
            sfp.Constraint(sfp.Box(-0.4, 0.4)),
        ]
    )
    expected, _ = numpy_iterates(inequalities, [30.0, -20, 10], control, None, 12)
    assert_close(iterates(problem, [30.0, -20, 10], control, None, 12)[0], expected)


@given(st.integers(0, 1000))
def test_surrogate_step_ends_on_both_planes(seed):
    previous, current = randn(2, 4, seed=seed)
    current = -current * (previous @ current).sign()
    jump = sfp.SurrogateConstraint().vector(previous, current)
    assert_close([jump @ previous, (jump - current) @ current], [0, 0])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_trigger_keeps_to_its_window(dtype):
    angles = tensor([0, 1e-4, 2e-4, 0.26, 0.27, 3]).to(dtype)  # 1 − cos: 5e-9, 2e-8, .0336, .0362
    steps = -5 * torch.stack([angles.cos(), angles.sin()], -1)
    perturbation = sfp.HeavyBall(window=(1e-8, 0.034))
    fires = perturbation.zigzags(tensor([2, 0], dtype), steps)
    assert fires.tolist() == [False, False, True, True, False, False]
    assert not sfp.HeavyBall(window=(0.1, 0.9)).zigzags(torch.zeros_like(steps), steps).any()


@both_controls
@pytest.mark.parametrize(
    "map", [lambda x: x @ x, lambda x: x * x, np.zeros((1, 2)), np.zeros((3, 2))]
)
def test_zero_subgradient_ends_the_solve(control, map):
    problem = sfp.Problem(sfp.Constraint(sfp.Box(upper=-1.0), map))
    result = sfp.solve(problem, [0.0, 0.0], sfp.SubgradientProjection(control))
    assert (result.status, result.iterations, result.x.tolist()) == ("stalled", 1, [0, 0])
    assert "zero subgradient" in result.message


@both_controls
def test_empty_row_that_holds_is_harmless(control):
    problem = slab_problem(np.array([[0.0, 0], [1, 1]]), -1, 1)
    result = sfp.solve(problem, [3.0, 3.0], sfp.SubgradientProjection(control))
    assert result.status == "feasible"
    assert_close(result.x, [0.5, 0.5], 1e-14)


@both_controls
def test_faint_violation_is_no_zero_subgradient(control):
    problem = sfp.Problem(sfp.Constraint(sfp.Box(upper=0.0), lambda x: 1e-13 * x.sum()))
    result = sfp.solve(problem, torch.ones(2), sfp.SubgradientProjection(control, 1.5), tol=0)
    assert result.status == "feasible"
    assert_close(result.x, [-0.5, -0.5], 1e-6)


def test_cyclic_control_does_not_give_up_while_it_converges():
    problem = slab_problem(*(t.float() for t in slabs(60, 20, width=0.0)))
    result = sfp.solve(problem, torch.zeros(20), sfp.SubgradientProjection("cyclic", 1.9))
    assert result.status == "feasible"


@both_controls
@pytest.mark.parametrize("perturbation", [sfp.HeavyBall(80), sfp.SurrogateConstraint(inner=True)])
def test_perturbed_batch_equals_a_loop(control, perturbation):
    starts = tensor([START, [-9, 2, 30], [0, 0, 200], [1, 25, -10]])
    solver = sfp.SubgradientProjection(control, 1.9, perturbation)
    batch = sfp.solve(BY_ROW, starts, solver, max_iter=60)
    looped = [sfp.solve(BY_ROW, start, solver, max_iter=60) for start in starts]
    assert_close(batch.x, torch.stack([result.x for result in looped]))
    assert batch.iterations.tolist() == [result.iterations for result in looped]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sfp.SubgradientProjection("random"), "control must be one of"),
        (lambda: sfp.SubgradientProjection(relaxation=2), "relaxation must lie in"),
        (lambda: sfp.SubgradientProjection(perturbation=sfp.HeavyBall), "perturbation must be"),
        (lambda: sfp.HeavyBall(0), "HeavyBall: step"),
        (lambda: sfp.HeavyBall(window=0.1), "window must be two numbers"),
        (lambda: sfp.SurrogateConstraint(window=(0, 0.1)), "window's start"),
        (lambda: sfp.SurrogateConstraint(window=(0.2, 0.1)), "window's end"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.parametrize("together", [False, True])
def test_what_is_within_tol_takes_no_share_of_a_simultaneous_step(together):
    apart = [sfp.Constraint(sfp.Box(upper=0.0), row) for row in torch.eye(2).split(1)]
    problem = sfp.Problem(sfp.Constraint(sfp.Box(upper=0.0)) if together else apart)
    result = sfp.solve(problem, tensor([1.0, 1e-4]), sfp.SubgradientProjection(), tol=1e-3)
    assert (result.iterations, result.x.tolist()) == (1, [0, 1e-4])
