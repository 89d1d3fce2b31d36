"""What Eclipse's open codes mean in one file.

Of two public programs, one takes a `MeasureItem`'s Modifier 3 as >= and 4 as <=, with Type 6 the
minimum and 7 the maximum. The other takes the opposite of each. So the codes only tell which items
are alike, and the meaning comes from the items. A side is 1 for an upper limit, -1 for a lower one,
and 0 if it is not known.
"""

import re
from collections.abc import Iterable
from dataclasses import replace
from decimal import Decimal

from torchsfp.radiotherapy.formats.protocols.eclipse_items import (
    OPEN_MODIFIERS,
    OPEN_TYPES,
    Measure,
)
from torchsfp.radiotherapy.goals.errors import remark
from torchsfp.radiotherapy.goals.goal import Goal

_ROUNDING = Decimal("2e-5")  # a total dose is a multiple of a fraction's dose of six digits
_TARGET = re.compile(r"[\W_\dz]*(?:[a-z]?[pcgi]tv|target)", re.IGNORECASE)
_MOST_OF_A_TARGET, _MOST_OF_ANY = 50, 90  # in %: a goal on as much asks for coverage


def settled(measures: list[Measure], objectives: list[Goal], notes: list[str]) -> list[Goal]:
    """The measures' goals. One that rests on a guess carries a note; `notes` gains plainer ones."""
    goals = _with_signs(measures, objectives)
    # An upper limit is nearly always on the maximum, and a lower one on the minimum.
    orders = (_order(each.kind, OPEN_TYPES) for each in measures)
    extremes = [(k, order) for k, order in enumerate(orders) if order]
    votes = [order * _side(goals[k]) for k, order in extremes]
    for (k, order), vote in zip(extremes, votes, strict=True):
        others = sum(votes) - vote
        is_outvoted = others * vote < -1
        is_maximum = order * (others if is_outvoted else vote) > 0
        goal = replace(goals[k], metric="Max" if is_maximum else "Min")
        _, kind, modifier = measures[k]
        why = "as the file's other items of Types 6 and 7 suggest" if is_outvoted else "by its sign"
        cause = f"its Type {kind} is read as the {'maximum' if is_maximum else 'minimum'}, {why}"
        # Both programs pair 6 with 3, and 7 with 4, in an ordinary goal.
        if _shown(goal) and order == _order(modifier, OPEN_MODIFIERS) and not is_outvoted:
            notes.append(goal.remark(cause))
            goals[k] = goal
        else:
            goals[k] = goal.noting(goal.remark(f"{cause}; programs disagree on that code"))
    return goals


def is_same_point(index: Goal, objective: Goal) -> bool:
    """Whether a quality index bounds what a plan objective does, on whichever side."""
    return (
        index.is_planned
        and (index.region, index.volume) == (objective.region, objective.volume)
        and (index.volume is not None or index.metric == objective.metric)
        and index.dose.unit == "Gy"
        and abs(index.dose.number - objective.dose.number) <= _ROUNDING * index.dose.number
    )


def _with_signs(measures: list[Measure], objectives: list[Goal]) -> list[Goal]:
    orders = [_order(each.modifier, OPEN_MODIFIERS) for each in measures]
    shown = [_shown(each.goal) for each in measures]
    twins = [_side_of_twin(each, objectives) for each in measures]
    usual = [_usual_side(each, measures) for each in measures]
    # The side of Modifier 3, by each kind of evidence.
    by_variations, by_twins, by_custom = (
        _sign(order * side for order, side in zip(orders, sides, strict=True))
        for sides in (shown, twins, usual)
    )
    goals = []
    for k, ((goal, _, modifier), order) in enumerate(zip(measures, orders, strict=True)):
        if not order:
            goals.append(goal)
            continue
        readings = {
            "as its variation shows, against most of the file's": shown[k],
            "as in the plan objective that it repeats": twins[k],
            "as the variations of the file's other items show": order * by_variations,
            "as in the file's items that repeat a plan objective": order * by_twins,
            "which fits best what such goals usually ask": order * by_custom or usual[k],
            "although nothing in the file shows it": order,
        }
        why, side = next((why, side) for why, side in readings.items() if side)
        goal = replace(goal, sign="<=" if side > 0 else ">=")
        if not shown[k] or side == -order * by_variations:
            reading = "an upper limit (<=)" if side > 0 else "a lower limit (>=)"
            cause = f"its Modifier {modifier} is read as {reading}, {why}"
            # Until its Type is settled, an extreme has no text to quote.
            quoted = goal.region if measures[k].kind in OPEN_TYPES else goal.text
            cause += "; programs disagree on that code, so check the direction"
            goal = goal.noting(remark(goal.source, quoted, cause))
        goals.append(goal)
    return goals


def _order(code: int, pair: tuple[int, int]) -> int:
    return (code == pair[0]) - (code == pair[1])


def _sign(sides: Iterable[int | Decimal]) -> int:
    total = sum(sides)
    return (total > 0) - (total < 0)


def _side(goal: Goal) -> int:
    return 1 if goal.sign.startswith("<") else -1


def _shown(goal: Goal) -> int:
    """An acceptable variation is looser than its limit. One of 0 may just be unset."""
    variation = goal.variation and goal.variation.number
    return _sign([variation - goal.limit.number]) if variation else 0


def _side_of_twin(measure: Measure, objectives: list[Goal]) -> int:
    metrics = ("Max", "Min") if measure.kind in OPEN_TYPES else (measure.goal.metric,)
    forms = [replace(measure.goal, metric=metric) for metric in metrics]
    return _sign(_side(each) for each in objectives for form in forms if is_same_point(form, each))


def _usual_side(measure: Measure, measures: list[Measure]) -> int:
    """Organs are spared. Targets are covered, and their hot spots are held down."""
    goal, is_target = measure.goal, bool(_TARGET.match(measure.goal.region))
    if goal.volume is not None and goal.volume.unit == "%":
        return -1 if goal.volume.number > (_MOST_OF_A_TARGET if is_target else _MOST_OF_ANY) else 1
    if not is_target or goal.volume is not None or not goal.is_planned:
        return 1
    if measure.kind not in OPEN_TYPES:
        return 0
    if goal.limit.unit == "%":
        return 1 if goal.limit.number > 100 else -1
    # Of a target's two extremes, the maximum has the higher limit.
    return _sign(
        goal.limit.number - other.limit.number
        for other, kind, _ in measures
        if kind == sum(OPEN_TYPES) - measure.kind
        and (other.region, other.limit.unit) == (goal.region, goal.limit.unit)
    )
