"""The cells of an Excel workbook, as text. No formula is evaluated."""

import re
import warnings
import zipfile
from contextlib import closing
from decimal import Decimal
from pathlib import Path
from typing import Any

from torchsfp.radiotherapy.case.size_limits import MAX_CELLS, MAX_TEXT_BYTES, check_size
from torchsfp.radiotherapy.formats.text import Row


def read_sheets(path: Path) -> dict[str, list[Row]]:
    """The rows that are not blank, for each visible sheet."""
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise ValueError("not an Excel workbook; save the goals as .xlsx, CSV or text")
        unpacked = sum(member.file_size for member in archive.infolist())
        check_size(unpacked, 10 * MAX_TEXT_BYTES, "unpacked bytes")
    # A formula whose result was never saved looks like an empty cell, so read both views.
    results, formulas = _read_cells(path, data_only=True), _read_cells(path, data_only=False)
    sheets: dict[str, list[Row]] = {}
    for title, rows in results.items():
        sheets[title] = []
        for number, (cells, typed) in enumerate(zip(rows, formulas[title], strict=True), start=1):
            if any(c is None and t is not None for c, t in zip(cells, typed, strict=True)):
                raise ValueError(f"sheet {title!r}, row {number}: a formula has no saved result")
            if any(cells):
                sheets[title].append((number, [cell or "" for cell in cells]))
    return sheets


def _read_cells(path: Path, data_only: bool) -> dict[str, list[list[str | None]]]:
    import openpyxl  # slow to import

    sheets: dict[str, list[list[str | None]]] = {}
    count = 0
    # Given a name rather than a file, openpyxl would insist on the suffix.
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions that it does not keep
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=data_only)) as book:
            for sheet in (each for each in book.worksheets if each.sheet_state == "visible"):
                sheet.reset_dimensions()  # some writers state a wrong extent
                rows = sheets[sheet.title] = []
                for cells in sheet.iter_rows():
                    count += len(cells) + 1
                    check_size(count, 2 * MAX_CELLS, "cells")
                    rows.append([_cell_text(cell) for cell in cells])
    return sheets


def _cell_text(cell: Any) -> str | None:
    value = cell.value
    if value is None:
        return "" if cell.data_type in ("s", "str") else None  # a formula may give empty text
    if isinstance(value, bool) or not isinstance(value, int | float):
        return " ".join(str(value).split())
    number = Decimal(f"{value:.15g}")
    # Excel stores 30% as 0.3, unless the sign is a mere literal in the format.
    if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""):
        return f"{number.scaleb(2):f}%"
    # A zero after three decimals shows that the point separates no thousands.
    return f"{number:f}0" if number >= 1 and number.as_tuple().exponent == -3 else f"{number:f}"
