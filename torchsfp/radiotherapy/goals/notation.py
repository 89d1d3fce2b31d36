"""Read goals in the Mayo / AAPM TG-263 notation, as people type it."""

import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from decimal import Decimal
from typing import NamedTuple, TypeVar

from torchsfp.radiotherapy.goals.equivalents import in_plain_gray, split_equivalent
from torchsfp.radiotherapy.goals.errors import GoalError, goal_error, remark
from torchsfp.radiotherapy.goals.goal import Goal
from torchsfp.radiotherapy.goals.metrics import (
    DOSE_AT_VOLUME,
    INDICES,
    OWN,
    VOLUME_AT_DOSE,
    Quantity,
)
from torchsfp.radiotherapy.goals.objective import Objective
from torchsfp.radiotherapy.goals.prescriptions import Prescription, prescribe
from torchsfp.radiotherapy.goals.readings import as_meant, notes_of, warn_of
from torchsfp.radiotherapy.goals.units import (
    DOSE_UNITS,
    FLAGS,
    NUMBER,
    UNIT,
    VOLUME_UNITS,
    biological_refusal,
    check_volume,
    mentions_rbe,
    read_number,
    read_quantity,
    standard_unit,
)

Read = TypeVar("Read", Goal, Objective)

PRIORITY_LEVEL = r"0*([1-9][0-9]{0,5})(?:[.,]0*)?"
_MAX_LINE_LENGTH = 500
_LEAST_USUAL_PERCENT = 2  # D2 is ICRU's near-maximum; a smaller bare volume is more often cc
_SIGNS = {"<": "<", ">": ">"}
_SIGNS |= dict.fromkeys(["<=", "=<", "≤", "≦", "⩽"], "<=")
_SIGNS |= dict.fromkeys([">=", "=>", "≥", "≧", "⩾"], ">=")
# Full-width forms become ASCII, and marks with no width go.
_PLAIN_CHARACTERS: dict[int, int | None] = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_PLAIN_CHARACTERS |= dict.fromkeys([0xFEFF, 0x200B, 0x200E, 0x200F])
# A spreadsheet's error value in place of a name must not hide the goal.
_COMMENT = re.compile(r"#(?!N/A|NAME\?|(?:REF|VALUE|DIV/0|NUM|NULL)!)")

# Lines reach these patterns with single spaces only, so no pattern backtracks far.
_METRIC = (
    r"(?:(?:D[ _]?)?(?P<summary>mean|max|min)(?:imum)?(?:[ _]?dose)?"
    rf"|(?P<curve>DC|CV|D|V)[ _]?(?P<at>{NUMBER}) ?(?P<at_unit>{UNIT})?"
    rf"|(?P<index>CI|CN|GI|GM)(?:[ _]?(?P<isodose>{NUMBER}) ?(?P<isodose_unit>{UNIT})?)?"
    r"|(?P<size>volume)"
    rf"|(?P<eud>g?EUD)[ _]?(?:[(\[]? ?(?:a ?= ?)?(?P<exponent>{NUMBER}) ?[)\]]?)?)"
    rf"(?: ?[(\[] ?(?P<output_unit>{UNIT}|) ?[)\]])?"
)
_SUBJECT = re.compile(rf"(?P<region>.*?)(?: ?: ?| |^){_METRIC}", FLAGS)
_SIGN = r"[<>] ?=|= ?[<>]|[<>≤≥≦≧⩽⩾]"
_COMPARISON = re.compile(rf"(?P<subject>.*?) ?(?P<sign>{_SIGN}) ?(?P<limit>[^<>≤≥]*)")
_EARLIER_GOAL = re.compile(rf"(?:^|[: ]){_METRIC} ?=?[<>≤≥≦≧⩽⩾]", FLAGS)
_PRIORITY = re.compile(r" ?[,;]? ?[(\[]? ?\bpriority ?[:=]? ?(?P<level>[^ )\]]*) ?[)\]]?$", FLAGS)
_VARIATION = re.compile(
    r" ?[,;]? ?(?P<open>[(\[])? ?\b(?:acceptable )?variation ?:?(?: ?=(?![<>]))? ?"
    rf"(?P<sign>{_SIGN})? ?(?P<limit>[^<>≤≥:]*?)(?(open) ?[)\]])$",
    FLAGS,
)
_ALIASES = re.compile(r" ?[,;] ?alias(?:es)?\b ?[:=]? ?(?P<names>[^<>≤≥:]+)$", FLAGS)
_ROBUST = re.compile(r"(?: ?[,;] ?| )robust(?= ?[,;(\[]|$)| ?[(\[]robust[)\]]", FLAGS)
_OWN_SUBJECT = re.compile(
    rf"(?P<region>.*?) ?: ?(?P<name>[^:]*?)(?: ?\[ ?(?P<unit>{UNIT}|) ?\])?", FLAGS
)
_OWN_LIMIT = re.compile(rf"(?P<number>{NUMBER}) ?(?P<unit>{UNIT})?", FLAGS)
_DIRECTION = re.compile(r"(?:^|(?<=:) ?)(?P<end>min|max)imi[sz]e ", FLAGS)
_PRESCRIPTION = re.compile(
    r"(?:(?P<region>.*?) ?: ?)?(?:prescription|rx) ?[:=]? ?(?P<dose>[-\d.,][^:<>≤≥]*)", FLAGS
)


class Line(NamedTuple):
    """A line of the notation, with its place for messages and what its table says of it."""

    source: str
    text: str
    aliases: tuple[str, ...] = ()
    from_protocol: bool = False


def parse_goals(
    text: str, *, prescription: float | None = None, metrics: Collection[str] = ()
) -> list[Goal | Objective]:
    """Read one goal or objective a line, such as `PTV: D95% >= 50 Gy`.

    Args:
        text: The lines.
        prescription: The dose in Gy that percent doses refer to. The text may state it instead.
        metrics: The names of the user's own. That is needed only for a name of several words, or a
            limit in Gy: any other word is taken for one, and is looked up when the goal is used.

    Returns:
        A list of goals and objectives.

    Raises:
        GoalError: It names the line and the cause.

    Examples:
        >>> import torchsfp.radiotherapy as rt
        >>> rt.parse_goals("Cord: Max<=45Gy")[0].text
        'Cord: Max <= 45 Gy'
    """
    if not isinstance(text, str):
        raise GoalError(f"goals must be given as text, not as {type(text).__name__}")
    return parse_lines(numbered_lines(text), prescription, metrics)


def numbered_lines(text: str, place: str = "line") -> list[Line]:
    return [Line(f"{place} {number}", line) for number, line in enumerate(text.splitlines(), 1)]


def parse_lines(
    lines: Iterable[Line], prescription: float | None, metrics: Collection[str] = ()
) -> list[Goal | Objective]:
    statements = []
    for line in lines:
        if text := statement_in(line.text):
            try:
                statements.append(_read_statement(text, line, metrics))
            except GoalError as error:
                raise goal_error(line.source, text, str(error)) from None
    goals = [each for each in statements if not isinstance(each, Prescription)]
    stated = [each for each in statements if isinstance(each, Prescription)]
    goals = prescribe(goals, stated, prescription)
    warn_of(notes_of(goals))
    return goals


def format_goals(goals: Iterable[Goal | Objective]) -> str:
    """The text that `parse_goals` reads as these goals."""
    lines = []
    for goal in goals:
        if goal.prescription is not None:
            lines.append(f"{goal.region}: Prescription = {goal.prescription:f} Gy")
        parts = [goal.text]
        if isinstance(goal, Goal) and goal.variation is not None:
            parts.append(f"variation {goal.variation}")
        if isinstance(goal, Goal) and goal.priority is not None:
            parts.append(f"priority {goal.priority}")
        if goal.aliases:
            parts.append(f"aliases {' | '.join(goal.aliases)}")
        lines.append(", ".join(parts))
    return "\n".join(lines)


def statement_in(line: str) -> str:
    """A line without its comment, invisible marks and loose spacing."""
    line = " ".join(line.translate(_PLAIN_CHARACTERS).split())
    # A '#' within the name before the colon, as in "Node #2: Max < 5 Gy", starts no comment.
    name = re.match(r"[^#:<>≤≥][^:<>≤≥]*:", line)
    comment = _COMMENT.search(line, name.end() if name else 0)
    return line if comment is None else line[: comment.start()].rstrip()


def check_metric_name(name: object) -> None:
    """Refuse a name for a user's metric that no goal could refer to."""
    if not isinstance(name, str) or not name or re.search(r"[:<>≤≥#,;\[\]]|^ | $|  ", name):
        raise ValueError(
            f"a metric's name must be text with none of : < > # , ; [ ] in it, not {name!r:.60}"
        )
    usual = _SUBJECT.fullmatch(f"region: {name}")
    if usual and usual["region"] == "region" and (usual["exponent"] or not usual["eud"]):
        raise ValueError(f"{name!r} is a metric of the notation; give yours another name")


def _read_statement(
    text: str, line: Line, metrics: Collection[str]
) -> Goal | Objective | Prescription:
    if len(text) > _MAX_LINE_LENGTH:
        raise GoalError(f"the line is longer than {_MAX_LINE_LENGTH} characters")
    if match := _PRESCRIPTION.fullmatch(text):
        dose = read_quantity(match["dose"], None, ("Gy", "cGy"), "the prescription")
        if dose.number == 0:
            raise GoalError("the prescription must be above 0")
        gray = dose.number.scaleb(-2) if dose.unit == "cGy" else dose.number
        return Prescription(match["region"] or "", gray, line.source, text)
    aliases = line.aliases
    if match := _ALIASES.search(text):
        aliases += tuple(filter(None, map(str.strip, match["names"].split("|"))))
        text = text[: match.start()]
    # A structure may be named "CTV robust", but its metric follows.
    robust = next((m for m in _ROBUST.finditer(text) if _ends_the_metric(text, m.end())), None)
    text = text[: robust.start()] + text[robust.end() :] if robust else text
    statement = _read_goal_or_objective(text, line.source, metrics)
    if statement.metric in INDICES and (robust or statement.equivalent):
        raise GoalError(f"{statement.metric} is only evaluated on the nominal dose, in plain Gy")
    # A protocol's variations are often its limits plus 5%, even where that passes 100%.
    if (
        isinstance(statement, Goal)
        and statement.metric in VOLUME_AT_DOSE
        and not line.from_protocol
    ):
        check_volume(statement.variation)
    statement = replace(
        statement,
        source=line.source,
        robust=robust is not None,
        aliases=aliases,
        from_protocol=line.from_protocol,
        in_rbe=mentions_rbe(text.replace(statement.region, "", 1)),
    )
    return as_meant(statement) if isinstance(statement, Goal) else statement


def _ends_the_metric(text: str, position: int) -> bool:
    is_begun = re.search(rf"{_SIGN}|m..imi[sz]e ", text[:position], FLAGS)
    rest = re.sub(r"(priority|variation) ?:", "", text[position:], flags=FLAGS)
    return bool(is_begun) and ":" not in rest


def _read_goal_or_objective(text: str, source: str, metrics: Collection[str]) -> Goal | Objective:
    text, priority = _split_priority(text)
    direction = _DIRECTION.search(text)
    if direction is None:
        variation = _VARIATION.search(text)
        if variation is None or not _COMPARISON.fullmatch(text[: variation.start()]):
            return replace(_read_goal(text, source, metrics), priority=priority)
        text, earlier = _split_priority(text[: variation.start()])
        goal = _read_goal(text, source, metrics)
        looser = _read_variation(variation, goal)
        return replace(goal, priority=priority or earlier, variation=looser)
    if priority is not None or _COMPARISON.fullmatch(text):
        raise GoalError("an objective takes no limit and no priority")
    objective = _read_objective(_DIRECTION.sub("", text, count=1), source, metrics)
    return replace(objective, maximize=direction["end"].lower() == "max")


def _read_variation(variation: re.Match[str], goal: Goal) -> Quantity:
    """In the unit of the goal's limit."""
    if variation["sign"] and _SIGNS[variation["sign"].replace(" ", "")][0] != goal.sign[0]:
        raise GoalError("the variation's sign points the other way than the limit's")
    unit, typed = goal.limit.unit, variation["limit"]
    if goal.metric == OWN:
        if (looser := _read_own_limit(typed, None)).unit not in ("", unit):
            raise GoalError("the variation must be in the limit's unit")
        return replace(looser, unit=unit)
    typed = in_plain_gray(typed, goal.equivalent.kind) if goal.equivalent else typed
    units = ("Gy", "cGy") if unit.endswith("Gy") else (unit,)
    stated = read_quantity(typed, None, units, "the variation", default=unit)
    shift = 0 if stated.unit == unit else 2 if unit == "cGy" else -2
    return Quantity(stated.number.scaleb(shift).normalize() if shift else stated.number, unit)


def _read_objective(text: str, source: str, metrics: Collection[str]) -> Objective:
    if own := _own_subject(text, metrics, None):
        return Objective(own["region"], OWN, name=own["name"])
    return _with_equivalent(_read_usual_objective, text, source)


def _read_goal(text: str, source: str, metrics: Collection[str]) -> Goal:
    comparison = _COMPARISON.fullmatch(text)
    if comparison and (own := _own_subject(comparison["subject"], metrics, comparison["limit"])):
        limit = _read_own_limit(comparison["limit"], own["unit"])
        sign = _SIGNS[comparison["sign"].replace(" ", "")]
        return Goal(own["region"], OWN, sign, limit, name=own["name"])
    return _with_equivalent(_read_usual_goal, text, source)


def _own_subject(text: str, metrics: Collection[str], limit: str | None) -> re.Match[str] | None:
    """`Structure: Name`, if that is one of `metrics`, or is a word that could be."""
    known = {name.casefold() for name in metrics}
    if ":" not in text and (last := text.rpartition(" "))[2].casefold() in known:
        text = f"{last[0]}: {last[2]}"
    own = _OWN_SUBJECT.fullmatch(text)
    if own is None or not own["region"] or _EARLIER_GOAL.search(own["region"]):
        return None
    if own["name"].casefold() in known:
        return own
    is_word = own["name"].isidentifier() and not biological_refusal(f": {own['name']}")
    usual = _SUBJECT.fullmatch(f"region: {own['name']}")
    if not is_word or usual or re.search("gy", f"{own['unit']} {limit}", FLAGS):
        return None
    return own


def _read_own_limit(text: str, bracketed: str | None) -> Quantity:
    """Any number, of any sign."""
    match = _OWN_LIMIT.fullmatch(text)
    if match is None:
        raise GoalError(f"the limit must be a number, not {text[:40]!r}")
    units = {standard_unit(unit) for unit in (match["unit"], bracketed) if unit}
    if len(units) > 1:
        raise GoalError(f"the limit has two units, {' and '.join(sorted(units))}")
    number = Decimal(match["number"].replace(",", ".").replace("−", "-"))
    return Quantity(number, units.pop() if units else "")


def _with_equivalent(read: Callable[[str, str], Read], text: str, source: str) -> Read:
    plain, equivalent = split_equivalent(text)
    try:
        statement = read(plain, source)
    except GoalError:
        if cause := biological_refusal(plain[max(0, plain.find(":")) :]):
            raise GoalError(cause) from None
        raise
    if equivalent is None:
        return statement
    if statement.dose is not None and not statement.dose.unit.endswith("Gy"):
        raise GoalError(f"a dose in {equivalent.kind} is given in Gy or cGy, not in %")
    return replace(statement, equivalent=equivalent)


def _read_usual_objective(text: str, source: str) -> Objective:
    subject = _read_subject(text)
    metric, at = _metric(subject), _read_argument(subject)
    if metric in INDICES:
        raise GoalError(f"{metric} can be evaluated in a goal, but is no objective")
    unit, units = standard_unit(subject["output_unit"] or ""), _units_of(metric)
    if unit and unit not in units:
        raise GoalError(f"{metric} must be in {' or '.join(units)}, not in {unit}")
    if metric in DOSE_AT_VOLUME:
        check_volume(at)
    objective = Objective(subject["region"], metric, _exponent(subject), at=at, in_cc=unit == "cc")
    return objective.noting(*_doubts(subject, source, text))


def _split_priority(text: str) -> tuple[str, int | None]:
    match = _PRIORITY.search(text)
    if match is None:
        return text, None
    level = re.fullmatch(PRIORITY_LEVEL, match["level"])
    if level is None:
        raise GoalError("a priority is a whole number from 1, the most important")
    return text[: match.start()], int(level[1])


def _read_usual_goal(text: str, source: str) -> Goal:
    comparison = _COMPARISON.fullmatch(text)
    if comparison is None:
        if re.search(r"[^ -~]|[?=]", text.rpartition(":")[2]):
            raise GoalError("no <, <=, >= or > found; ≤ and ≥ survive only in a Unicode file")
        raise GoalError("no <, <=, >= or > found; a goal reads like 'PTV: D95% >= 50 Gy'")
    subject = _read_subject(comparison["subject"])
    metric, at = _metric(subject), _read_argument(subject)
    limit = _read_limit(comparison["limit"], subject["output_unit"], metric)
    sign = _SIGNS[comparison["sign"].replace(" ", "")]
    goal = Goal(subject["region"], metric, sign, limit, at, _exponent(subject))
    check_volume(goal.volume)
    return goal.noting(*_doubts(subject, source, text))


def _read_limit(text: str, bracketed: str | None, metric: str) -> Quantity:
    if metric not in INDICES:
        return read_quantity(text, bracketed, _units_of(metric), "the limit")
    unit = INDICES[metric][0]
    # Mayo tables must give some unit, and write a ratio as in GI50%[%] <= 5.
    bracketed = None if not unit and bracketed == "%" else bracketed
    return read_quantity(text, bracketed, (unit,), "the limit", default=None if unit else "")


def _doubts(subject: re.Match[str], source: str, text: str) -> list[str]:
    metric, volume = _metric(subject), subject["at"]
    is_bare = metric in DOSE_AT_VOLUME and not subject["at_unit"]
    if not is_bare or not 0 < read_number(volume) < _LEAST_USUAL_PERCENT:
        return []
    bare = metric + volume
    cause = f"{bare} is read as {bare}%, a share of the structure; for a volume, write {bare}cc"
    return [remark(source, text, cause)]


def _read_argument(subject: re.Match[str]) -> Quantity | None:
    """The volume of `D` and `DC`, or the dose of `V`, `CV` and an index."""
    metric = _metric(subject)
    if metric in DOSE_AT_VOLUME:
        volume = subject["at"] + (subject["at_unit"] or "%")
        return read_quantity(volume, None, VOLUME_UNITS, f"the volume of {metric}")
    number, unit = (
        subject["at"] or subject["isodose"],
        subject["at_unit"] or subject["isodose_unit"],
    )
    if number is None:
        return INDICES[metric][1] if metric in INDICES else None
    if unit is None:
        bare = metric + number
        raise GoalError(f"{bare} is ambiguous without a unit; write {bare}Gy or {bare}%")
    dose = read_quantity(number + unit, None, DOSE_UNITS, f"the dose of {metric}")
    if metric in INDICES and dose.number == 0:
        raise GoalError(f"the dose of {metric} must be above 0")
    return dose


def _units_of(metric: str) -> tuple[str, ...]:
    return VOLUME_UNITS if metric in VOLUME_AT_DOSE else DOSE_UNITS


def _read_subject(text: str) -> re.Match[str]:
    """Split `Structure: Metric`. The colon may be left out."""
    subject = _SUBJECT.fullmatch(text)
    if subject is None or (":" in text and text[subject.end("region") :].lstrip()[0] != ":"):
        raise GoalError(
            f"unknown metric {text.rpartition(':')[2].strip()[:40]!r}; write one such as "
            "D95%, D0.03cc, V20Gy, DC700cc, CV15Gy, Min, Max, Mean, gEUD(a=8), CI100% or GI50%; "
            "for a metric of your own, write its limit with no unit"
        )
    if not subject["region"]:
        raise GoalError("no structure is named; a goal reads like 'PTV: D95% >= 50 Gy'")
    if ":" not in text and (cause := biological_refusal(subject["region"])):
        raise GoalError(cause)
    if _EARLIER_GOAL.search(subject["region"]):
        raise GoalError("write one goal a line")
    return subject


def _metric(subject: re.Match[str]) -> str:
    if subject["eud"]:
        return "gEUD"
    letters = subject["curve"] or subject["index"]
    return letters.upper() if letters else (subject["summary"] or subject["size"]).capitalize()


def _exponent(subject: re.Match[str]) -> Decimal | None:
    if not subject["eud"]:
        return None
    if subject["exponent"] is None or (exponent := read_number(subject["exponent"])) == 0:
        raise GoalError("gEUD needs an exponent other than 0, as in gEUD(a=8)")
    return exponent
