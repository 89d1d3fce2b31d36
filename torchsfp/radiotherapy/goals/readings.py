"""How goals are read where that is not plain, and the notes that say so."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from decimal import Decimal

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.goals.goal import Goal
from torchsfp.radiotherapy.goals.metrics import VOLUME_AT_DOSE, Quantity
from torchsfp.radiotherapy.goals.statement import Statement

_WHOLE = Quantity(Decimal(100), "%")


def as_meant(goal: Goal) -> Goal:
    """The goal, or what it must mean, with a note for each doubt."""
    if goal.metric == "CN" and goal.sign.startswith("<") and goal.limit.number >= 1:
        goal = replace(goal, metric="CI").noting(
            goal.remark(
                "a conformation number is never above 1, so this is read as the conformity "
                "index CI, the isodose's volume over the structure's"
            )
        )
    is_never_met = goal.limit.number == 0 if goal.sign == "<" else goal.limit == _WHOLE
    if goal.from_protocol and goal.metric in VOLUME_AT_DOSE and goal.sign in "<>" and is_never_met:
        note = goal.remark(f"no volume lies beyond that limit, so the sign is read as {goal.sign}=")
        goal = replace(goal, sign=goal.sign + "=").noting(note)
    if goal.variation not in (None, goal.limit) and goal.fallback is None:
        goal = goal.noting(
            goal.remark(f"the variation of {goal.variation} is stricter than the limit, and unused")
        )
    return goal


def notes_of(statements: Iterable[Statement]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(note for each in statements for note in each.notes))


def notes_on(case: Case, statements: Sequence[Statement], has_model: bool) -> tuple[str, ...]:
    """The statements' own notes, and what the case adds to them."""
    notes = list(notes_of(statements))
    for each in statements:
        if found := each.stand_ins(case):
            rivals = f", and not {' or '.join(map(repr, found[1:]))}" if found[1:] else ""
            notes.append(f"The goals for {each.region!r} are about {found[0]!r}{rivals}.")
    is_physical = not has_model and "RBE" not in case.dose_label.upper()
    if is_physical and any(each.in_rbe for each in statements):
        notes.append(
            f"Limits in Gy(RBE) are compared with the case's {case.dose_label}; no RBE is applied."
        )
    return tuple(dict.fromkeys(notes))


def warn_of(notes: Iterable[str]) -> None:
    for note in notes:
        warnings.warn(note, stacklevel=4)
