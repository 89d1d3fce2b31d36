"""Read goals from text, CSV, an Excel workbook, Eclipse's XML or PortPy's JSON."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from torchsfp.radiotherapy.case.size_limits import MAX_TEXT_BYTES
from torchsfp.radiotherapy.formats.errors import reading
from torchsfp.radiotherapy.formats.goal_table import heading_count, states_a_goal, table_lines
from torchsfp.radiotherapy.formats.npy import ZIP_MAGIC
from torchsfp.radiotherapy.formats.protocols.eclipse import read_protocol
from torchsfp.radiotherapy.formats.protocols.markup import is_json, is_xml, parse_json, parse_xml
from torchsfp.radiotherapy.formats.protocols.portpy import read_criteria
from torchsfp.radiotherapy.formats.text import DELIMITERS, read_text, split_rows
from torchsfp.radiotherapy.formats.xlsx import read_sheets
from torchsfp.radiotherapy.goals.goal import Goal
from torchsfp.radiotherapy.goals.notation import Line, numbered_lines, parse_lines, statement_in
from torchsfp.radiotherapy.goals.objective import Objective
from torchsfp.radiotherapy.goals.readings import warn_of

_OLD_EXCEL_MAGIC = b"\xd0\xcf\x11\xe0"


def load_goals(
    path: str | os.PathLike[str], *, prescription: float | None = None
) -> list[Goal | Objective]:
    """Read a goals file, whose kind is told by its content. See `parse_goals`.

    Args:
        path: Text, a table, a spreadsheet, an Eclipse protocol or PortPy's criteria.
        prescription: The dose in Gy that percent doses refer to, if the file does not state it.

    Returns:
        A list of goals and objectives.

    Raises:
        GoalError: It names the place in the file, and the cause.

    Examples:
        >>> import torchsfp.radiotherapy as rt
        >>> import pathlib
        >>> _ = pathlib.Path("goals.txt").write_text("Cord: Max <= 45 Gy")
        >>> rt.load_goals("goals.txt")[0].text
        'Cord: Max <= 45 Gy'
    """
    path = Path(path)
    with reading(path):
        with path.open("rb") as file:
            magic = file.read(4)
        if magic == _OLD_EXCEL_MAGIC:
            raise ValueError(
                "an .xls or encrypted workbook cannot be read; save it as .xlsx or CSV"
            )
        notes: list[str] = []
        if magic == ZIP_MAGIC:
            lines = _workbook_lines(path, notes)
        elif is_xml(text := read_text(path, MAX_TEXT_BYTES)):
            return read_protocol(parse_xml(text), str(path), prescription)
        elif is_json(text):
            return read_criteria(parse_json(text), str(path), prescription)
        else:
            lines = _text_lines(text, f"{path}, line", notes)
        goals = parse_lines(lines, prescription)
        if not goals:
            raise ValueError("the file holds no goals")
    warn_of(notes)
    return [goal.noting(*notes) for goal in goals]


def _workbook_lines(path: Path, notes: list[str]) -> Iterable[Line]:
    sheets = {
        title: rows
        for title, rows in read_sheets(path).items()
        if heading_count(rows) or any(states_a_goal(" ".join(cells)) for _, cells in rows)
    }
    if len(sheets) > 1:
        raise ValueError(f"the sheets {', '.join(map(repr, sheets))} all hold goals; keep one")
    return [
        line
        for title, rows in sheets.items()
        for line in table_lines(rows, f"{path}, sheet {title!r}, row", notes)
    ]


def _text_lines(text: str, place: str, notes: list[str]) -> Iterable[Line]:
    tables = {delimiter: list(split_rows(text, delimiter)) for delimiter in DELIMITERS}
    rows = max(tables.values(), key=heading_count)
    if heading_count(rows):
        return table_lines(rows, place, notes)
    delimiter = _unheaded_delimiter(text)
    if delimiter is None:
        return numbered_lines(text, place)
    return table_lines(tables[delimiter], place, notes)


def _unheaded_delimiter(text: str) -> str | None:
    """The delimiter of a table with no header, which shows before a goal's sign or at its end."""
    goals = [line for line in text.split("\n") if states_a_goal(statement_in(line))]
    for delimiter in DELIMITERS:
        mark = re.escape(delimiter)
        in_cells = re.compile(rf"^[^:<>≤≥#]*{mark}(?!\d)[^:]*$|^{mark}|{mark}\s*$")
        if goals and all(in_cells.search(line[:1000]) for line in goals):
            return delimiter
    # A spreadsheet of one column quotes the cells that hold its delimiter.
    return "\t" if any(line.startswith('"') for line in goals) else None
