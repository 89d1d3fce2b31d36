"""The solver that `solve` uses when it is given none."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsfp.linalg.sparse import Sparse
from torchsfp.linalg.threads import on_host
from torchsfp.linalg.vectors import every
from torchsfp.maps.jacobians import MatrixMap
from torchsfp.problem.evaluation import Evaluation
from torchsfp.sets.boxes import Intervals
from torchsfp.solvers.base import Solver, State
from torchsfp.solvers.descent import has_curved_domain
from torchsfp.solvers.gauss_newton import GaussNewton
from torchsfp.solvers.lbfgs import LBFGS
from torchsfp.solvers.models.choice import binding_choice, is_small
from torchsfp.solvers.near_rows import sweep_near_rows
from torchsfp.solvers.polyhedral import has_only_equations, is_polyhedral

# Sweeps cost at least as much as an LBFGS step, so they must do as well as a good one.
_WORTHWHILE_FALL = 4
# The check of all rows after the passes costs about two passes over all of them.
_PASSES = 4
_RELAXATION = 1.5
# LBFGS keeps its turn while so many iterations lower the proximity by so much.
_WINDOW, _BRISK_FALL = 5, 5
# Finding a pattern and the size of its factor costs about so many iterations, and no more than a
# few if the maps are matrices with few entries.
_ITERATIONS_TO_ASK, _FEW_ENTRIES = 50, 100_000
# Newton steps give way once so many have not halved the proximity, unless they are cheap.
_NEWTON_WINDOW, _CHEAP = 20, 30
_LONGEST_WAIT = 300
_FEW_UNKNOWNS = 50


class Default(Solver):
    """Row sweeps, then `LBFGS`, then `GaussNewton`, each for as long as it does well.

    Sweeps are quickest on roomy, well-conditioned systems, and never find a compromise. LBFGS
    gives way once it has ended, or is slow and has spent what a Newton step would. Small fits
    begin with Newton steps. The rules count work and not time, so every run is the same.
    """

    patience = 3 * _WINDOW

    def wrote(self, description: str) -> bool:
        return description in (repr(self), "LBFGS(memory=10)", "SweepsThenLBFGS(memory=10)")

    def init(self, point: Evaluation) -> State:
        everyone = torch.ones_like(point.proximity, dtype=torch.bool)
        state = State(point, _fresh(point) | LBFGS().init(point).memory)
        if _is_small_fit(point):
            return _handed_over(state, everyone)
        return State(point, {**state.memory, "sweeping": everyone & _suits_sweeps(point)})

    def step(self, state: State) -> State:
        point = state.point
        # Checkpoints of format 1 have only the memory of the first two methods.
        memory = dict(state.memory) if "steps" in state.memory else _fresh(point) | state.memory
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
        return result if memory["steps"] % _WINDOW else _reviewed(result)


def _fresh(point: Evaluation) -> dict[str, Any]:
    """`since` is the step at which an item's method began, and `mark` an earlier proximity."""
    nobody = torch.zeros_like(point.proximity, dtype=torch.bool)
    flags = {"sweeping": nobody, "newton": nobody, "has_jammed": nobody}
    return {**flags, "steps": 0, "since": nobody.long(), "mark": point.proximity}


def _is_small_fit(point: Evaluation) -> bool:
    """Linear equations that leave `x` open keep the shortest change, which LBFGS finds."""
    problem, unknowns = point.problem, point.x.shape[-1]
    if unknowns > _FEW_UNKNOWNS or has_curved_domain(point) or not is_small(point):
        return False
    if not problem.is_linear:
        return True
    is_tall = sum(image.shape[-1] for image in point.images) >= unknowns
    return is_tall and is_polyhedral(problem) and has_only_equations(problem, point.x)


def _suits_sweeps(point: Evaluation) -> bool:
    problem = point.problem
    are_sparse = all(isinstance(m, MatrixMap) and type(m.matrix) is Sparse for m in problem.maps)
    are_slabs = all(isinstance(term.set, Intervals) for term in problem.terms)
    return are_sparse and are_slabs and not problem.divergences and on_host(point.x)


def _is_cheap_to_ask(point: Evaluation) -> bool:
    entries = sum(m.matrix.entries for m in point.problem.maps if isinstance(m, MatrixMap))
    is_light = point.problem.is_linear and entries <= _FEW_ENTRIES and not point.problem.is_sharded
    return is_light or (is_small(point) and point.x.shape[-1] <= _FEW_UNKNOWNS)


def _swept(state: State) -> State:
    point, memory = state.point, state.memory
    swept = sweep_near_rows(point, _PASSES, _RELAXATION)
    worthwhile = _WORTHWHILE_FALL * swept.proximity < point.proximity
    ended = memory["sweeping"] & ~worthwhile
    moved = swept.where(swept.proximity < point.proximity, point)
    state = State(moved, {**memory, "sweeping": memory["sweeping"] & worthwhile})
    # What defeats the sweeps is seldom easy for LBFGS, so cheap Newton steps come at once.
    if ended.any() and _is_cheap_to_ask(point) and binding_choice(point).work <= 2 * _WINDOW:
        return _handed_over(state, ended)
    return state


def _newton_step(state: State) -> State:
    inner = GaussNewton().step(State(state.point, state.memory["inner"]))
    memory = {**state.memory, "inner": inner.memory}
    jammed = inner.memory["jammed"]
    if inner.settled is None or state.point.problem.is_linear or not jammed.any():
        return State(inner.point, memory, inner.logs, settled=inner.settled)
    # Newton steps jam on a kink. LBFGS often passes it, but only from further off.
    back = jammed & inner.settled & memory["newton"] & ~memory["has_jammed"]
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
    if every(newton) and binding_choice(point).work <= _CHEAP:
        return state
    spent = memory["steps"] - memory["since"]
    descending = ~newton & ~memory["sweeping"] & (now > 0)
    ended = descending & (now >= mark * (1 - torch.finfo(now.dtype).eps ** 0.5))
    slow = descending & ~memory["has_jammed"] & (_BRISK_FALL * now > mark)
    if _is_cheap_to_ask(point):
        slow &= spent >= 2 * _WINDOW
    else:  # at a fair pace, the end may come sooner than the answer
        slow &= spent >= _ITERATIONS_TO_ASK * (1 + 3 * (2 * now <= mark))
    judged = newton & (spent % _NEWTON_WINDOW < _WINDOW) & (spent >= _NEWTON_WINDOW)
    state = replace(state, memory={**memory, "mark": mark.where(newton & ~judged, now)})
    if not (ended | slow | judged).any():
        return state
    work = binding_choice(point).work
    back = judged & (2 * now > mark) & (work > _CHEAP)
    state.memory.update(
        newton=newton & ~back, since=memory["since"].masked_fill(back, memory["steps"])
    )
    return _handed_over(state, ended | slow & (spent >= min(work, _LONGEST_WAIT)))


def _handed_over(state: State, chosen: Tensor) -> State:
    if not chosen.any():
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
