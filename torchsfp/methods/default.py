"""The solver that `solve` uses when it is given none. It carries out the policy, item by item."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsfp.linalg.vectors import every, some
from torchsfp.methods import policy
from torchsfp.methods.among_kinks import begun_among_kinks, step_among_kinks
from torchsfp.methods.interior_point.survey import Survey
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.base import Solver, State
from torchsfp.solvers.gauss_newton import GaussNewton
from torchsfp.solvers.lbfgs import LBFGS
from torchsfp.solvers.models.choice import is_small
from torchsfp.solvers.near_rows import sweep_near_rows

# The check of all rows after the passes costs about two passes over all of them.
_PASSES = 4
_RELAXATION = 1.5


class Default(Solver):
    """Row sweeps, then `LBFGS`, then `GaussNewton` and `InteriorPoint`, while each does well."""

    patience = 3 * policy.WINDOW

    @property
    def name_in_result(self) -> str:
        return ""  # it announces each of its methods

    def wrote(self, description: str) -> bool:
        return description in (repr(self), "LBFGS(memory=10)", "SweepsThenLBFGS(memory=10)")

    def init(self, point: Evaluation) -> State:
        everyone = torch.ones_like(point.proximity, dtype=torch.bool)
        state = State(point, _fresh(point) | LBFGS().init(point).memory)
        first = policy.first_solver(point)
        if first == "GaussNewton":
            return _handed_over(state, everyone)
        return State(point, {**state.memory, "sweeping": everyone & (first == "StringAveraging")})

    def step(self, state: State) -> State:
        point = state.point
        if "sharpest" in state.memory:
            return step_among_kinks(state)
        # Older checkpoints have only the memory of the first methods.
        memory = (
            dict(state.memory) if "was_interior" in state.memory else _fresh(point) | state.memory
        )
        sweeping, newton = memory["sweeping"], memory["newton"]
        memory["steps"] += 1
        if every(sweeping):
            return _swept(State(point, memory))
        if every(newton):
            result = _newton_step(State(point, memory))
        else:
            descent = LBFGS().step(State(point, memory))
            memory.update(descent.memory)
            result = State(descent.point, memory, descent.logs)
            if point.x.ndim == 2:
                result = _mixed(result, point)
        if memory["steps"] % policy.WINDOW:
            return result
        if policy.meets_kinks(result.point, point.x, memory["mark"]):
            return begun_among_kinks(result.point)
        return _reviewed(result)


def _fresh(point: Evaluation) -> dict[str, Any]:
    """`since` is the step at which an item's method began, and `mark` an earlier proximity."""
    nobody = torch.zeros_like(point.proximity, dtype=torch.bool)
    flags = {"sweeping": nobody, "newton": nobody, "has_jammed": nobody, "was_interior": nobody}
    return {**flags, "steps": 0, "since": nobody.long(), "mark": point.proximity}


def _swept(state: State) -> State:
    point, memory = state.point, state.memory
    swept = sweep_near_rows(point, _PASSES, _RELAXATION)
    moved = swept.where(swept.proximity < point.proximity, point)
    ended, to_newton = policy.after_sweep(point, swept, memory["sweeping"])
    state = State(moved, {**memory, "sweeping": memory["sweeping"] & ~ended})
    return _handed_over(state, ended) if to_newton else state


def _newton_step(state: State) -> State:
    inner = GaussNewton().step(State(state.point, state.memory["inner"]))
    memory = {**state.memory, "inner": inner.memory}
    jammed = inner.memory["jammed"]
    if inner.settled is None or state.point.problem.is_linear or not some(jammed):
        return State(inner.point, memory, inner.logs, settled=inner.settled)
    stuck = jammed & inner.settled & memory["newton"] & ~memory["has_jammed"]
    back = policy.after_jam(state.point, stuck)
    point = Evaluation(inner.point.problem, inner.memory["origin"]).where(back, inner.point)
    memory.update(newton=memory["newton"] & ~back, has_jammed=memory["has_jammed"] | back)
    memory["mark"] = memory["mark"].masked_fill(back, math.inf)
    return State(point, memory, inner.logs, settled=inner.settled & ~back)


def _mixed(descent: State, point: Evaluation) -> State:
    """In a batch, the items that sweep or take Newton steps get those in place of LBFGS's."""
    sweeping, newton = descent.memory["sweeping"], descent.memory["newton"]
    for chosen, method in ((newton, _newton_step), (sweeping, _swept)):
        if chosen.any():
            other = method(State(point, descent.memory))
            # A scale of zero makes LBFGS begin afresh.
            memory = {**other.memory, "scale": other.memory["scale"] * ~chosen}
            descent = replace(other.where(chosen, replace(descent, memory=memory)), memory=memory)
    return descent


def _reviewed(state: State) -> State:
    """At the end of a window, change the method of the items that it has served badly."""
    point, memory = state.point, state.memory
    newton, mark, now = memory["newton"], memory["mark"], point.proximity
    spent = memory["steps"] - memory["since"]
    descending = ~newton & ~memory["sweeping"] & (now > 0)
    judged = policy.newton_is_due(newton, spent)
    if judged.any() and (
        surveys := policy.for_interior_point(point, judged & ~memory["was_interior"], mark)
    ):
        return _along_central_path(state, surveys)
    back = policy.review_newton(point, judged, mark)
    forward = policy.review_lbfgs(point, descending, memory["has_jammed"], spent, mark)
    since = memory["since"].masked_fill(back, memory["steps"])
    memory = {**memory, "newton": newton & ~back, "since": since}
    memory["mark"] = mark.where(newton & ~judged, now)
    return _handed_over(replace(state, memory=memory), forward)


def _along_central_path(state: State, surveys: dict[int, Survey]) -> State:
    from torchsfp.methods.interior_point.feasibility import least_violation

    x, memory = state.point.x.clone(), state.memory
    chosen, is_compromise = (torch.zeros_like(memory["newton"]) for _ in range(2))
    for k, survey in surveys.items():
        found = least_violation(survey)
        x.view(-1, x.shape[-1])[k], chosen.view(-1)[k] = found.point.x, True
        is_compromise.view(-1)[k] = found.is_compromise
    point = Evaluation(state.point.problem, x)
    memory = {**memory, "was_interior": memory["was_interior"] | chosen}
    # Newton steps that get no further than such a point have met no kink.
    memory["has_jammed"] = memory["has_jammed"] | is_compromise
    memory["mark"] = point.proximity.where(chosen, memory["mark"])
    settled = None if state.settled is None else state.settled & ~chosen
    return _handed_over(State(point, memory, state.logs, settled=settled), chosen)


def _handed_over(state: State, chosen: Tensor) -> State:
    if not some(chosen):
        return state
    point, memory = state.point, dict(state.memory)
    inner = GaussNewton().init(point)
    if not is_small(point):  # the methods before have had the cheap tries
        inner.memory["guesses"] = torch.zeros_like(inner.memory["guesses"])
    inner.memory["origin"] = point.x
    if not every(chosen):
        idle = {**inner.memory, "guesses": inner.memory["guesses"] - math.inf}
        inner = inner.where(chosen, State(point, memory.get("inner", idle)))
    memory["inner"] = inner.memory
    memory.update(newton=memory["newton"] | chosen, scale=memory["scale"] * ~chosen)
    memory["since"] = memory["since"].masked_fill(chosen, memory["steps"])
    return replace(state, memory=memory)
