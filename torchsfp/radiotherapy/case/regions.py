"""Find structures by the names that people type."""

import contextlib
import difflib
import re
import unicodedata
from collections.abc import Collection

# Word processors turn a spaced hyphen into a dash.
_MINUS = re.compile(r"\s+[-–—−]\s+")
_NAMES_LISTED = 12
_WINDOWS_1252 = {byte: bytes([byte]).decode("cp1252", "ignore") or byte for byte in range(128, 160)}
_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "mac_roman"]
_CODE_PAGES += ["cp932", "gbk", "cp949", "cp950", "utf-8"]


class UnknownStructure(ValueError):
    """A name that no structure bears."""


def terms(expression: str) -> list[str]:
    """The pieces between the minus signs."""
    return _MINUS.split(expression.strip())


def fold(name: str) -> str:
    """What is left of a name without letter case, spacing and Unicode spelling."""
    return " ".join(" - ".join(terms(unicodedata.normalize("NFKC", name))).casefold().split())


def decode_legacy(data: bytes) -> str:
    """Decode as Windows-1252, keeping apart the five bytes that it leaves undefined."""
    return data.decode("latin-1").translate(_WINDOWS_1252)


def distinct_names(names: list[str]) -> list[str]:
    """Number the names that occur more than once: `Lung (1)`, `Lung (2)`."""
    distinct: list[str] = []
    for name in names:
        numbered, number = name, 0
        while numbered in distinct or names.count(numbered) > (numbered == name):
            number += 1
            numbered = f"{name} ({number})"
        distinct.append(numbered)
    return distinct


def find_name(typed: str, names: Collection[str]) -> str | None:
    """The structure that is meant, if any. A name that fits several is refused."""
    if typed in names:
        return typed
    folded = fold(typed)
    matches = [name for name in names if fold(name) == folded]
    matches = matches or [name for name in names if typed in _legacy_spellings(name)]
    if len(matches) == 1:
        return matches[0]
    matches = matches or [n for n in names if re.sub(r" \(\d+\)$", "", fold(n)) == folded]
    if len(matches) > 1:
        choices = " or ".join(map(repr, matches))
        raise ValueError(f"{len(matches)} structures are named {typed!r}; write {choices}")
    return None


def find_loosely(typed: str, names: Collection[str]) -> str | None:
    """As `find_name`, or else the one name that differs only in spaces, underscores and accents."""
    if (name := find_name(typed, names)) is not None:
        return name
    matches = [name for name in names if _bare(name) == _bare(typed)]
    return matches[0] if len(matches) == 1 else None


def _bare(name: str) -> str:
    letters = (c for c in unicodedata.normalize("NFD", fold(name)) if not "\u0300" <= c <= "\u036f")
    # A gap between digits stays, so that PTV_5_4 is not PTV54.
    return re.sub(r"(?<!\d) | (?!\d)", "", re.sub("[ _]+", " ", "".join(letters)))


def nearest_name(typed: str, names: Collection[str]) -> str | None:
    by_fold = {fold(name): name for name in names}
    return next((by_fold[n] for n in difflib.get_close_matches(fold(typed), by_fold, n=1)), None)


def _legacy_spellings(name: str) -> set[str]:
    """How a name reads from a file in another code page. No file says which one it is in."""
    spellings = set()
    for code_page in () if name.isascii() else _CODE_PAGES:
        with contextlib.suppress(UnicodeEncodeError):
            spellings.add(" ".join(decode_legacy(name.encode(code_page)).split()))
    return spellings


def explain_unknown(typed: str, names: Collection[str]) -> str:
    by_fold = {fold(name): name for name in names}
    pieces = [fold(piece) for piece in typed.split("-")]
    if all(piece in by_fold for piece in pieces):
        hint = f"for a difference write {' - '.join(by_fold[piece] for piece in pieces)!r}"
    elif near := nearest_name(typed, names):
        hint = f"did you mean {near!r}?"
    else:
        listed = ", ".join(map(repr, list(names)[:_NAMES_LISTED])) or "no structures"
        hint = f"the case has {listed}{', ...' if len(names) > _NAMES_LISTED else ''}"
    return f"unknown structure {typed!r}; {hint}"
