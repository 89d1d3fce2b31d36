"""The way along the central path, of one item or of a group that runs as one."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsfp.linalg.by_item import Array, PerItem, each, merged, placed, taken
from torchsfp.linalg.central_path import CentralPath, PathState
from torchsfp.linalg.costs import OVERHEAD, TooDense
from torchsfp.linalg.reduced_path import path_for
from torchsfp.methods.interior_point.filter_path import FilterPath, FilterState
from torchsfp.methods.interior_point.judge import End, Judge, Outcome
from torchsfp.methods.interior_point.method import InteriorPoint
from torchsfp.methods.interior_point.survey import Survey
from torchsfp.methods.kkt import KKT_TOL
from torchsfp.methods.progress import Blocks, Task, Unsuitable, Verdict

# The scaled KKT error from which a point is put to the test that no units alter.
_FIRST_TOL = {torch.float64: 1e-9, torch.float32: 1e-4}
_LEAST_TOL = 1e-40
_EXACT_ENOUGH = 1e-12
_WORK_TO_SHOW = 30 * OVERHEAD
_TOO_DENSE = "its derivatives or their factor would not fit in memory"


@dataclass
class Memory:
    """What one iteration hands to the next. `state` and `best` are states of the path."""

    tol: PerItem
    seen: Array
    """The largest size that each unknown has had."""
    records: Array
    fruitless: PerItem
    jams: PerItem
    state: Any = None
    best: Any = None


class Advance(NamedTuple):
    outcome: Outcome
    memory: Memory
    end: Any
    """The state of the path that the outcome is of."""


class Search:
    """It begins with the items of `survey`, or those at `index`."""

    def __init__(
        self,
        method: InteriorPoint,
        task: Task,
        survey: Survey,
        is_quadratic: bool,
        index: Array | None = None,
    ) -> None:
        self.method, (dense, self._work) = method, survey.factor
        if self._work == math.inf:
            raise Unsuitable(_TOO_DENSE)
        program = survey.program if index is None else survey.program.for_items(index)
        self.judge = Judge.of(task, program)
        self.path: Any
        if is_quadratic:
            assert survey.quadratic is not None
            self.path = path_for(survey.quadratic, dense=dense, spares=program.spares)
            self.path = self.path if index is None else self.path.for_items(index)
            return
        try:
            with np.errstate(all="ignore"):
                self.path = FilterPath.scaled_at_start(method, program, dense=dense)
        except TooDense as error:
            raise Unsuitable(_TOO_DENSE) from error

    def for_items(self, index: Array) -> "Search":
        other = copy.copy(self)
        other.path = self.path.for_items(index)
        if isinstance(other.path, FilterPath):
            other.judge = Judge.of(self.judge.task, other.path.problem.program)
        else:
            other.judge = self.judge.for_items(index)
        return other

    def advance(self, memory: Memory | None, y: Blocks) -> Advance:
        if memory is None:
            start, tol = self.judge.program.start, _FIRST_TOL[self.judge.task.start.x.dtype]
            records = np.full((4, *start.shape[1:]), math.inf)
            memory = Memory(each(tol, start), abs(start), records, each(0, start), each(0, start))
        try:
            with np.errstate(all="ignore"):
                if isinstance(self.path, CentralPath):
                    return self._quadratic_steps(replace(memory))
                return self._filter_step(replace(memory), y)
        except TooDense as error:
            raise Unsuitable(_TOO_DENSE) from error

    def _quadratic_steps(self, memory: Memory) -> Advance:
        """Cheap steps come several at once, since showing each would cost as much as taking it."""
        path, judge, start = self.path, self.judge, self.judge.program.start
        state = memory.state or path.origin()
        steps = math.ceil(_WORK_TO_SHOW / (OVERHEAD + self._work))
        memory.state, memory.best = _followed(path, state, memory.best or state, steps)
        has_ended = _has_ended(memory.state, memory.best)
        state = merged(has_ended, memory.best, memory.state)
        x, signed = start + path.x(state.iterate), path.multipliers(state.iterate)
        end = End(x, signed, np.maximum(memory.seen, abs(x)))
        if has_ended.all():
            outcome = judge.at_the_end(end)
        else:
            outcome = judge.shown(x, signed, memory.state.error)
            outcome = judge.of_some(has_ended, Judge.at_the_end, end, outcome)
        return Advance(outcome, memory, state)

    def _filter_step(self, memory: Memory, y: Blocks) -> Advance:
        path, judge, program, before = self.path, self.judge, self.judge.program, memory.state
        if before is None:
            before = path.start(program.row_multipliers(y) if judge.task.is_warm else None)
        state, is_stuck = path.step(before, memory.tol)
        has_ended, here = is_stuck | self._is_fruitless(memory, state), path.point(state)
        x, point = here.trial.values.x, program.evaluation(here.trial.values)
        memory.state, memory.seen = state, np.maximum(memory.seen, abs(x))
        y = program.multipliers(point, path.problem.multipliers(here, with_fixed=False))
        outcome = Outcome(point, y, state.error, each(Verdict.NONE, x))
        outcome = judge.if_unbounded(outcome, here.trial.values.objective)
        # Rounding may keep the scaled error from its tolerance, although the point is optimal.
        is_level = (before.error / 2 < state.error) & (state.error < KKT_TOL[point.x.dtype])
        is_level = is_level & (before.barrier == state.barrier)
        is_due = (~(state.error > memory.tol) | has_ended | is_level) & (outcome.verdict == 0)
        if not is_due.any():
            return Advance(outcome, memory, state)
        last_step = (x - path.problem.x(before.iterate.values)) * is_due
        outcome = judge.if_without_minimum(outcome, last_step, memory.seen)
        is_due = is_due & (outcome.verdict == Verdict.NONE)
        end = End(x, path.problem.multipliers(here), memory.seen)
        memory.state, is_saddle = path.way_down(state, is_due)
        if is_saddle.any():
            lower = judge.shown(
                path.problem.x(memory.state.iterate.values), end.signed, state.error
            )
            verdict = (memory.fruitless > self.method.patience) * Verdict.GAVE_UP
            outcome = Outcome(lower.point, y, each(math.inf, x), verdict).where(is_saddle, outcome)
            memory.tol = np.where(is_saddle, _FIRST_TOL[point.x.dtype], memory.tol)
        is_due = is_due & ~is_saddle
        is_last = is_due & (has_ended | (memory.tol < _LEAST_TOL))
        outcome = judge.of_some(is_last, Judge.at_the_end, end, outcome)
        outcome = judge.of_some(is_due & ~is_last, Judge.on_the_way, end, outcome)
        memory.tol = np.where(is_due, np.minimum(memory.tol, state.error / 100), memory.tol)
        return Advance(outcome, memory, state)

    def _is_fruitless(self, memory: Memory, state: FilterState) -> PerItem:
        """Progress is a new low of the barrier parameter, the KKT error, `θ` or the objective."""
        here = self.path.point(state)
        theta = self.path.problem.theta(here.iterate, here.trial)
        now = np.array([state.barrier, state.error, theta, here.trial.objective])
        lows = now + (abs(now).T * [0, 0.1, 0.1, 1e-6]).T < memory.records
        # A new barrier problem has its own lows.
        memory.records = np.where(lows | lows[0], now, memory.records)
        memory.fruitless = (memory.fruitless + 1) * ~lows.any(0)
        memory.jams = (memory.jams + state.is_jammed) * ~lows[0]
        return np.maximum(memory.fruitless, 5 * memory.jams) > self.method.patience


def _followed(
    path: CentralPath, state: PathState, best: PathState, steps: int
) -> tuple[PathState, PathState]:
    """Items drop out as they end."""
    while steps:
        state, steps = path.step(state), steps - 1
        best = merged(state.error < best.error, state, best)
        if (has_ended := _has_ended(state, best)).all():
            break
        if steps and has_ended.any():
            index = np.flatnonzero(~has_ended)
            rest = _followed(path.for_items(index), *taken((state, best), index), steps)
            return placed((state, best), index, rest)
    return state, best


def _has_ended(state: PathState, best: PathState) -> PerItem:
    has_turned = 1e3 * best.error < np.minimum(state.error, 1e-5)
    return state.has_ended | (state.error < _EXACT_ENOUGH) | has_turned
