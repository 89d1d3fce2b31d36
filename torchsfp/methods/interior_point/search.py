"""One item's way along the central path, and the verdict on where it ends."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsfp.linalg.central_path import CentralPath, PathState
from torchsfp.linalg.costs import OVERHEAD, TooDense
from torchsfp.linalg.primal_dual import Iterate
from torchsfp.linalg.saddle import Array
from torchsfp.methods.augmented_lagrangian.scaling import units_of
from torchsfp.methods.interior_point.filter_path import FilterPath, FilterState
from torchsfp.methods.interior_point.line_search import Filter
from torchsfp.methods.interior_point.method import InteriorPoint
from torchsfp.methods.interior_point.survey import survey
from torchsfp.methods.kkt import KKT_TOL, kkt_residual
from torchsfp.methods.progress import Blocks, Task, Unsuitable, Verdict
from torchsfp.methods.restoring import NearbyNewton, restored
from torchsfp.methods.runaway import BOTTOM, falls_for_ever, far_limit, without_minimum
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.stationarity import is_rounding

# The scaled KKT error from which a point is put to the test that no units alter.
_FIRST_TOL = {torch.float64: 1e-9, torch.float32: 1e-4}
_LEAST_TOL = 1e-40
_EXACT_ENOUGH = 1e-12
_RESTORING_STEPS = 300
_WORK_TO_SHOW = 30 * OVERHEAD
_TOO_DENSE = "its derivatives or their factor would not fit in memory"


class Outcome(NamedTuple):
    point: Evaluation
    multipliers: Blocks
    kkt_residual: float
    verdict: Verdict = Verdict.NONE
    barrier: float = 0.0
    step_size: float = 0.0
    scaled_error: float = 0.0


@dataclass
class _Memory:
    """What a checkpoint holds of an item. `state` and `best` are states of its path."""

    is_quadratic: bool
    tol: float
    seen: Array
    """The largest size that each unknown has had."""
    state: Any = None
    best: Any = None
    records: Any = math.inf
    fruitless: int = 0
    jams: int = 0


class Search:
    def __init__(self, method: InteriorPoint, task: Task, start: Evaluation) -> None:
        self.method, self.task, self.start = method, replace(task, start=start), start
        self.survey = survey(task, start)
        self.program = self.survey.program
        if self.survey.factor_work() == math.inf:
            raise Unsuitable(_TOO_DENSE)

    @functools.cached_property
    def _central_path(self) -> CentralPath:
        assert self.survey.quadratic is not None
        return CentralPath(self.survey.quadratic, dense=self.survey.factor[0])

    @functools.cached_property
    def _filter_path(self) -> FilterPath:
        return FilterPath.surveyed(self.method, self.survey)

    @functools.cached_property
    def _limit(self) -> torch.Tensor:
        return far_limit(units_of(self.start.x.abs()))

    def advance(self, stored: dict[str, Any] | None, y: Blocks) -> tuple[Outcome, dict[str, Any]]:
        if stored is None:
            is_quadratic = self.survey.is_quadratic and not self.task.is_warm
            memory = _Memory(is_quadratic, _FIRST_TOL[self.start.x.dtype], abs(self.program.start))
        else:
            memory = _revived(stored)
        step = self._quadratic_step if memory.is_quadratic else self._filter_step
        try:
            with np.errstate(all="ignore"):
                outcome = step(memory, y)
        except TooDense as error:
            raise Unsuitable(_TOO_DENSE) from error
        if (state := memory.state) is not None:
            outcome = Outcome(*outcome[:4], state.barrier, state.step_size, state.error)
        return outcome, _stored(memory)

    def _quadratic_step(self, memory: _Memory, y: Blocks) -> Outcome:
        """Cheap steps come several at once, since showing each would cost as much as taking it."""
        path, best = self._central_path, memory.best
        for _ in range(math.ceil(_WORK_TO_SHOW / (OVERHEAD + self.survey.factor_work()))):
            if (state := path.step(memory.state)) is None:
                break
            memory.state = state
            memory.best = best = state if best is None or state.error < best.error else best
            if state.error < _EXACT_ENOUGH or 1e3 * best.error < min(state.error, 1e-5):
                break
        else:
            point = self._shown(self.program.start + path.x(memory.state.iterate))
            y = self.program.as_blocks(point, path.multipliers(memory.state.iterate))
            return Outcome(point, y, memory.state.error)
        outcome = Outcome(self.start, y, math.inf, Verdict.GAVE_UP)
        if best is not None:
            x = self.program.start + path.x(best.iterate)
            outcome = self._final(
                x, path.multipliers(best.iterate), np.maximum(memory.seen, abs(x))
            )
        if outcome.verdict is Verdict.GAVE_UP and not self.survey.is_stated:
            # It may only have looked quadratic, or have no optimum, which a line search shows.
            memory.is_quadratic, memory.state, memory.best = False, None, None
            return outcome._replace(verdict=Verdict.NONE)
        return outcome

    def _filter_step(self, memory: _Memory, y: Blocks) -> Outcome:
        path, before = self._filter_path, memory.state
        if before is None:
            before = path.start(self.program.row_multipliers(y) if self.task.is_warm else None)
        state = path.step(before, memory.tol)
        has_ended = state is None or self._is_fruitless(memory, state)
        memory.state = state = state or before
        here = path.point(state)
        x = here.trial.values.x
        memory.seen, point = (
            np.maximum(memory.seen, abs(x)),
            self.program.evaluation(here.trial.values),
        )
        y = self.program.as_blocks(point, path.problem.multipliers(here, with_fixed=False))
        if (near := self._if_unbounded(point, here.trial.values.objective)) is not None:
            return Outcome(near, y, state.error, Verdict.UNBOUNDED)
        # Rounding may keep the scaled error from its tolerance, although the point is optimal.
        tol = KKT_TOL[point.x.dtype]
        is_level = before.error / 2 < state.error < tol and before.barrier == state.barrier
        if state.error > memory.tol and not (has_ended or is_level):
            return Outcome(point, y, state.error)
        last_step = x - path.problem.x(before.iterate.values)
        if verdict := self._without_minimum(point, last_step, memory):
            return Outcome(point, y, state.error, verdict)
        if (lower := path.way_down(state)) is not None:
            memory.state, memory.tol = lower, _FIRST_TOL[point.x.dtype]
            verdict = Verdict.GAVE_UP if memory.fruitless > self.method.patience else Verdict.NONE
            return Outcome(self._shown(path.problem.x(lower.iterate.values)), y, math.inf, verdict)
        signed = path.problem.multipliers(here)
        if has_ended or memory.tol < _LEAST_TOL:
            outcome = self._final(x, signed, memory.seen)
        else:
            outcome = self._judged(x, signed, memory.seen, tol / 100)
            memory.tol = min(memory.tol, state.error / 100)
        return outcome

    def _is_fruitless(self, memory: _Memory, state: FilterState) -> bool:
        """Progress is a new low of the barrier parameter, the KKT error, `θ` or the objective."""
        here = self._filter_path.point(state)
        theta = self._filter_path.problem.theta(here.iterate, here.trial)
        now = np.array([state.barrier, state.error, theta, here.trial.objective])
        lows = now + abs(now) * [0, 0.1, 0.1, 1e-6] < memory.records
        # A new barrier problem has its own lows.
        memory.records = np.where(lows | lows[0], now, memory.records)
        memory.fruitless = 0 if lows.any() else memory.fruitless + 1
        memory.jams = 0 if lows[0] else memory.jams + state.is_jammed
        return max(memory.fruitless, 5 * memory.jams) > self.method.patience

    def _if_unbounded(self, point: Evaluation, objective: float) -> Evaluation | None:
        """A feasible point that shows it."""
        is_low = objective < BOTTOM[point.x.dtype]
        if not is_low and (point.x.abs() <= self._limit).all():
            return None
        near = self._restored(point, _RESTORING_STEPS // 10)
        is_endless = is_low or falls_for_ever(self.task.objective, near, self._limit)
        return near if is_endless and (self.task.is_feasible(near) or is_rounding(near)) else None

    def _without_minimum(self, point: Evaluation, step: Array, memory: _Memory) -> Verdict:
        last, seen = map(self.program.tensor, (step, memory.seen))
        verdict = Verdict(int(without_minimum(self.task.objective, point, last, seen)))
        return verdict if verdict and self.task.is_feasible(point) else Verdict.NONE

    def _restored(self, point: Evaluation, steps: int) -> Evaluation:
        wanted = point.x.new_ones((), dtype=torch.bool)
        return restored(self.task, NearbyNewton(), point, wanted, steps)[0]

    def _shown(self, x: Array) -> Evaluation:
        return self.start.at(self.program.tensor(x))

    def _judged(self, x: Array, signed: Array, seen: Array, tol: float) -> Outcome:
        """An unknown whose bound is active is put on it, if all still holds there."""
        program, own = self.program, signed[: len(x)]
        bound = np.where(own > 0, program.upper[: len(x)], program.lower[: len(x)])
        distance = abs(x - bound)
        is_active = distance * abs(signed).max() < 1e-6 * abs(own) * np.maximum(seen, abs(bound))
        snapped = np.where(is_active, bound, x)
        if (snapped != x).any() and self.task.is_feasible(point := self._shown(snapped)):
            y = program.as_blocks(point, signed)
            if (residual := self._residual(point, y, seen)) <= tol:
                return Outcome(point, y, residual, Verdict.OPTIMAL)
        y = program.as_blocks(point := self._shown(x), signed)
        residual = self._residual(point, y, seen)
        is_optimal = residual <= tol and self.task.is_feasible(point)
        return Outcome(point, y, residual, Verdict.OPTIMAL if is_optimal else Verdict.NONE)

    def _final(self, x: Array, signed: Array, seen: Array) -> Outcome:
        """The path has ended here. Rounding may have left it just outside."""
        tol = KKT_TOL[self.start.x.dtype]
        outcome = self._judged(x, signed, seen, tol)
        if outcome.verdict is Verdict.NONE and outcome.kkt_residual <= tol:
            near = self._restored(outcome.point, _RESTORING_STEPS)
            if self._residual(near, outcome.multipliers, seen) <= tol:
                if self.task.is_feasible(near):
                    return outcome._replace(point=near, verdict=Verdict.OPTIMAL)
                if is_rounding(near):
                    return outcome._replace(point=near, verdict=Verdict.ROUNDING)
        return outcome._replace(verdict=outcome.verdict or Verdict.GAVE_UP)

    def _residual(self, point: Evaluation, y: Blocks, seen: Array) -> float:
        return float(kkt_residual(self.task.objective, point, y, self.program.tensor(seen)).largest)


def _stored(memory: _Memory) -> dict[str, Any]:
    def plain(state: Any) -> Any:
        return state and {
            k: tuple(v) if isinstance(v, tuple) else v for k, v in vars(state).items()
        }

    return {**vars(memory), "state": plain(memory.state), "best": plain(memory.best)}


def _revived(stored: dict[str, Any]) -> _Memory:
    kind = PathState if stored["is_quadratic"] else FilterState

    def state(plain: Any) -> Any:
        named = {"iterate": Iterate, "filter": Filter}
        return plain and kind(**{k: named[k](*v) if k in named else v for k, v in plain.items()})

    return _Memory(**{**stored, "state": state(stored["state"]), "best": state(stored["best"])})
