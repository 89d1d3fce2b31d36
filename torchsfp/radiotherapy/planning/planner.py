"""`plan`: from a case and goals to beamlet weights."""

import contextlib
import math
import os
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.basics.inputs import as_real, number, one_of
from torchsfp.callbacks.base import only_warn
from torchsfp.callbacks.tensorboard import TensorBoard
from torchsfp.linalg.sharded import is_first_rank
from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.influence import Influence, as_device
from torchsfp.radiotherapy.goals.penalties import ResolvedPenalty
from torchsfp.radiotherapy.outcome.judging import (
    Goals,
    Resolution,
    checked_weights,
    resolve_all,
    resolve_stored,
)
from torchsfp.radiotherapy.outcome.outcome import Outcome, PlanStatus
from torchsfp.radiotherapy.outcome.targets import find_targets
from torchsfp.radiotherapy.planning.course import Course
from torchsfp.radiotherapy.planning.dose_bounds import DoseBounds
from torchsfp.radiotherapy.planning.methods import METHODS
from torchsfp.radiotherapy.planning.options import Options
from torchsfp.radiotherapy.planning.ordering import COMPROMISES, clinic_priorities
from torchsfp.radiotherapy.planning.precision import FLOAT32_MARK, iterates_in_float32
from torchsfp.radiotherapy.planning.roughness import Roughness, dose_roughness, fluence_roughness
from torchsfp.radiotherapy.planning.sparing import Sparing, sparing
from torchsfp.radiotherapy.planning.stages import Journal, Stages, Stopped
from torchsfp.radiotherapy.planning.weighted import WeightedSum
from torchsfp.sets.boxes import Box

Folder = str | os.PathLike[str] | None


def plan(
    case: Case,
    goals: Goals = None,
    *,
    method: str = "lbfgs",
    smooth: str | None = None,
    start: Any = None,
    min_weight: Any = 0.0,
    max_weight: Any = None,
    device: str | torch.device = "cpu",
    sharded: bool = False,
    time_limit: float | None = None,
    log_dir: Folder = None,
    checkpoint_dir: Folder = None,
    progress: bool | None = None,
    skip_missing: bool = False,
    spare: bool = True,
    compromise: str = "clinic",
) -> Outcome:
    """Find beamlet weights that meet `goals`, or else the best compromise.

    goals: parsed goals, or their text; by default the problem that the case stores.
    method: "lbfgs", "mm", "softmax", "bregman", "string-averaging" or "subgradient".
    smooth: "fluence" or "dose", whose total variation is lowered while the goals hold.
    start: earlier weights to go on from.
    min_weight, max_weight: a bound for all beamlets, or one for each.
    sharded: whether `case` holds only this rank's rows, as `load_case(shard=...)` reads them.
    time_limit: in seconds.
    log_dir: a folder for TensorBoard events.
    checkpoint_dir: a folder to save the run in, and to resume from.
    skip_missing: whether goals for structures that the case lacks are left out, and no error.
    spare: whether to go on from the first plan that passes, and lower the dose to healthy tissue.
    compromise: where goals without priorities conflict, "clinic" takes them in a clinic's order,
        and "shared" shares the miss among them by least squares.
    """
    options = Options(
        method=method,
        smooth=smooth,
        start=start,
        min_weight=min_weight,
        max_weight=max_weight,
        device=device,
        sharded=sharded,
        time_limit=time_limit,
        skip_missing=skip_missing,
        spare=spare,
        compromise=compromise,
    )
    return Planner(case, goals, options).run(log_dir, checkpoint_dir, progress)


class Planner:
    """Making one checks all input, so that a caller need touch no file before that."""

    def __init__(self, case: Case, goals: Goals, options: Options) -> None:
        self.began, limit = time.perf_counter(), options.time_limit
        self.seconds = (
            math.inf if limit is None else number(limit, "the time limit", 0, closed=True)
        )
        self.case, self.options = case, options
        self.resolved, self.penalties = _resolved(case, goals, options.skip_missing)
        criteria = self.resolved.criteria
        self.method = one_of(options.method, "the method", METHODS)
        self.influence = Influence(case, as_device(options.device), sharded=options.sharded)

        is_clinic = one_of(options.compromise, "the compromise", COMPROMISES) == "clinic"
        priorities: Sequence[int | None] = [criterion.goal.priority for criterion in criteria]
        if has_clinic_order := is_clinic and all(priority is None for priority in priorities):
            priorities = clinic_priorities(criteria, case.voxel_volume_cc)
        bounds = DoseBounds(self.influence)
        self.goals = list(filter(None, map(bounds.of_goal, criteria, priorities)))
        self._check_method()
        has_targets = bool(find_targets(criteria))
        self.course = Course(
            has_clinic_order=has_clinic_order,
            shares_misses=not is_clinic,
            wishes=list(filter(None, map(bounds.of_objective, self.resolved.costs))),
            weighted=WeightedSum(self.influence, self.penalties) if self.penalties else None,
            sparing=self._sparing if options.spare and has_targets and not self.penalties else None,
            roughness=self._roughness(options.smooth),
            notes=[*self.resolved.notes, *bounds.notes],
        )
        self.domain = _domain(case, options.min_weight, options.max_weight)
        self.domain.to(self.influence.device)
        self.start = self._uniform() if options.start is None else self._given(options.start)

    def _roughness(self, smooth: str | None) -> Roughness | None:
        if smooth is None:
            return None
        if one_of(smooth, "smooth", ["fluence", "dose"]) == "fluence":
            return fluence_roughness(self.case, self.influence.device)
        return dose_roughness(self.case, self.resolved.criteria, self.influence)

    def _sparing(self) -> Sparing:
        uniform = self.start if self.options.start is None else self._uniform()
        return sparing(self.case, self.influence, self.resolved.criteria, uniform)

    def _check_method(self) -> None:
        if self.options.sharded and self.method == "string-averaging":
            raise ValueError("the method string-averaging takes rows in turn and cannot be sharded")
        for bound in self.goals:
            if bound.allowed and not METHODS[self.method].has_dose_volume_goals:
                raise ValueError(
                    f"the method {self.method} bounds whole regions, and cannot express the "
                    f"dose-volume goal '{bound.text}'; use Min, Max or Mean, or another method"
                )

    def _given(self, start: Any) -> Tensor:
        weights = checked_weights(start, self.case, "the start's weights")
        return self.domain.project(torch.from_numpy(weights).to(self.influence.device))

    def _asked_doses(self) -> list[tuple[torch.nn.Module, float]]:
        asked = [(bound.map, bound.limit) for bound in self.goals if not bound.upper]
        return asked + ([] if self.course.weighted is None else self.course.weighted.asked_doses())

    def _uniform(self) -> Tensor:
        """Equal weights that give the targets their dose, whatever the matrix's unit."""
        ones = torch.ones(self.case.shape[1], dtype=torch.float64, device=self.influence.device)
        asked = self._asked_doses()
        doses = {m: float(m(ones).mean()) for m in dict.fromkeys(m for m, _ in asked)}
        if not asked and all(wish.upper for wish in self.course.wishes):
            self.course.notes.append(
                "No goal asks for any dose, so the weights are as low as they may be."
            )
        level = max((limit / doses[m] for m, limit in asked if doses[m] > 0), default=0.0)
        return self.domain.project(level * ones)

    def _dose_scale(self) -> float:
        """The highest dose asked for, or else the highest allowed."""
        criteria, stored = self.resolved.criteria, [p.term.dose for p in self.penalties]
        asked = max((criterion.dose for criterion in criteria if not criterion.upper), default=0.0)
        return asked or max([*(criterion.dose for criterion in criteria), *stored]) or 1.0

    def run(self, log_dir: Folder, checkpoint_dir: Folder, progress: bool | None) -> Outcome:
        described = [(c.text, c.dose, c.goal.priority) for c in self.resolved.criteria]
        settings = [*described, *(cost.text for cost in self.resolved.costs), self.options.smooth]
        journal = Journal(None if checkpoint_dir is None else Path(checkpoint_dir))
        journal.prefix += "-stored" * bool(self.penalties)
        stages = Stages(
            self.start,
            self.influence,
            self.goals,
            self.domain,
            METHODS[self.method],
            self._dose_scale(),
            repr(settings),
            self.began + self.seconds,
            journal,
            progress,
        )
        if iterates_in_float32(self.start, journal.folder):
            stages.dtype, journal.prefix = torch.float32, journal.prefix + FLOAT32_MARK
        ending = PlanStatus.COMPROMISE
        if journal.folder is not None:  # so that even a run killed at once can resume
            with only_warn("checkpoints"):
                journal.folder.mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as stack, torch.no_grad():
            if log_dir is not None and (is_first_rank() or not self.options.sharded):
                stages.log = stack.enter_context(TensorBoard(log_dir))
            try:
                self.course.follow(stages)
            except (Stopped, KeyboardInterrupt) as stop:
                ending = stop.status if isinstance(stop, Stopped) else PlanStatus.INTERRUPTED
            except torch.OutOfMemoryError:
                if self.options.sharded:  # the other ranks cannot know of it
                    raise
                ending = PlanStatus.INTERRUPTED
                self.course.notes.append("The device ran out of memory; this is the plan so far.")
        return self._outcome(stages, ending)

    def _judged(self, x: Tensor) -> Outcome:
        weights = x.numpy(force=True) + 0.0  # which turns −0 into 0
        doses, costs = self.influence.doses(weights), self.penalties or self.resolved.costs
        criteria, checks = self.resolved.criteria, self.resolved.checks
        return Outcome(
            self.case, weights, self.influence.voxels, doses, criteria, costs, checks=checks
        )

    def _outcome(self, stages: Stages, ending: PlanStatus) -> Outcome:
        course, outcome = self.course, self._judged(stages.x)
        before = None if course.before_sparing is None else self._judged(course.before_sparing)
        conflicts = []
        for conflict in course.conflicts:
            plans = [plan for plan in (outcome, before) if plan is not None]
            verdicts = [next(v for v in plan.goals if v.text == conflict.goal) for plan in plans]
            if not verdicts[0].met:
                nearest = min((v.value for v in verdicts), key=lambda v: abs(v - verdicts[0].limit))
                conflicts.append(replace(conflict, nearest=nearest))
        return replace(
            outcome,
            ending=ending,
            method=self.method,
            conflicts=tuple(conflicts),
            smoothing=course.smoothing,
            history=stages.journal.history(),
            elapsed=time.perf_counter() - self.began,
            notes=tuple(dict.fromkeys(course.notes)),
            before_sparing=before,
        )


def _resolved(
    case: Case, goals: Goals, skip_missing: bool
) -> tuple[Resolution, tuple[ResolvedPenalty, ...]]:
    """Without goals, a stored weighted objective is lowered under its own constraints."""
    if goals is None and isinstance(case, Case):
        constraints, penalties = resolve_stored(case)
        if penalties:
            return Resolution(constraints, (), (), ()), penalties
    resolved = resolve_all(case, goals, skip_missing=skip_missing)
    if not resolved.criteria:
        raise ValueError("there are no goals to plan for: these can only be evaluated")
    return resolved, ()


def _domain(case: Case, min_weight: Any, max_weight: Any) -> Box:
    lower = as_real(min_weight, "the least weight")
    upper = None if max_weight is None else as_real(max_weight, "the most weight", infinite=True)
    for side in (lower, upper):
        if side is not None and side.shape not in ((), (case.shape[1],)):
            raise ValueError(
                f"a bound on the weights is one number or {case.shape[1]}, "
                f"not of shape {tuple(side.shape)}"
            )
    if np.any(lower.numpy(force=True) < 0):
        raise ValueError("the least weight must not be negative")
    if upper is not None and (upper < lower.to(upper.device)).any():
        raise ValueError("the least weight exceeds the most weight")
    return Box(lower, upper)
