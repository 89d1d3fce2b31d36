"""`plan`: from a case and goals to beamlet weights."""

import contextlib
import math
import os
import time
from collections.abc import Sequence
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
from torchsfp.radiotherapy.goals.goal import ResolvedGoal
from torchsfp.radiotherapy.outcome.judging import Goals, checked_weights, resolve_all
from torchsfp.radiotherapy.outcome.outcome import Conflict, Outcome, PlanStatus
from torchsfp.radiotherapy.planning.conflicts import find_conflicts
from torchsfp.radiotherapy.planning.dose_bounds import DoseBounds
from torchsfp.radiotherapy.planning.meeting import meet_in_order
from torchsfp.radiotherapy.planning.methods import METHODS
from torchsfp.radiotherapy.planning.options import Options
from torchsfp.radiotherapy.planning.refining import lower, smooth
from torchsfp.radiotherapy.planning.roughness import dose_roughness, fluence_roughness
from torchsfp.radiotherapy.planning.stages import Journal, Stages, Stopped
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
) -> Outcome:
    """Find beamlet weights that meet `goals`, or else the best compromise.

    goals: parsed goals, or their text; by default those that the case stores.
    method: "lbfgs", "mm", "softmax", "bregman", "string-averaging" or "subgradient".
    smooth: "fluence" or "dose", whose total variation is lowered while the goals hold.
    start: earlier weights to go on from.
    min_weight, max_weight: a bound for all beamlets, or one for each.
    sharded: whether `case` holds only this rank's rows, as `load_case(shard=...)` reads them.
    time_limit: in seconds.
    log_dir: a folder for TensorBoard events.
    checkpoint_dir: a folder to save the run in, and to resume from.
    skip_missing: whether goals for structures that the case lacks are left out, and no error.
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
    )
    return Planner(case, goals, options).run(log_dir, checkpoint_dir, progress)


class Planner:
    """Making one checks all input, so that a caller need touch no file before that."""

    def __init__(self, case: Case, goals: Goals, options: Options) -> None:
        time_limit, smoothing, start = options.time_limit, options.smooth, options.start
        self.began = time.perf_counter()
        self.seconds = (
            math.inf if time_limit is None else number(time_limit, "the time limit", 0, closed=True)
        )
        self.case, self.sharded = case, options.sharded
        resolved = resolve_all(case, goals, skip_missing=options.skip_missing)
        self.criteria, self.costs, self.checks = resolved.criteria, resolved.costs, resolved.checks
        if not self.criteria:
            raise ValueError("there are no goals to plan for: these can only be evaluated")
        self.method = one_of(options.method, "the method", METHODS)
        self.smoothing = (
            None if smoothing is None else one_of(smoothing, "smooth", ["fluence", "dose"])
        )
        self.influence = Influence(case, as_device(options.device), sharded=self.sharded)
        bounds = DoseBounds(self.influence)
        self.goals = [bound for bound in map(bounds.of_goal, self.criteria) if bound is not None]
        self.objectives = [
            bound for bound in map(bounds.of_objective, self.costs) if bound is not None
        ]
        self.notes = [*resolved.notes, *bounds.notes]
        self._check_method()
        self.roughness = None
        if self.smoothing == "fluence":
            self.roughness = fluence_roughness(case, self.influence.device)
        elif self.smoothing == "dose":
            self.roughness = dose_roughness(case, self.criteria, self.influence)
        self.domain = _domain(case, options.min_weight, options.max_weight).to(
            self.influence.device
        )
        self.start = self._uniform() if start is None else self._given(start)

    def _check_method(self) -> None:
        if self.sharded and self.method == "string-averaging":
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

    def _uniform(self) -> Tensor:
        """Equal weights that give the targets their dose, whatever the matrix's unit."""
        ones = torch.ones(self.case.shape[1], dtype=torch.float64, device=self.influence.device)
        targets = [bound for bound in self.goals if not bound.upper]
        doses = {m: float(m(ones).mean()) for m in dict.fromkeys(bound.map for bound in targets)}
        if not targets:
            self.notes.append(
                "No goal asks for any dose, so the weights are as low as they may be."
            )
        level = max((a.limit / doses[a.map] for a in targets if doses[a.map] > 0), default=0.0)
        return self.domain.project(level * ones)

    def run(self, log_dir: Folder, checkpoint_dir: Folder, progress: bool | None) -> Outcome:
        described = [(c.text, c.dose, c.goal.priority) for c in self.criteria]
        stages = Stages(
            self.start,
            self.goals,
            self.domain,
            METHODS[self.method],
            _dose_scale(self.criteria),
            repr([*described, *(cost.text for cost in self.costs), self.smoothing]),
            self.began + self.seconds,
            Journal(None if checkpoint_dir is None else Path(checkpoint_dir)),
            progress,
        )
        ending = PlanStatus.COMPROMISE
        smoothing: dict[str, float] = {}
        conflicts: tuple[Conflict, ...] = ()
        if stages.journal.folder is not None:  # so that even a run killed at once can resume
            with only_warn("checkpoints"):
                stages.journal.folder.mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as stack, torch.no_grad():
            if log_dir is not None and (is_first_rank() or not self.sharded):
                stages.log = stack.enter_context(TensorBoard(log_dir))
            try:
                if self.goals and meet_in_order(stages, self.goals):
                    self._refine(stages, smoothing)
                elif self.goals:
                    conflicts = find_conflicts(stages)
                    if self.objectives or self.smoothing:
                        self.notes.append("Objectives and smoothing wait until all goals hold.")
            except (Stopped, KeyboardInterrupt) as stop:
                ending = stop.status if isinstance(stop, Stopped) else PlanStatus.INTERRUPTED
        weights = stages.x.numpy(force=True) + 0.0  # which turns −0 into 0
        return Outcome(
            self.case,
            weights,
            self.influence.voxels,
            self.influence.doses(weights),
            self.criteria,
            self.costs,
            ending,
            self.method,
            conflicts,
            smoothing,
            stages.journal.history(),
            time.perf_counter() - self.began,
            tuple(self.notes),
            checks=self.checks,
        )

    def _refine(self, stages: Stages, smoothing: dict[str, float]) -> None:
        """Objectives in the order written, and then smoothing. Each keeps what came before."""
        held = list(self.goals)
        try:
            for objective in self.objectives:
                held.append(lower(stages, held, objective))
            if self.roughness is not None:
                smoothing["before"] = float(self.roughness(stages.x))
                smooth(stages, held, self.roughness)
        except Stopped:
            self.notes.append("Planning was cut short while it was improving the plan.")
            raise
        finally:
            if smoothing and self.roughness is not None:
                smoothing["after"] = float(self.roughness(stages.x))


def _dose_scale(criteria: Sequence[ResolvedGoal]) -> float:
    """The highest dose asked for, or else the highest allowed."""
    asked = [criterion.dose for criterion in criteria if not criterion.upper]
    return max(asked, default=0.0) or max(criterion.dose for criterion in criteria) or 1.0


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
