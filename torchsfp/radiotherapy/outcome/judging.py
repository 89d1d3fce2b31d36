"""Judging any weights against goals."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from torchsfp.basics.inputs import as_real
from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.influence import Influence
from torchsfp.radiotherapy.goals.goal import Goal, ResolvedGoal
from torchsfp.radiotherapy.goals.notation import parse_goals
from torchsfp.radiotherapy.goals.objective import Objective, ResolvedObjective
from torchsfp.radiotherapy.goals.penalties import ResolvedPenalty, StoredProblem
from torchsfp.radiotherapy.outcome.outcome import Outcome

Goals = Iterable[Goal | Objective] | str | None


def evaluate(case: Case, goals: Goals, weights: Any) -> Outcome:
    """Judge `weights`, from whatever source. `goals` is as for `plan`."""
    criteria, costs = resolve(case, goals)
    weights = checked_weights(weights, case, "weights")
    influence = Influence(case, torch.device("cpu"))
    return Outcome(case, weights, influence.voxels, influence.doses(weights), criteria, costs)


def resolve(
    case: Case, goals: Goals
) -> tuple[tuple[ResolvedGoal, ...], tuple[ResolvedObjective, ...]]:
    if not isinstance(case, Case):
        raise TypeError(f"the case must be a Case, not {type(case).__name__}; see load_case")
    if goals is None and not case.stored_goals:
        raise ValueError("no goals are given, and the case stores none that can be used")
    listed = case.stored_goals if goals is None else goals
    listed = parse_goals(listed) if isinstance(listed, str) else list(listed)
    for goal in listed:
        if not isinstance(goal, Goal | Objective):
            raise TypeError(f"goals must come from parse_goals or load_goals, not be {goal!r:.60}")
    criteria = tuple(goal.resolve(case) for goal in listed if isinstance(goal, Goal))
    if not criteria:
        raise ValueError("there are no goals; an objective needs at least one goal beside it")
    return criteria, tuple(goal.resolve(case) for goal in listed if isinstance(goal, Objective))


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
