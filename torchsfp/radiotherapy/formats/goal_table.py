"""Turn the rows of a table of goals into lines of the goal notation."""

import re
import unicodedata
from collections.abc import Iterator

from torchsfp.radiotherapy.formats.protocols import mayo
from torchsfp.radiotherapy.formats.text import Row, plain_number
from torchsfp.radiotherapy.goals.errors import goal_error, remark
from torchsfp.radiotherapy.goals.notation import Line, statement_in
from torchsfp.radiotherapy.goals.units import UNIT, biological_refusal

# What each heading means, in the order in which the cells make a line. Spaces do not count.
_HEADINGS = {
    "structure": "structures?|structure names?|structure ids?|roi|roi name|voi|organ|region|name",
    "metric": "metric|dvh metric|dvh objectives?|dose metric|parameter|type",
    "goal": "goal|goals|clinical goal|constraint|objective|criterion|criteria|evaluator"
    "|evaluation point",
    "sign": "sign|operator|op|comparison|comparator|relation|condition",
    "limit": "limit|value|threshold|bound",
    "unit": "unit|units",
    "variation": "variations?|variation acceptable|acceptable variation",
    "priority": "priority|prio",
    "prescription": "prescription|rx",
    "aliases": "(structure )?(id )?alias(es)?",
    "codes": "(structure )?codes?",
    "code aliases": "(structure )?code alias(es)?",
    "remark": "comments?|notes?|remarks?|description|source|reference|id|no|nr|#"
    "|met|achieved|result|template id|(clinical |toxicity )?endpoints?|toxicity|",
}
_NUMERIC = ("limit", "variation", "priority", "prescription")
_NO_VARIATION = ("", "-", "–", "n/a", "na", "none")
_ROWS_SEARCHED = 200
_HEADING = re.compile(
    rf"(?P<name>.*?)(?:\(e?s\))?\.?:? ?(?:[(\[](?P<unit>{UNIT})[)\]])?", re.IGNORECASE
)
_QUALIFIED = re.compile(r"(?P<name>[^(\[]+?) ?[(\[].*[)\]]")
_STATES_A_GOAL = re.compile(
    r"[<>≤≥≦≧⩽⩾]|\b(?:min|max)imi[sz]e\b|\b(?:prescription|rx)\W+\d", re.IGNORECASE
)


def heading_count(rows: list[Row]) -> int:
    """How many columns the table's header names; 0 without a header."""
    header = _find_header(rows)
    return 0 if header is None else sum(map(bool, rows[header][1]))


def states_a_goal(text: str) -> bool:
    return _STATES_A_GOAL.search(unicodedata.normalize("NFKC", text)) is not None


def table_lines(rows: list[Row], place: str, notes: list[str]) -> Iterator[Line]:
    """Each row as a line, whose source is `place` and the row's number, or else as a note."""
    header = _find_header(rows)
    for number, cells in rows[:header]:
        line = _join_unheaded(cells)
        # Above a header is a title, unless it states something: no goal is ever passed over.
        if header is None or states_a_goal(line):
            yield Line(f"{place} {number}", line)
    if header is None:
        return
    number, headings = rows[header]
    columns = _columns(headings, f"{place} {number}")
    is_mayo, names = mayo.is_mayo(headings), [""]
    for number, cells in rows[header + 1 :]:
        source, filled = f"{place} {number}", [cell for cell in cells if cell]
        if cells == headings or _is_comment(cells) or filled == ["#"]:
            continue
        if any(cell for i, cell in enumerate(cells) if i >= len(headings) or not headings[i]):
            cause = "a cell lies under no heading; in CSV, quote numbers with a decimal comma"
            raise goal_error(source, " ".join(filled), cause)
        cells = cells + [""] * (len(headings) - len(cells))
        row = {
            role: _with_unit(plain_number(cells[i]) if role in _NUMERIC else cells[i], unit)
            for role, (i, unit) in columns
        }
        if len(filled) == 1 and states_a_goal(filled[0]) and ":" in filled[0]:
            yield Line(source, filled[0])
            continue
        # Merged cells leave the name in the first of their rows only.
        own = mayo.names_in(row)
        if row.get("structure") or not set(own) <= set(names):
            names = own or [""]
        structure, *aliases = names[:1] + mayo.without_numeric_codes(names[1:])
        if is_mayo:
            subject = f"{structure}: {row.get('metric', '')}".strip(": ")
            if mayo.sets_no_bound(row):
                cause = "not used, because it sets no upper or lower limit"
                notes.append(remark(source, subject, cause))
                continue
            if not mayo.is_priority(level := row.get("priority", "")):
                cause = f"its priority {level[:40]!r} is no whole number from 1, and is not used"
                notes.append(remark(source, subject, cause))
                del row["priority"]
        for line in _row_lines(structure, row):
            yield Line(source, line, tuple(aliases), is_mayo)


def _row_lines(structure: str, row: dict[str, str]) -> Iterator[str]:
    prefix = f"{structure.removesuffix(':')}: " if structure else ""
    parts = [row.get(role, "") for role in ("metric", "goal", "sign", "limit", "unit")]
    if parts[-1] == "%" and parts[-2].endswith("%"):  # a cell formatted as a percentage
        parts.pop()
    if row.get("prescription"):
        yield f"{prefix}Prescription = {row['prescription']}"
        if not any(parts):
            return
    variation = row.get("variation", "")
    variation = "" if variation.lower() in _NO_VARIATION else f", variation {variation}"
    priority = f", priority {row['priority']}" if row.get("priority") else ""
    yield prefix + " ".join(filter(None, parts)) + variation + priority


def _join_unheaded(cells: list[str]) -> str:
    first, *rest = (cell for cell in cells if cell)
    return " ".join([first + ":" if rest and ":" not in first else first, *rest])


def _with_unit(cell: str, unit: str | None) -> str:
    return f"{cell} {unit}" if unit and cell[-1:].isdigit() else cell


def _role(heading: str) -> tuple[str | None, str | None]:
    heading = unicodedata.normalize("NFKC", heading[:100])
    match = _HEADING.fullmatch(heading.replace("_", " "))
    name, unit = (match["name"].lower(), match["unit"]) if match else (heading, None)
    name = name.replace(" ", "")
    roles = (r for r, names in _HEADINGS.items() if re.fullmatch(names.replace(" ", ""), name))
    role = next(roles, None)
    # Only a column that is not read may be qualified, as in "Endpoint (grade >= 3)".
    if (
        role is None
        and (match := _QUALIFIED.fullmatch(heading))
        and not biological_refusal(heading)
    ):
        return "remark" if _role(match["name"])[0] == "remark" else None, None
    return role, unit


def _find_header(rows: list[Row]) -> int | None:
    lone_heading = None  # "Goals" alone is a title if a fuller header follows
    for position, (_, cells) in enumerate(rows[:_ROWS_SEARCHED]):
        if _is_comment(cells):
            continue
        roles = {_role(cell)[0] for cell in cells if cell}
        if roles & {"goal", "metric"} and roles & {"structure", "priority"}:
            return position
        if (roles == {"goal"} or roles >= {"goal", "metric"}) and lone_heading is None:
            lone_heading = position
    return lone_heading


def _is_comment(cells: list[str]) -> bool:
    """A first cell of `#` or `#3` numbers the rows."""
    first = next(filter(None, cells))
    return not statement_in(first) and not re.fullmatch(r"#\d*", first)


def _columns(headings: list[str], source: str) -> list[tuple[str, tuple[int, str | None]]]:
    columns: dict[str, tuple[int, str | None]] = {}
    for position, heading in enumerate(headings):
        role, unit = _role(heading)
        if role is None:  # it might change the meaning of the goals
            known = ", ".join(name.capitalize() for name in _HEADINGS)
            cause = biological_refusal(heading) or f"unknown heading; the columns can be {known}"
            raise goal_error(source, heading, cause)
        if role != "remark" and columns.setdefault(role, (position, unit))[0] != position:
            raise goal_error(source, heading, f"two columns give the {role}")
    return list(columns.items())
