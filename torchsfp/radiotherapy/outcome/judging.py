"""Judging any weights against goals."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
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
from torchsfp.radiotherapy.goals.notation import check_metric_name, parse_goals
from torchsfp.radiotherapy.goals.objective import Objective, ResolvedObjective
from torchsfp.radiotherapy.goals.penalties import ResolvedPenalty, StoredProblem
from torchsfp.radiotherapy.goals.readings import notes_of, notes_on
from torchsfp.radiotherapy.goals.statement import Metrics
from torchsfp.radiotherapy.models.dose_model import DoseModel
from torchsfp.radiotherapy.outcome.outcome import Outcome

Goals = Iterable[Goal | Objective] | str | None


@dataclass(frozen=True)
class Resolution:
    """Goals on one case: what planning pursues, what is only evaluated, and how they were read."""

    criteria: tuple[ResolvedGoal, ...]
    costs: tuple[ResolvedObjective, ...]
    checks: tuple[Check, ...]
    notes: tuple[str, ...]
    penalties: tuple[ResolvedPenalty, ...] = ()


def evaluate(
    case: Case,
    goals: Goals,
    weights: Any,
    *,
    skip_missing: bool = False,
    metrics: Metrics | None = None,
    dose_model: Callable[..., Any] | None = None,
    fractions: int | None = None,
) -> Outcome:
    """Judge beamlet weights, from whatever source, against goals.

    Args:
        case: The matrix and the structures.
        goals: Parsed goals, or their text.
        weights: One for each column of the case.
        skip_missing: As for `plan`. Default: False.
        metrics: Likewise.
        dose_model: Likewise.
        fractions: Likewise.

    Returns:
        An `Outcome`.

    Raises:
        GoalError: If a goal cannot be read, or does not fit the case.

    Examples:
        >>> import numpy as np, torchsfp.radiotherapy as rt
        >>> case = rt.Case(np.array([[1.0, 0.0], [0.5, 1.0]]), {"PTV": [0], "Cord": [1]})
        >>> rt.evaluate(case, "PTV: Min >= 2 Gy", [2.0, 0.0]).met
        True
    """
    case = checked_case(case).in_fractions(fractions)
    model = None if dose_model is None else DoseModel(dose_model, case)
    resolved = resolve_all(case, goals, skip_missing=skip_missing, metrics=metrics, model=model)
    weights = checked_weights(weights, case, "weights")
    outcome = judged(case, Influence(case, torch.device("cpu"), model=model), resolved, weights)
    return replace(outcome, notes=resolved.notes).checked()


def judged(case: Case, influence: Influence, resolved: Resolution, weights: np.ndarray) -> Outcome:
    others = list(enumerate(influence.scenarios))[1:]
    return Outcome(
        case,
        weights,
        *influence.doses(weights),
        resolved.criteria,
        resolved.penalties or resolved.costs,
        checks=resolved.checks,
        model_label=None if influence.model is None else influence.model.label,
        scenario_doses=tuple((name, *influence.doses(weights, k)) for k, name in others),
    )


def resolve_all(
    case: Case,
    goals: Goals,
    *,
    skip_missing: bool = False,
    metrics: Metrics | None = None,
    model: DoseModel | None = None,
) -> Resolution:
    """With `skip_missing`, goals that the case has no structure for are noted, and no error."""
    criteria, costs, checks, kept = [], [], [], []
    missing = Missing(case)
    unfit: list[GoalError] = []
    for goal in _listed(checked_case(case), goals, _metric_names(metrics)):
        try:
            if isinstance(goal, Objective):
                costs.append(goal.resolve(case, metrics))
            elif isinstance(resolved := criterion_or_check(goal, case, metrics), Check):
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
    notes = [*missing.notes(found), *notes_on(case, kept, model is not None)]
    notes += [*notes_of(c.goal for c in checks), *([] if model is None else model.notes)]
    return Resolution(tuple(criteria), tuple(costs), tuple(checks), tuple(dict.fromkeys(notes)))


def checked_case(case: Any) -> Case:
    if not isinstance(case, Case):
        raise TypeError(f"the case must be a Case, not {type(case).__name__}; see load_case")
    return case


def _metric_names(metrics: Metrics | None) -> list[str]:
    if metrics is not None and not isinstance(metrics, Mapping):
        raise ValueError(f"metrics must be a dictionary of functions by name, not {metrics!r:.60}")
    for name in metrics or ():
        check_metric_name(name)
    return list(metrics or ())


def _listed(case: Case, goals: Goals, metrics: list[str]) -> list[Goal | Objective]:
    if goals is None and not case.stored_goals:
        raise ValueError("no goals are given, and the case stores none that can be used")
    listed = case.stored_goals if goals is None else goals
    listed = parse_goals(listed, metrics=metrics) if isinstance(listed, str) else list(listed)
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
