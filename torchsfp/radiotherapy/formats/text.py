"""Text and tables as editors and spreadsheets save them."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from torchsfp.radiotherapy.case.regions import decode_legacy
from torchsfp.radiotherapy.case.size_limits import check_size

Row = tuple[int, list[str]]  # the line number and the trimmed cells

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
DELIMITERS = ("\t", ";", ",", "|")
_FULL_WIDTH = re.compile("[０-９]")
# A point or comma is sure to group thousands only if the other one follows as the decimal mark.
_GROUPED = re.compile(
    r"[1-9]\d{0,2}(?:(?:(?P<space>[ '’])\d{3})+(?:[.,]\d+)?"
    r"|(?P<mark>[.,])\d{3}(?:(?P=mark)\d{3})*(?!(?P=mark))[.,]\d+)"
)


def spreadsheet_text(text: str) -> str:
    """Text that a spreadsheet shows as text when it is a CSV cell, and never runs as a formula."""
    return "'" + text if re.match(r"[\t\r\n]|\s*[-=+@＝＋－＠]", text) else text


def plain_number(cell: str) -> str:
    """A cell's number in ASCII digits, without thousands separators that can mean nothing else."""
    narrow = unicodedata.normalize("NFKC", cell) if _FULL_WIDTH.search(cell) else cell
    match = _GROUPED.fullmatch(narrow)
    return narrow if match is None else narrow.replace(match["space"] or match["mark"], "")


def read_text(path: Path, max_bytes: int) -> str:
    """The file's text with `\\n` line ends. What is not Unicode is read as Windows-1252."""
    with path.open("rb") as file:
        check_size(path.stat().st_size, max_bytes, "bytes")
        data = file.read()
    encoding = _wide_encoding(data)
    text = data.decode(encoding) if encoding else _decode_narrow(data)
    if "\0" in text:
        raise ValueError("not a text file: it holds zero bytes")
    # Appending one file to another leaves marks inside, and DOS ends a file with Ctrl-Z.
    return re.sub("\r\n?", "\n", text.replace("\ufeff", "")).rstrip("\x1a")


def split_rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not blank. Excel's `sep=` line is no row."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            cells = [" ".join(cell.split()) for cell in cells]
            if any(cells) and not (line == 1 and cells[0].lower().startswith("sep=")):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}") from None


def _decode_narrow(data: bytes) -> str:
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Line by line, so that one stray byte does not garble the whole of a UTF-8 file.
        lines = data.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)
        return "".join(map(_decode_narrow, lines)) if len(lines) > 1 else decode_legacy(lines[0])


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # UTF-16 with no mark: every other byte of Latin text is zero.
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
