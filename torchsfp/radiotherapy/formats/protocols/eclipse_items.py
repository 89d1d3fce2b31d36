"""One plan objective (`Item`) or quality index (`MeasureItem`) of Eclipse as a goal."""

from dataclasses import replace
from decimal import Decimal
from typing import NamedTuple
from xml.etree.ElementTree import Element

from torchsfp.radiotherapy.formats.protocols.entries import NoGoal, amount, protocol_goal
from torchsfp.radiotherapy.formats.protocols.mayo import without_numeric_codes
from torchsfp.radiotherapy.goals.goal import Goal
from torchsfp.radiotherapy.goals.metrics import INDICES, Quantity

# By an Item's Modifier: the metric and the sign.
_ITEM_FORMS = {
    0: ("V", ">="),
    1: ("V", "<="),
    3: ("Max", "<="),
    7: ("Mean", ">"),
    8: ("Mean", "<"),
    9: ("Min", ">"),
    10: ("Max", "<"),
}
_MAXIMUM_IS = 3
_NO_BOUND = dict.fromkeys([2, 4], "it says what the minimum or the mean dose is, and is no bound")
_NO_BOUND |= {5: "it is about a reference point", 6: "it says what the EUD is, and is no bound"}
# By a MeasureItem's Type: the metric, and the unit of its TypeSpecifier.
_MEASURES = {2: ("V", "%"), 3: ("V", "Gy"), 4: ("D", "%"), 5: ("D", "cc")}
_INDICES = {0: "CI", 1: "GM"}
_MEAN, _IS = 8, 2
_SIGNS = {0: ">", 1: "<"}
# Programs disagree on which of each pair is which: <= and >=, and the maximum and the minimum.
OPEN_MODIFIERS, OPEN_TYPES = (3, 4), (6, 7)


class Measure(NamedTuple):
    """A `MeasureItem`. For an open code its goal has `<=` or `Max`, until that is settled."""

    goal: Goal
    kind: int
    modifier: int


def item_goal(item: Element, region: str, source: str, fractions: Decimal | None) -> Goal:
    modifier = _code(item, "Modifier")
    if modifier not in _ITEM_FORMS:
        raise NoGoal(_NO_BOUND.get(modifier, f"its Modifier {modifier} is unknown"))
    if kind := number_in(item, "Type"):
        raise NoGoal(f"its Type {kind} is unknown")
    total, each = number_in(item, "TotalDose"), number_in(item, "Dose")
    product = each * fractions if each is not None and fractions else None
    gray = product if total is None else total
    if gray is None:
        raise NoGoal("it gives no dose for the course")
    (metric, sign), dose = _ITEM_FORMS[modifier], Quantity(gray, "Gy")
    limit = Quantity(_needed(item, "Parameter"), "%") if metric == "V" else dose
    goal = protocol_goal(region, metric, sign, limit, dose if metric == "V" else None, source)
    if modifier == _MAXIMUM_IS:
        goal = goal.noting(goal.remark("'maximum dose is' is read as an upper limit"))
    if product and abs(product - gray) > gray / 100:
        cause = f"its TotalDose is used, though {fractions} fractions of {each} Gy differ from it"
        goal = goal.noting(goal.remark(cause))
    return goal


def read_measure(item: Element, region: str, source: str, first_priority: int) -> Measure:
    kind, modifier = _code(item, "Type"), _code(item, "Modifier")
    if kind not in (*_MEASURES, *_INDICES, *OPEN_TYPES, _MEAN):
        raise NoGoal(f"its Type {kind} is unknown")
    if modifier == _IS:
        raise NoGoal("it says what a value is, and is no bound")
    if modifier not in (*_SIGNS, *OPEN_MODIFIERS):
        raise NoGoal(f"its Modifier {modifier} is unknown")
    value = _needed(item, "Value")
    if kind in _INDICES:
        metric = _INDICES[kind]
        unit, at = INDICES[metric]
    elif kind not in _MEASURES:
        metric, at = "Mean" if kind == _MEAN else "Max", None
        unit = "Gy" if _is_absolute(item) else "%"
    else:
        metric, at_unit = _MEASURES[kind]
        at = Quantity(_needed(item, "TypeSpecifier"), at_unit)
        unit = "%" if not _is_absolute(item) else "cc" if metric == "V" else "Gy"

    def quantity(number: Decimal) -> Quantity:
        # A volume limit is in mm³, although the volume of D is in cc.
        return Quantity(number / 1000 if unit == "cc" else number, unit)

    variation, level = number_in(item, "VariationAcceptable"), number_in(item, "Priority")
    codes = (each.get("Code", "").strip() for each in item.iterfind("StructureCode"))
    goal = replace(
        protocol_goal(region, metric, _SIGNS.get(modifier, "<="), quantity(value), at, source),
        aliases=tuple(without_numeric_codes([code for code in codes if code not in ("", region)])),
        variation=None if variation is None else quantity(variation),
        priority=None if level is None else _code(item, "Priority") + 1 - first_priority,
    )
    return Measure(goal, kind, modifier)


def number_in(element: Element, path: str) -> Decimal | None:
    typed = (element.findtext(path) or "").strip()
    # .NET writes a number that was never set as NaN.
    return None if typed in ("", "NaN") else amount(typed, path)


def _needed(item: Element, name: str) -> Decimal:
    if (number := number_in(item, name)) is None:
        raise NoGoal(f"its {name} is empty")
    return number


def _code(item: Element, name: str) -> int:
    if (number := _needed(item, name)) != int(number):
        raise ValueError(f"{name} must be a whole number, not {number}")
    return int(number)


def _is_absolute(item: Element) -> bool:
    typed = (item.findtext("ReportDQPValueInAbsoluteUnits") or "").strip().lower()
    if typed not in ("true", "1", "false", "0"):
        raise ValueError("ReportDQPValueInAbsoluteUnits must be true or false: it gives the unit")
    return typed in ("true", "1")
