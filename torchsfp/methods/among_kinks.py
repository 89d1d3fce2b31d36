"""Steps of `solve` for maps with convex kinks: lower the proximity with the kinks rounded off, and
then update their multipliers. At the end the rounded maps have the true values."""

import torch
from torch import Tensor

from torchsfp.linalg.vectors import every
from torchsfp.methods import policy
from torchsfp.methods.augmented_lagrangian.scaling import root_mean_square, sharpness_of, units_of
from torchsfp.methods.kinked import kinks_of_maps, rounded_at
from torchsfp.objectives.envelope import Envelope
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.base import State
from torchsfp.solvers.stationarity import Finding, examine

_STEPS, _ITERATIONS_TO_JUDGE, _FIRST_SHARPNESS = 15, 20, 10.0


def begun_among_kinks(point: Evaluation) -> State:
    sharpness = sharpness_of(kinks_of_maps(point), point, root_mean_square(units_of(point.x.abs())))
    memory = {"duals": 0 * sharpness, "sharpness": _FIRST_SHARPNESS * sharpness}
    return State(
        point, {**memory, "sharpest": sharpness * torch.finfo(sharpness.dtype).eps ** -0.7}
    )


def step_among_kinks(state: State) -> State:
    point, duals, sharpness = state.point, state.memory["duals"], state.memory["sharpness"]
    kinks, rounded = kinks_of_maps(point), _rounded(state)
    # With an objective, even that of zero, Newton steps see the curvature of the rounded kinks.
    problem = rounded.problem.variant(rounded.problem.terms, Envelope(kinks, duals, sharpness))
    solver = policy.solver_among_kinks(point)
    inner = solver.init(Evaluation(problem, point.x))
    for _ in range(_STEPS):
        if every(_has_ended(inner, point.problem.tol)):
            break
        inner = solver.step(inner)
    moved = Evaluation(point.problem, inner.point.x)
    lags = (10 * moved.proximity > point.proximity) & (2 * inner.point.proximity < moved.proximity)
    sharper = (2 * sharpness).minimum(state.memory["sharpest"]).where(lags[..., None], sharpness)
    following = kinks.following(moved.x, duals, sharpness)
    return State(moved, {**state.memory, "duals": following, "sharpness": sharper})


def is_compromise(point: Evaluation, start: Evaluation, share: float) -> Tensor:
    """Rounded maps lie below the true ones, so their least proximity bounds the true least."""
    state = begun_among_kinks(point)
    for _ in range(_ITERATIONS_TO_JUDGE):
        before, state = state, step_among_kinks(state)
        rounded = _rounded(before.at(state.point))
        if every(is_near := (point.proximity - rounded.proximity).abs() <= share * point.proximity):
            break
    return is_near & (examine(rounded, start, share) == Finding.COMPROMISE)


def _rounded(state: State) -> Evaluation:
    point, memory = state.point, state.memory
    return rounded_at(point, kinks_of_maps(point), memory["duals"], memory["sharpness"])


def _has_ended(inner: State, tol: float) -> Tensor:
    is_met = torch.stack(inner.point.distances).amax(0) <= tol / 100
    return is_met if inner.settled is None else is_met | inner.settled
