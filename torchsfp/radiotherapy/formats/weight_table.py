"""Find the weights in CSV or plain text."""

import math
import re

from torchsfp.radiotherapy.formats.text import DELIMITERS, Row, plain_number, split_rows

_WEIGHT_HEADING = re.compile(r"(?:(?:beamlet|bixel)[ _]?)?(?:weights?|w|fluence|beamx)", re.I)
_INDEX_HEADING = re.compile(r"beamlet|bixel|column|index", re.I)
_NUMBER = re.compile(r"[-+]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?|nan|inf)", re.I | re.A)
_GROUPED = re.compile(r"[1-9]\d{0,2},\d{3}")


def parse_weights(text: str) -> list[float]:
    """The column headed `weight`, or else all the numbers of one column or one row."""
    # Comments go, but not a spreadsheet's error values such as #REF!.
    text = re.sub(r"(?m)^[ \t]*[#%](?![A-Z/0]+[!?]|N/A).*$", "", text.replace("−", "-"))
    cells = _headed_column(text) if _WEIGHT_HEADING.search(text) else None
    if cells is None:
        cells = _bare_numbers(text)
    if not cells:
        raise ValueError("the file holds no weights")
    for line, cell in cells:
        if not _NUMBER.fullmatch(cell):
            raise ValueError(f"line {line}: the weight {cell[:40]!r} is not a number")
    _check_commas(cells)
    return [float(cell.replace(",", ".")) for _, cell in cells]


def _headed_column(text: str) -> list[tuple[int, str]] | None:
    tables = []
    for delimiter in DELIMITERS:
        rows = split_rows(text, delimiter) if delimiter in text or delimiter == ";" else iter(())
        for _, cells in rows:
            if any(_WEIGHT_HEADING.fullmatch(cell) for cell in cells):
                tables.append((cells, list(rows)))
    if not tables:
        return None
    # A lone heading fits every delimiter. The first then wins, which keeps decimal commas whole.
    headings, body = max(tables, key=lambda table: len(table[0]))
    columns = [i for i, heading in enumerate(headings) if _WEIGHT_HEADING.fullmatch(heading)]
    if len(columns) > 1:
        raise ValueError("more than one column is headed as the weights")
    body = [(line, cells) for line, cells in body if cells != headings]
    for line, cells in body:
        if len(cells) <= columns[0] or any(cells[len(headings) :]):
            raise ValueError(f"line {line} has {len(cells)} cells under {len(headings)} headings")
    body = _in_beamlet_order(headings, body)
    return [(line, plain_number(cells[columns[0]])) for line, cells in body]


def _in_beamlet_order(headings: list[str], body: list[Row]) -> list[Row]:
    """Undo a spreadsheet's sorting, by the column that numbers the beamlets from 0 or 1."""
    column = next((i for i, cell in enumerate(headings) if _INDEX_HEADING.fullmatch(cell)), None)
    if column is None or any(heading.lower() == "beam" for heading in headings):
        return body  # beamlets may be numbered within each beam
    numbered: dict[int, Row] = {}
    for line, cells in body:
        typed = plain_number(cells[column]) if column < len(cells) else ""
        number = float(typed.replace(",", ".")) if _NUMBER.fullmatch(typed) else math.nan
        if not number.is_integer() or number in numbered:
            raise ValueError(f"line {line}: the beamlet number {typed[:40]!r} is bad or repeated")
        numbered[int(number)] = line, cells
    first = 0 if 0 in numbered else 1
    numbers = range(first, first + len(body))
    if (missing := next((n for n in numbers if n not in numbered), None)) is not None:
        raise ValueError(f"beamlet {missing} has no row")
    return [numbered[number] for number in numbers]


def _bare_numbers(text: str) -> list[tuple[int, str]]:
    lines = [(n, line.strip(" \t;,")) for n, line in enumerate(text.split("\n"), start=1)]
    lines = [(n, line) for n, line in lines if line.strip()]
    if len(lines) == 1:
        number, line = lines[0]
        line = " ".join(line.replace("\t", ";").split())
        separator = ";" if ";" in line else " " if re.search(r"\d [^,]", line) else ","
        return [(number, cell.strip(' "')) for cell in line.split(separator)]
    cells = [(number, line.strip().strip('"')) for number, line in lines]
    # "0,5", "1,7", "2,3" could be beamlet numbers with whole weights, or decimal commas.
    leading = [cell.partition(",")[0] for _, cell in cells if "," in cell]
    if cells and any(leading == [str(i + first) for i in range(len(cells))] for first in (0, 1)):
        raise ValueError(
            "two columns or decimal commas? Add the heading 'beamlet,weight' or 'weight'"
        )
    return cells


def _check_commas(cells: list[tuple[int, str]]) -> None:
    """`1,234` has a decimal comma only if another number of the file shows that."""
    with_comma = [(line, cell) for line, cell in cells if "," in cell]
    if with_comma and (
        all(_GROUPED.fullmatch(cell) for _, cell in with_comma)
        or any("." in cell for _, cell in cells)
    ):
        line, cell = with_comma[0]
        raise ValueError(
            f"line {line}: the comma in {cell!r} is ambiguous; "
            "write decimal points and no thousands separators"
        )
