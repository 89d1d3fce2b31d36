"""Read goals in the Mayo / AAPM TG-263 notation, as people type it."""

import re
from collections.abc import Iterable
from dataclasses import replace
from decimal import Decimal

from torchsfp.radiotherapy.goals.errors import GoalError, goal_error
from torchsfp.radiotherapy.goals.goal import Goal
from torchsfp.radiotherapy.goals.metrics import DOSE_AT_VOLUME, VOLUME_AT_DOSE, Quantity
from torchsfp.radiotherapy.goals.objective import Objective
from torchsfp.radiotherapy.goals.prescriptions import Prescription, prescribe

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
_DIRECTION = re.compile(r"(?:^|(?<=:) ?)(?P<end>min|max)imi[sz]e ", _FLAGS)
_PRESCRIPTION = re.compile(
    r"(?:(?P<region>.*?) ?: ?)?(?:prescription|rx) ?[:=]? ?(?P<dose>[-\d.,][^:<>≤≥]*)", _FLAGS
)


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
    goals = [each for each in statements if not isinstance(each, Prescription)]
    stated = [each for each in statements if isinstance(each, Prescription)]
    return prescribe(goals, stated, prescription)


def format_goals(goals: Iterable[Goal | Objective]) -> str:
    """The text that `parse_goals` reads as these goals."""
    lines = []
    for goal in goals:
        if goal.prescription is not None:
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


def _read_statement(text: str, source: str) -> Goal | Objective | Prescription:
    if len(text) > _MAX_LINE_LENGTH:
        raise GoalError(f"the line is longer than {_MAX_LINE_LENGTH} characters")
    if match := _PRESCRIPTION.fullmatch(text):
        dose = _read_quantity(match["dose"], None, ("Gy", "cGy"), "the prescription")
        if dose.number == 0:
            raise GoalError("the prescription must be above 0")
        gray = dose.number.scaleb(-2) if dose.unit == "cGy" else dose.number
        return Prescription(match["region"] or "", gray, source, text)
    text, priority = _split_priority(text)
    direction = _DIRECTION.search(text)
    if direction is None:
        return replace(_read_goal(text), priority=priority, source=source)
    if priority is not None or _COMPARISON.fullmatch(text):
        raise GoalError("an objective takes no limit and no priority")
    objective = _read_objective(_DIRECTION.sub("", text, count=1))
    return replace(objective, maximize=direction["end"].lower() == "max", source=source)


def _read_objective(text: str) -> Objective:
    subject = _read_subject(text)
    metric, at = _metric(subject), _read_argument(subject)
    unit, units = _UNITS.get((subject["output_unit"] or "").lower()), _units_of(metric)
    if unit is not None and unit not in units:
        raise GoalError(f"{metric} must be in {' or '.join(units)}, not in {unit}")
    if metric in DOSE_AT_VOLUME:
        _check_volume(at)
    return Objective(subject["region"], metric, _exponent(subject), at=at, in_cc=unit == "cc")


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
    metric, at = _metric(subject), _read_argument(subject)
    limit = _read_quantity(
        comparison["limit"], subject["output_unit"], _units_of(metric), "the limit"
    )
    sign = _SIGNS[comparison["sign"].replace(" ", "")]
    goal = Goal(subject["region"], metric, sign, limit, at, _exponent(subject))
    _check_volume(goal.volume)
    return goal


def _read_argument(subject: re.Match[str]) -> Quantity | None:
    """The volume of `D` and `DC`, or the dose of `V` and `CV`."""
    metric = _metric(subject)
    if metric in DOSE_AT_VOLUME:
        volume = subject["at"] + (subject["at_unit"] or "%")
        return _read_quantity(volume, None, _VOLUME_UNITS, f"the volume of {metric}")
    if metric not in VOLUME_AT_DOSE:
        return None
    if subject["at_unit"] is None:
        bare = metric + subject["at"]
        raise GoalError(f"{bare} is ambiguous without a unit; write {bare}Gy or {bare}%")
    dose = subject["at"] + subject["at_unit"]
    return _read_quantity(dose, None, _DOSE_UNITS, f"the dose of {metric}")


def _units_of(metric: str) -> tuple[str, ...]:
    return _VOLUME_UNITS if metric in VOLUME_AT_DOSE else _DOSE_UNITS


def _check_volume(volume: Quantity | None) -> None:
    if volume is not None and volume.unit == "%" and volume.number > 100:
        raise GoalError("a volume cannot be above 100%")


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
