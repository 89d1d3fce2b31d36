"""Judging any weights against goals."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchsfp.basics.inputs import as_real
from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.influence import Influence
from torchsfp.radiotherapy.goals.checks import Check, criterion_or_check
from torchsfp.radiotherapy.goals.errors import GoalError, MissingStructure, TooSmall
from torchsfp.radiotherapy.goals.goal import Goal, ResolvedGoal
from torchsfp.radiotherapy.goals.missing import Missing
from torchsfp.radiotherapy.goals.notation import parse_goals
from torchsfp.radiotherapy.goals.objective import Objective, ResolvedObjective
from torchsfp.radiotherapy.goals.penalties import ResolvedPenalty, StoredProblem
from torchsfp.radiotherapy.goals.readings import notes_of, notes_on
from torchsfp.radiotherapy.outcome.outcome import Outcome

Goals = Iterable[Goal | Objective] | str | None


@dataclass(frozen=True)
class Resolution:
    """Goals on one case: what planning pursues, what is only evaluated, and how they were read."""

    criteria: tuple[ResolvedGoal, ...]
    costs: tuple[ResolvedObjective, ...]
    checks: tuple[Check, ...]
    notes: tuple[str, ...]


def evaluate(case: Case, goals: Goals, weights: Any, *, skip_missing: bool = False) -> Outcome:
    """Judge `weights`, from whatever source. `goals` and `skip_missing` are as for `plan`."""
    resolved = resolve_all(case, goals, skip_missing=skip_missing)
    weights = checked_weights(weights, case, "weights")
    influence = Influence(case, torch.device("cpu"))
    return Outcome(
        case,
        weights,
        influence.voxels,
        influence.doses(weights),
        resolved.criteria,
        resolved.costs,
        notes=resolved.notes,
        checks=resolved.checks,
    )


def resolve_all(case: Case, goals: Goals, *, skip_missing: bool = False) -> Resolution:
    """With `skip_missing`, goals that the case has no structure for are noted, and no error."""
    criteria, costs, checks, kept = [], [], [], []
    missing = Missing(case)
    unfit: list[GoalError] = []
    for goal in _listed(case, goals):
        try:
            if isinstance(goal, Objective):
                costs.append(goal.resolve(case))
            elif isinstance(resolved := criterion_or_check(goal, case), Check):
                checks.append(resolved)
            else:
                criteria.append(resolved)
            kept.append(goal)
        except (MissingStructure, TooSmall) as error:
            missing.add(goal, error)
        except GoalError as error:
            unfit.append(error)
    found = [each.region for each in criteria] + [each.goal.region for each in checks]
    if missing and not skip_missing:
        raise missing.error(found)
    if unfit:
        raise unfit[0]
    if missing and not found:
        raise missing.nothing_left()
    if not found:
        raise ValueError("there are no goals; an objective needs at least one goal beside it")
    notes = [*missing.notes(found), *notes_on(case, kept), *notes_of(c.goal for c in checks)]
    return Resolution(tuple(criteria), tuple(costs), tuple(checks), tuple(dict.fromkeys(notes)))


def _listed(case: Case, goals: Goals) -> list[Goal | Objective]:
    if not isinstance(case, Case):
        raise TypeError(f"the case must be a Case, not {type(case).__name__}; see load_case")
    if goals is None and not case.stored_goals:
        raise ValueError("no goals are given, and the case stores none that can be used")
    listed = case.stored_goals if goals is None else goals
    listed = parse_goals(listed) if isinstance(listed, str) else list(listed)
    for goal in listed:
        if not isinstance(goal, Goal | Objective):
            raise TypeError(f"goals must come from parse_goals or load_goals, not be {goal!r:.60}")
    return listed


def resolve_stored(case: Case) -> tuple[tuple[ResolvedGoal, ...], tuple[ResolvedPenalty, ...]]:
    """The constraints and the penalty terms of the case's stored problem; none if it has none."""
    problem: StoredProblem = case.stored_problem or StoredProblem()
    return (
        tuple(goal.resolve(case) for goal in problem.constraints),
        tuple(term.resolve(case) for term in problem.penalties),
    )


def checked_weights(weights: Any, case: Case, what: str) -> np.ndarray:
    array = np.array(as_real(weights, what).numpy(force=True), np.float64)
    if array.shape != (case.shape[1],):
        raise ValueError(f"{what} must have shape ({case.shape[1]},), not {array.shape}")
    if array.min() < 0:
        raise ValueError(f"{what} must not be negative, but beamlet {array.argmin()} is")
    return array
