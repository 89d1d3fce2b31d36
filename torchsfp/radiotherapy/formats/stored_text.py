"""A case's stored goals and stored problem as the text that a case file holds."""

import json
from collections.abc import Collection, Iterable
from dataclasses import asdict, replace

from torchsfp.radiotherapy.case.regions import fold
from torchsfp.radiotherapy.goals.goal import Goal
from torchsfp.radiotherapy.goals.notation import format_goals, parse_goals
from torchsfp.radiotherapy.goals.objective import Objective
from torchsfp.radiotherapy.goals.penalties import Penalty, StoredProblem


def goals_as_text(goals: Iterable[Goal | Objective], names: Collection[str]) -> str:
    """Text that means the same on a case whose structures have these names."""
    settled = [replace(goal, prescription=goal.prescription_among(names)) for goal in goals]
    text = format_goals(settled)
    if _comparable(parse_goals(text)) != _comparable(settled):
        raise ValueError("the stored goals cannot be saved: as text they would read differently")
    return text


def penalties_as_text(penalties: Iterable[Penalty]) -> str:
    return json.dumps([asdict(term) for term in penalties], default=float)


def read_problem(constraints: str, penalties: str) -> StoredProblem:
    statements = parse_goals(constraints)
    goals = tuple(each for each in statements if isinstance(each, Goal))
    if len(goals) < len(statements):
        raise ValueError("stored_constraints must hold goals only, and no objective")
    try:
        return StoredProblem(
            goals, tuple(Penalty(**term) for term in json.loads(penalties or "[]"))
        )
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise ValueError(f"stored_penalties is no JSON list of penalty terms: {error}") from None


def _comparable(goals: Iterable[Goal | Objective]) -> list[Goal | Objective]:
    return [replace(goal, region=fold(goal.region)) for goal in goals]
