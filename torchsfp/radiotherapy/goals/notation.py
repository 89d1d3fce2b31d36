"""Read goals in the Mayo / AAPM TG-263 notation, as people type it."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from decimal import Decimal

from torchsfp.radiotherapy.case.regions import fold, terms
from torchsfp.radiotherapy.goals.goal import (
    DOSE_AT_VOLUME,
    VOLUME_AT_DOSE,
    Goal,
    GoalError,
    Objective,
    Quantity,
    goal_error,
)

_MAX_LINE_LENGTH = 500
_DOSE_UNITS, _VOLUME_UNITS = ("Gy", "cGy", "%"), ("%", "cc")
_UNITS = {"gy": "Gy", "cgy": "cGy", "%": "%", "cc": "cc", "cm3": "cc", "cm³": "cc", "ml": "cc"}
_SIGNS = {"<": "<", ">": ">"}
_SIGNS |= dict.fromkeys(["<=", "=<", "≤", "≦", "⩽"], "<=")
_SIGNS |= dict.fromkeys([">=", "=>", "≥", "≧", "⩾"], ">=")
# Full-width forms become ASCII, and marks with no width go.
_PLAIN_CHARACTERS: dict[int, int | None] = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_PLAIN_CHARACTERS |= dict.fromkeys([0xFEFF, 0x200B, 0x200E, 0x200F])
# A spreadsheet's error value in place of a name must not hide the goal.
_COMMENT = re.compile(r"#(?!N/A|NAME\?|(?:REF|VALUE|DIV/0|NUM|NULL)!)")

# Lines reach these patterns with single spaces only, so no pattern backtracks far.
_FLAGS = re.IGNORECASE | re.ASCII
_NUMBER = r"[-+−]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d{1,2})?"
_UNIT = "|".join(_UNITS)
_METRIC = (
    r"(?:(?:D[ _]?)?(?P<summary>mean|max|min)(?:imum)?(?: dose)?"
    rf"|(?P<curve>DC|CV|D|V)[ _]?(?P<at>{_NUMBER}) ?(?P<at_unit>{_UNIT})?"
    rf"|(?P<eud>g?EUD)[ _]?(?:[(\[]? ?(?:a ?= ?)?(?P<exponent>{_NUMBER}) ?[)\]]?)?)"
    rf"(?: ?[(\[] ?(?P<output_unit>{_UNIT}) ?[)\]])?"
)
_SUBJECT = re.compile(rf"(?P<region>.*?)(?: ?: ?| |^){_METRIC}", _FLAGS)
_COMPARISON = re.compile(
    r"(?P<subject>.*?) ?(?P<sign>[<>] ?=|= ?[<>]|[<>≤≥≦≧⩽⩾]) ?(?P<limit>[^<>≤≥]*)"
)
_QUANTITY = re.compile(rf"(?P<number>{_NUMBER}) ?(?P<unit>{_UNIT})?", _FLAGS)
_EARLIER_GOAL = re.compile(rf"(?:^|[: ]){_METRIC} ?=?[<>≤≥≦≧⩽⩾]", _FLAGS)
_PRIORITY = re.compile(r" ?[,;]? ?[(\[]? ?\bpriority ?[:=]? ?(?P<level>[^ )\]]*) ?[)\]]?$", _FLAGS)
_MINIMIZE = re.compile(r"(?:^|(?<=:) ?)minimi[sz]e ", _FLAGS)
_PRESCRIPTION = re.compile(
    r"(?:(?P<region>.*?) ?: ?)?(?:prescription|rx) ?[:=]? ?(?P<dose>[-\d.,][^:<>≤≥]*)", _FLAGS
)


@dataclass(frozen=True)
class _Prescription:
    region: str  # empty for the whole file
    gray: Decimal
    source: str
    text: str


def parse_goals(text: str, *, prescription: float | None = None) -> list[Goal | Objective]:
    """Read one goal or objective a line, such as `PTV: D95% >= 50 Gy`.

    `prescription` is the dose in Gy that percent doses refer to; the text may state it instead.
    Raises `GoalError`, which names the line and the cause.
    """
    if not isinstance(text, str):
        raise GoalError(f"goals must be given as text, not as {type(text).__name__}")
    return parse_lines(numbered_lines(text), prescription)


def numbered_lines(text: str, place: str = "line") -> list[tuple[str, str]]:
    return [(f"{place} {number}", line) for number, line in enumerate(text.splitlines(), start=1)]


def parse_lines(
    lines: Iterable[tuple[str, str]], prescription: float | None
) -> list[Goal | Objective]:
    """Read lines that each come with the place to name in a message."""
    statements = []
    for source, line in lines:
        if text := statement_in(line):
            try:
                statements.append(_read_statement(text, source))
            except GoalError as error:
                raise goal_error(source, text, str(error)) from None
    goals = [each for each in statements if not isinstance(each, _Prescription)]
    stated = [each for each in statements if isinstance(each, _Prescription)]
    prescriptions = _prescriptions_by_region(stated, prescription, goals)
    return [_prescribe(goal, prescriptions) for goal in goals]


def format_goals(goals: Iterable[Goal | Objective]) -> str:
    """The text that `parse_goals` reads as these goals."""
    lines = []
    for goal in goals:
        if isinstance(goal, Goal) and goal.prescription is not None:
            lines.append(f"{goal.region}: Prescription = {goal.prescription:f} Gy")
        priority = goal.priority if isinstance(goal, Goal) else None
        lines.append(goal.text if priority is None else f"{goal.text}, priority {priority}")
    return "\n".join(lines)


def statement_in(line: str) -> str:
    """A line without its comment, invisible marks and loose spacing."""
    line = " ".join(line.translate(_PLAIN_CHARACTERS).split())
    # A '#' within the name before the colon, as in "Node #2: Max < 5 Gy", starts no comment.
    name = re.match(r"[^#:<>≤≥][^:<>≤≥]*:", line)
    comment = _COMMENT.search(line, name.end() if name else 0)
    return line if comment is None else line[: comment.start()].rstrip()


def _read_statement(text: str, source: str) -> Goal | Objective | _Prescription:
    if len(text) > _MAX_LINE_LENGTH:
        raise GoalError(f"the line is longer than {_MAX_LINE_LENGTH} characters")
    if match := _PRESCRIPTION.fullmatch(text):
        dose = _read_quantity(match["dose"], None, ("Gy", "cGy"), "the prescription")
        if dose.number == 0:
            raise GoalError("the prescription must be above 0")
        gray = dose.number.scaleb(-2) if dose.unit == "cGy" else dose.number
        return _Prescription(match["region"] or "", gray, source, text)
    text, priority = _split_priority(text)
    if not _MINIMIZE.search(text):
        return replace(_read_goal(text), priority=priority, source=source)
    if priority is not None or _COMPARISON.fullmatch(text):
        raise GoalError("an objective takes no limit and no priority")
    subject = _read_subject(_MINIMIZE.sub("", text, count=1))
    if _metric(subject) not in ("Mean", "Max", "gEUD"):
        raise GoalError("only Mean, Max and gEUD can be minimized")
    return Objective(subject["region"], _metric(subject), _exponent(subject), source)


def _split_priority(text: str) -> tuple[str, int | None]:
    match = _PRIORITY.search(text)
    if match is None:
        return text, None
    level = re.fullmatch(r"0*([1-9][0-9]{0,5})(?:[.,]0*)?", match["level"])
    if level is None:
        raise GoalError("a priority is a whole number from 1, the most important")
    return text[: match.start()], int(level[1])


def _read_goal(text: str) -> Goal:
    comparison = _COMPARISON.fullmatch(text)
    if comparison is None:
        if re.search(r"[^ -~]|[?=]", text.rpartition(":")[2]):
            raise GoalError("no <, <=, >= or > found; ≤ and ≥ survive only in a Unicode file")
        raise GoalError("no <, <=, >= or > found; a goal reads like 'PTV: D95% >= 50 Gy'")
    subject = _read_subject(comparison["subject"])
    metric, at = _metric(subject), None
    if metric in DOSE_AT_VOLUME:
        volume = subject["at"] + (subject["at_unit"] or "%")
        at = _read_quantity(volume, None, _VOLUME_UNITS, f"the volume of {metric}")
    elif metric in VOLUME_AT_DOSE:
        if subject["at_unit"] is None:
            bare = metric + subject["at"]
            raise GoalError(f"{bare} is ambiguous without a unit; write {bare}Gy or {bare}%")
        dose = subject["at"] + subject["at_unit"]
        at = _read_quantity(dose, None, _DOSE_UNITS, f"the dose of {metric}")
    units = _VOLUME_UNITS if metric in VOLUME_AT_DOSE else _DOSE_UNITS
    limit = _read_quantity(comparison["limit"], subject["output_unit"], units, "the limit")
    sign = _SIGNS[comparison["sign"].replace(" ", "")]
    goal = Goal(subject["region"], metric, sign, limit, at, _exponent(subject))
    if goal.volume is not None and goal.volume.unit == "%" and goal.volume.number > 100:
        raise GoalError("a volume cannot be above 100%")
    return goal


def _read_subject(text: str) -> re.Match[str]:
    """Split `Structure: Metric`. The colon may be left out."""
    subject = _SUBJECT.fullmatch(text)
    if subject is None or (":" in text and text[subject.end("region") :].lstrip()[0] != ":"):
        raise GoalError(
            f"unknown metric {text.rpartition(':')[2].strip()[:40]!r}; write one such as "
            "D95%, D0.03cc, V20Gy, DC700cc, CV15Gy, Min, Max, Mean or gEUD(a=8)"
        )
    if not subject["region"]:
        raise GoalError("no structure is named; a goal reads like 'PTV: D95% >= 50 Gy'")
    if _EARLIER_GOAL.search(subject["region"]):
        raise GoalError("write one goal a line")
    return subject


def _metric(subject: re.Match[str]) -> str:
    if subject["eud"]:
        return "gEUD"
    return subject["curve"].upper() if subject["curve"] else subject["summary"].capitalize()


def _exponent(subject: re.Match[str]) -> Decimal | None:
    if not subject["eud"]:
        return None
    if subject["exponent"] is None or (exponent := _read_number(subject["exponent"])) == 0:
        raise GoalError("gEUD needs an exponent other than 0, as in gEUD(a=8)")
    return exponent


def _read_quantity(text: str, bracketed: str | None, units: tuple[str, ...], what: str) -> Quantity:
    choices = " or ".join(units)
    match = _QUANTITY.fullmatch(text)
    if match is None:
        raise GoalError(f"{what} must be a number in {choices}, not {text[:40]!r}")
    stated = {_UNITS[unit.lower()] for unit in (match["unit"], bracketed) if unit}
    if not stated:
        raise GoalError(f"{what} needs a unit: {choices}")
    if len(stated) > 1:
        raise GoalError(f"{what} has two units, {' and '.join(sorted(stated))}")
    (unit,) = stated
    if unit not in units:
        raise GoalError(f"{what} must be in {choices}, not in {unit}")
    typed = match["number"]
    # Only in these units is a value past 1000 as likely as one below.
    separators = {"cGy": "[.,]", "cc": ","}.get(unit)
    if separators and re.fullmatch(rf"[1-9]\d{{0,2}}{separators}\d{{3}}", typed):
        whole, decimal = re.sub("[.,]", "", typed), typed.replace(",", ".") + "0"
        raise GoalError(f"{typed} {unit} is ambiguous; write {whole} or {decimal}")
    number = _read_number(typed)
    if number < 0:
        raise GoalError(f"{what} cannot be negative")
    return Quantity(number.copy_abs(), unit)


def _read_number(typed: str) -> Decimal:
    number = Decimal(typed.replace(",", ".").replace("−", "-"))
    if number != 0 and not -9 <= number.adjusted() <= 9:
        raise GoalError(f"the number {typed[:40]} is out of range")
    return number


def _prescriptions_by_region(
    stated: list[_Prescription], given: float | None, goals: list[Goal | Objective]
) -> dict[str, Decimal]:
    prescriptions = {}
    if given is not None:
        if isinstance(given, str) or not 0 < given < math.inf:
            raise GoalError(f"the prescription must be a dose in Gy above 0, not {given!r}")
        prescriptions[""] = Decimal(repr(float(given)))
    in_use = {key for goal in goals for key in _prescription_keys(goal)}
    for each in stated:
        key = fold(each.region)
        if (earlier := prescriptions.setdefault(key, each.gray)) != each.gray:
            cause = f"the prescription is already given as {earlier:f} Gy"
            raise goal_error(each.source, each.text, cause)
        if key and key not in in_use:  # a misspelt name would leave the wrong dose in force
            raise goal_error(each.source, each.text, f"no goal is about {each.region!r}")
    return prescriptions


def _prescription_keys(goal: Goal | Objective) -> list[str]:
    """Whose prescription applies, best first: `A - B`'s, then `A`'s, then the file's."""
    names = terms(goal.region)
    return [fold(" - ".join(names[:length])) for length in range(len(names), -1, -1)]


def _prescribe(goal: Goal | Objective, prescriptions: dict[str, Decimal]) -> Goal | Objective:
    if isinstance(goal, Objective) or goal.dose.unit != "%":
        return goal
    for key in _prescription_keys(goal):
        if key in prescriptions:
            return replace(goal, prescription=prescriptions[key])
    cause = "a dose in % needs a prescription; add a line such as 'Prescription: 50 Gy'"
    raise goal_error(goal.source, goal.text, cause)
