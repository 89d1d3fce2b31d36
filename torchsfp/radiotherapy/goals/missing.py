"""Goals about structures that a case lacks. A protocol names many more than one patient has."""

from collections.abc import Iterable

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.regions import nearest_name
from torchsfp.radiotherapy.goals.errors import GoalError, MissingStructure, TooSmall
from torchsfp.radiotherapy.goals.goal import Goal
from torchsfp.radiotherapy.goals.metrics import DOSE_AT_VOLUME
from torchsfp.radiotherapy.goals.objective import Objective

_WAY_OUT = "--skip-missing (in Python, skip_missing) leaves such goals out"


def missing_error(case: Case, missing: list[tuple[Goal | Objective, GoalError]]) -> GoalError:
    """One error for all the goals that the case has no structure for."""
    statements = [statement for statement, _ in missing]
    if len({each.region for each in statements}) == 1:
        return GoalError(f"{missing[0][1]} ({_WAY_OUT})")
    return GoalError(f"{_lacking(case, statements)}. {_has(case)}. {_WAY_OUT}.")


def without_missing(case: Case, statements: Iterable[Goal | Objective]) -> list[Goal | Objective]:
    """The statements that the case has the structures for, with notes that name the others."""
    kept, missing, notes = [], [], []
    for statement in statements:
        try:
            if statement.metric in DOSE_AT_VOLUME:
                statement.resolve(case)
            else:
                statement.placed(case)
            kept.append(statement)
        except MissingStructure:
            missing.append(statement)
        except TooSmall as error:
            notes.append(f"Left out: {error}.")
    if missing and not any(isinstance(each, Goal) for each in kept):
        raise GoalError(f"no goal is left: {_lacking(case, missing)}. {_has(case)}.")
    if missing:
        notes.insert(0, f"Left out, because {_lacking(case, missing)}.")
    return [each.noting(*notes) for each in kept]


def _lacking(case: Case, statements: list[Goal | Objective]) -> str:
    by_region: dict[str, list[Goal | Objective]] = {}
    for each in statements:
        by_region.setdefault(each.region, []).append(each)
    entries = []
    for region, group in by_region.items():
        details = _count(len(group), "goal")
        if (near := nearest_name(region, case.structures)) is not None:
            is_empty = len(case.structures[near]) == 0
            details += f"; {near!r} is empty" if is_empty else f"; did you mean {near!r}?"
        entries.append(f"{region!r} ({details})")
    counts = f"{_count(len(by_region), 'structure')} of {_count(len(statements), 'goal')}"
    return f"the case lacks the {counts}: {', '.join(entries)}"


def _has(case: Case) -> str:
    return f"It has {', '.join(map(repr, case.structures)) or 'no structures'}"


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
