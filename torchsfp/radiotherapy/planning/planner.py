"""`plan`: from a case and goals to beamlet weights."""

import contextlib
import math
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchsfp.basics.inputs import number, one_of
from torchsfp.callbacks.base import only_warn
from torchsfp.callbacks.tensorboard import TensorBoard
from torchsfp.linalg.sharded import is_first_rank
from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.influence import Influence, as_device
from torchsfp.radiotherapy.goals.statement import Metrics
from torchsfp.radiotherapy.models.dose_model import DoseModel
from torchsfp.radiotherapy.outcome.judging import (
    Goals,
    Resolution,
    checked_case,
    checked_weights,
    judged,
    resolve_all,
    resolve_stored,
)
from torchsfp.radiotherapy.outcome.outcome import Outcome, PlanStatus
from torchsfp.radiotherapy.outcome.targets import find_targets
from torchsfp.radiotherapy.planning.course import Course
from torchsfp.radiotherapy.planning.dose_bounds import DoseBounds
from torchsfp.radiotherapy.planning.logbook import Logbook
from torchsfp.radiotherapy.planning.methods import METHODS
from torchsfp.radiotherapy.planning.options import Options
from torchsfp.radiotherapy.planning.ordering import COMPROMISES, clinic_priorities
from torchsfp.radiotherapy.planning.precision import FLOAT32_MARK, iterates_in_float32
from torchsfp.radiotherapy.planning.roughness import Roughness, dose_roughness, fluence_roughness
from torchsfp.radiotherapy.planning.shaping import shaping_for
from torchsfp.radiotherapy.planning.sparing import Sparing, sparing
from torchsfp.radiotherapy.planning.spots import rounded
from torchsfp.radiotherapy.planning.stages import Journal, Stages, Stopped
from torchsfp.radiotherapy.planning.user_functions import UserFunctions
from torchsfp.radiotherapy.planning.weight_limits import least_spot, weight_domain
from torchsfp.radiotherapy.planning.weighted import WeightedSum

Folder = str | os.PathLike[str] | None

_SEARCHED_GY, _BISECTIONS = (1.0, 3000.0), 9  # in the hottest voxel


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
    metrics: Metrics | None = None,
    dose_model: Callable[..., Any] | None = None,
    fractions: int | None = None,
    min_spot: Any = None,
    apertures: int | None = None,
    min_aperture_weight: float = 0.0,
    min_opening_mm: float = 0.0,
    interdigitation: bool = True,
) -> Outcome:
    """Find beamlet weights that meet `goals`, or else the best compromise.

    Args:
        case: The matrix and the structures.
        goals: Parsed goals, or their text; by default the problem that the case stores.
        method: "lbfgs", "mm", "softmax", "bregman", "string-averaging" or "subgradient". Default:
            "lbfgs".
        smooth: "fluence" or "dose", whose total variation is lowered while the goals hold.
        start: Earlier weights to go on from.
        min_weight: A lower bound for all beamlets, or one for each. Default: 0.
        max_weight: Likewise an upper bound.
        device: Where the solves run, such as "cuda". Default: "cpu".
        sharded: Whether `case` holds only this rank's rows, as `load_case(shard=...)` reads them.
            Default: False.
        time_limit: In seconds.
        log_dir: A folder for TensorBoard events.
        checkpoint_dir: A folder to save the run in, and to resume from.
        progress: Whether to show a bar. None does so only on a terminal.
        skip_missing: Whether goals for structures that the case lacks are left out, and no error.
            Default: False.
        spare: Whether to go on from the first plan that passes, and lower the dose to healthy
            tissue. Default: True.
        compromise: Where goals without priorities conflict, "clinic" takes them in a clinic's
            order, and "shared" shares the miss among them by least squares. Default: "clinic".
        metrics: Torch functions from a region's doses to one number, by the names that goals use.
        dose_model: A torch function of each voxel's dose, and of the case's quantities and tissue
            values that it names, which gives the dose that goals, sparing and the report use.
        fractions: Their number, if the case does not give it. EQD2, BED and RBE models need it.
        min_spot: Every weight is zero or at least this: one number, or one for each beamlet.
        apertures: The most step-and-shoot apertures, over all beams. The weights are their fluence.
        min_aperture_weight: The least weight of an aperture. Default: 0.
        min_opening_mm: The least gap of an open leaf pair. Default: 0.
        interdigitation: Whether a leaf may pass the opposite leaves of the neighbouring pairs.
            Default: True.

    Returns:
        An `Outcome`. Check its `met`.

    Raises:
        GoalError: If a goal cannot be read, or does not fit the case.
        ValueError: If an option is wrong, or a user's function gives NaN.

    Examples:
        >>> import numpy as np, torchsfp.radiotherapy as rt
        >>> case = rt.Case(np.array([[1.0, 0.0], [0.5, 1.0]]), {"PTV": [0], "Cord": [1]})
        >>> rt.plan(case, "PTV: Min >= 2 Gy\\nCord: Max <= 1.5 Gy").met
        True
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
        metrics=metrics,
        dose_model=dose_model,
        fractions=fractions,
        min_spot=min_spot,
        apertures=apertures,
        min_aperture_weight=min_aperture_weight,
        min_opening_mm=min_opening_mm,
        interdigitation=interdigitation,
    )
    return Planner(case, goals, options).run(log_dir, checkpoint_dir, progress)


class Planner:
    """Making one checks all input, so that a caller need touch no file before that."""

    def __init__(self, case: Case, goals: Goals, options: Options) -> None:
        self.began, limit = time.perf_counter(), options.time_limit
        self.seconds = (
            math.inf if limit is None else number(limit, "the time limit", 0, closed=True)
        )
        case = checked_case(case).in_fractions(options.fractions)
        model = None if options.dose_model is None else DoseModel(options.dose_model, case)
        self.case, self.options = case, options
        self.resolved = _resolved(case, goals, options, model)
        criteria, self.penalties = self.resolved.criteria, self.resolved.penalties
        self.method = one_of(options.method, "the method", METHODS)
        device = as_device(options.device)
        self.influence = Influence(case, device, sharded=options.sharded, model=model)
        self.functions = UserFunctions(model, self.resolved, self.influence)
        self.domain = weight_domain(case, options.min_weight, options.max_weight)
        min_spot = least_spot(case, options.min_spot, self.domain)
        shaping = shaping_for(case, options, self.domain, min_spot)
        self.domain.to(device)

        is_clinic = one_of(options.compromise, "the compromise", COMPROMISES) == "clinic"
        priorities: Sequence[int | None] = [criterion.goal.priority for criterion in criteria]
        if has_clinic_order := is_clinic and all(priority is None for priority in priorities):
            priorities = clinic_priorities(criteria, case.voxel_volume_cc)
        self.bounds = bounds = DoseBounds(self.influence)
        self.goals = list(filter(None, map(bounds.of_goal, criteria, priorities)))
        self._check_method()
        has_targets = bool(find_targets(criteria))
        self.course = Course(
            has_clinic_order=has_clinic_order,
            shares_misses=not is_clinic,
            nominal_goals=bounds.of_nominal_goals(criteria),
            wishes=list(filter(None, map(bounds.of_objective, self.resolved.costs))),
            weighted=WeightedSum(self.influence, self.penalties) if self.penalties else None,
            sparing=self._sparing if options.spare and has_targets and not self.penalties else None,
            min_spot=None if min_spot is None else min_spot.to(device),
            shaping=shaping,
            roughness=self._roughness(options.smooth),
            notes=[*self.resolved.notes, *bounds.notes],
        )
        self.start = self._uniform() if options.start is None else self._given(options.start)
        self.functions.check(self.start)

    def _roughness(self, smooth: str | None) -> Roughness | None:
        if smooth is None:
            return None
        if one_of(smooth, "smooth", ["fluence", "dose"]) == "fluence":
            return fluence_roughness(self.case, self.influence.device)
        return dose_roughness(self.case, self.resolved.criteria, self.influence)

    def _sparing(self, as_formerly: bool) -> Sparing:
        uniform = self.start if self.options.start is None else self._uniform()
        return sparing(self.case, self.influence, self.resolved.criteria, uniform, as_formerly)

    def _check_method(self) -> None:
        takes_rows = METHODS[self.method].needs_one_matrix
        if self.options.sharded and takes_rows:
            raise ValueError(f"the method {self.method} takes rows in turn and cannot be sharded")
        for bound in self.goals:
            is_modelled = self.influence.model is not None
            if takes_rows and bound.by_voxel and (is_modelled or bound.scenarios > 1):
                raise ValueError(
                    f"the method {self.method} takes the rows of one matrix in turn, so it serves "
                    "no robust goal and no dose model; use another method"
                )
            if bound.allowed and not METHODS[self.method].has_dose_volume_goals:
                raise ValueError(
                    f"the method {self.method} bounds whole regions, and cannot express the "
                    f"dose-volume goal '{bound.text}'; use Min, Max or Mean, or another method"
                )

    def _given(self, start: Any) -> Tensor:
        weights = checked_weights(start, self.case, "the start's weights")
        return self.domain.project(torch.from_numpy(weights).to(self.influence.device))

    def _asked_doses(self) -> list[tuple[torch.nn.Module, float]]:
        asked = [(b.map, b.limit) for b in self.goals if not b.upper and b.floor == 0]
        own = (c for c in self.resolved.criteria if c.own is not None and not c.upper)
        asked += [(self.bounds.doses(criterion.voxels), criterion.dose) for criterion in own]
        return asked + ([] if self.course.weighted is None else self.course.weighted.asked_doses())

    def _uniform(self) -> Tensor:
        """Equal weights that give the targets their dose, whatever the matrix's unit."""
        ones = torch.ones(self.case.shape[1], dtype=torch.float64, device=self.influence.device)
        asked = self._asked_doses()
        if not asked and all(wish.upper for wish in self.course.wishes):
            self.course.notes.append(
                "No goal asks for any dose, so the weights are as low as they may be."
            )
        if self.influence.model is not None:
            return self.domain.project(_level_by_search(asked, ones, self.influence) * ones)
        doses = {m: float(m(ones).mean()) for m in dict.fromkeys(m for m, _ in asked)}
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
        settings += [] if self.influence.model is None else [self.influence.model.label]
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
            if log_dir is not None:
                writes = is_first_rank() or not self.options.sharded
                board = stack.enter_context(TensorBoard(log_dir)) if writes else None
                stages.log = Logbook(board, self.goals, self.course.wishes, self.functions.curves)
            try:
                self.course.follow(stages)
            except (Stopped, KeyboardInterrupt) as stop:
                ending = stop.status if isinstance(stop, Stopped) else PlanStatus.INTERRUPTED
            except torch.OutOfMemoryError:
                if self.options.sharded:  # the other ranks cannot know of it
                    raise
                ending = PlanStatus.INTERRUPTED
                self.course.notes.append("The device ran out of memory; this is the plan so far.")
                stages.log = None
            outcome = self._outcome(stages, ending)
            if stages.log is not None:
                stages.log.begin("the result")
                stages.log.record(torch.tensor(outcome.weights).to(stages.x), {})
        return outcome

    def _judged(self, x: Tensor) -> Outcome:
        weights = x.numpy(force=True) + 0.0  # which turns −0 into 0
        return judged(self.case, self.influence, self.resolved, weights)

    def _outcome(self, stages: Stages, ending: PlanStatus) -> Outcome:
        course, least = self.course, self.course.min_spot
        # A plan that was cut short may not have got to its spots yet.
        outcome = self._judged(stages.x if least is None else rounded(stages.x, least, self.domain))
        if course.shaping is not None:
            outcome = course.shaping.delivered(outcome, self._judged)
            course.notes += outcome.notes
        course.notes += self.functions.concluded(outcome, ending)
        before = None if course.before_sparing is None else self._judged(course.before_sparing)
        conflicts, is_free = [], least is None and course.shaping is None
        for conflict in course.conflicts:
            plans = [plan for plan in (outcome, before if is_free else None) if plan]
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


def _resolved(case: Case, goals: Goals, options: Options, model: DoseModel | None) -> Resolution:
    """Without goals, a stored weighted objective is lowered under its own constraints."""
    if goals is None:
        constraints, penalties = resolve_stored(case)
        if penalties:
            return Resolution(constraints, (), (), tuple(model.notes if model else ()), penalties)
    resolved = resolve_all(
        case, goals, skip_missing=options.skip_missing, metrics=options.metrics, model=model
    )
    if not resolved.criteria:
        raise ValueError("there are no goals to plan for: these can only be evaluated")
    return resolved


def _level_by_search(
    asked: list[tuple[torch.nn.Module, float]], ones: Tensor, influence: Influence
) -> float:
    """A model's dose is no multiple of the weights. The search stays among plausible doses."""
    dose = float(influence.matrix.product(ones).max())
    low, high = (gray / (dose or 1) for gray in _SEARCHED_GY)
    level = math.sqrt(low * high)
    for _ in range(_BISECTIONS if asked else 0):
        is_enough = all(float(doses(level * ones).mean()) >= limit for doses, limit in asked)
        low, high = (low, level) if is_enough else (level, high)
        level = math.sqrt(low * high)
    return level if asked else 0.0
