"""The verdict on where a path has ended, by the user's own functions and sets."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg.by_item import Array, PerItem, largest, merged, placed, taken
from torchsfp.methods.augmented_lagrangian.scaling import units_of
from torchsfp.methods.kkt import KKT_TOL, kkt_residual
from torchsfp.methods.progress import Blocks, Task, Verdict
from torchsfp.methods.restoring import NearbyNewton, restored
from torchsfp.methods.runaway import BOTTOM, falls_for_ever, far_limit, without_minimum
from torchsfp.problem.evaluation import Evaluation
from torchsfp.problem.program import Program
from torchsfp.solvers.stationarity import is_rounding

_RESTORING_STEPS = 300


class Outcome(NamedTuple):
    point: Evaluation
    multipliers: Blocks
    kkt_residual: PerItem
    verdict: PerItem

    def where(self, items: PerItem, other: "Outcome") -> "Outcome":
        if items.all() or not items.any():
            return self if items.any() else other
        keep = torch.from_numpy(items).to(self.point.x.device)
        pairs = zip(self.multipliers, other.multipliers, strict=True)
        y = tuple(mine.where(keep.unsqueeze(-1), theirs) for mine, theirs in pairs)
        return Outcome(self.point.where(keep, other.point), y, *merged(items, self[2:], other[2:]))

    def placed(self, index: Array | int, part: "Outcome") -> "Outcome":
        def put(whole: Tensor, new: Tensor) -> Tensor:
            whole = whole.clone()
            whole[index] = new
            return whole

        point = Evaluation(self.point.problem, put(self.point.x, part.point.x))
        y = tuple(map(put, self.multipliers, part.multipliers))
        return Outcome(point, y, *placed(self[2:], index, part[2:]))


class End(NamedTuple):
    """Of a path. `seen` is the largest size that each unknown has had."""

    x: Array
    signed: Array
    seen: Array


def on_host(flags: Tensor) -> PerItem:
    return flags.numpy(force=True)[()]


@dataclass(frozen=True)
class Judge:
    task: Task
    program: Program

    def for_items(self, index: Array) -> "Judge":
        return Judge.of(self.task, self.program.for_items(index))

    @classmethod
    def of(cls, task: Task, program: Program) -> "Judge":
        """`program` may have only some of the task's items."""
        objective = program.objective or task.objective
        return cls(Task(objective, program.point, None, task.is_warm, task.entrywise), program)

    def of_some(
        self, items: PerItem, judge: Callable[["Judge", End], Outcome], end: End, others: Outcome
    ) -> Outcome:
        if items.all() or not items.any():
            return judge(self, end) if items.any() else others
        index = np.flatnonzero(items)
        return others.placed(index, judge(self.for_items(index), taken(end, index)))

    def shown(self, x: Array, signed: Array, residual: PerItem) -> Outcome:
        """With no verdict."""
        point = self.task.start.at(self.program.tensor(x))
        none = np.zeros(np.shape(residual), int)[()]
        return Outcome(point, self.program.multipliers(point, signed), residual, none)

    def on_the_way(self, end: End) -> Outcome:
        """While the path can go on, more digits cost little."""
        return self._judged(end, KKT_TOL[self.task.start.x.dtype] / 100)

    def at_the_end(self, end: End) -> Outcome:
        """Rounding may have left the point just outside."""
        tol = KKT_TOL[self.task.start.x.dtype]
        outcome = self._judged(end, tol)
        is_outside = (outcome.verdict == Verdict.NONE) & (outcome.kkt_residual <= tol)
        outcome = self.of_some(is_outside, Judge._brought_inside, end, outcome)
        is_open = outcome.verdict == Verdict.NONE
        return outcome._replace(verdict=np.where(is_open, Verdict.GAVE_UP, outcome.verdict)[()])

    def _brought_inside(self, end: End) -> Outcome:
        tol = KKT_TOL[self.task.start.x.dtype]
        outcome = self._tested(end.x, end, tol)
        near = self._restored(outcome.point, np.True_, _RESTORING_STEPS)
        is_close = self._residual(near, outcome.multipliers, end.seen) <= tol
        verdict = is_close * on_host(self.task.is_feasible(near)) * Verdict.OPTIMAL
        if (is_close := is_close & (verdict == Verdict.NONE)).any():
            verdict = verdict + (is_close & on_host(is_rounding(near))) * Verdict.ROUNDING
        return outcome._replace(point=near, verdict=verdict).where(verdict != Verdict.NONE, outcome)

    def _judged(self, end: End, tol: float) -> Outcome:
        """An unknown whose bound is active is put on it, if all still holds there."""
        (x, signed, seen), program = end, self.program
        own = signed[: len(x)]
        bound = np.where(own > 0, program.upper[: len(x)], program.lower[: len(x)])
        is_active = abs(x - bound) * largest(signed) < 1e-6 * abs(own) * np.maximum(
            seen, abs(bound)
        )
        snapped = np.where(is_active, bound, x)
        outcome = self._tested(snapped, end, tol)
        again = (outcome.verdict == Verdict.NONE) & (snapped != x).any(0)
        return self.of_some(again, lambda judge, own: judge._tested(own.x, own, tol), end, outcome)

    def _tested(self, x: Array, end: End, tol: float) -> Outcome:
        point, y, *_ = self.shown(x, end.signed, 0.0)
        residual = self._residual(point, y, end.seen)
        if (is_optimal := residual <= tol).any():
            is_optimal = is_optimal & on_host(self.task.is_feasible(point))
        return Outcome(point, y, residual, is_optimal * Verdict.OPTIMAL)

    def _residual(self, point: Evaluation, y: Blocks, seen: Array) -> PerItem:
        found = kkt_residual(self.task.objective, point, y, self.program.tensor(seen))
        return on_host(found.largest.double())

    def if_unbounded(self, outcome: Outcome, objective: PerItem) -> Outcome:
        """Then its point is a feasible one that shows it."""
        start, point = self.task.start, outcome.point
        limit = start.problem.remember("far limit", lambda: far_limit(units_of(start.x.abs())))
        is_low = objective < BOTTOM[point.x.dtype]
        if not (is_far := is_low | ~on_host((point.x.abs() <= limit).all(-1))).any():
            return outcome
        near = self._restored(point, is_far, _RESTORING_STEPS // 10)
        is_endless = is_far & (is_low | on_host(falls_for_ever(self.task.objective, near, limit)))
        if is_endless.any():
            is_endless = is_endless & on_host(self.task.is_feasible(near) | is_rounding(near))
        endless = outcome._replace(point=near, verdict=is_endless * Verdict.UNBOUNDED)
        return endless.where(is_endless, outcome)

    def if_without_minimum(self, outcome: Outcome, step: Array, seen: Array) -> Outcome:
        last, sizes = map(self.program.tensor, (step, seen))
        verdict = on_host(without_minimum(self.task.objective, outcome.point, last, sizes))
        if not verdict.any():
            return outcome
        verdict = verdict * on_host(self.task.is_feasible(outcome.point))
        return outcome._replace(verdict=merged(verdict != Verdict.NONE, verdict, outcome.verdict))

    def _restored(self, point: Evaluation, items: PerItem, steps: int) -> Evaluation:
        wanted = torch.as_tensor(np.array(items), device=point.x.device).expand(point.x.shape[:-1])
        return restored(self.task, NearbyNewton(), point, wanted, steps)[0]
