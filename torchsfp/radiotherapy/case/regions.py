"""Find structures by the names that people type, and subtract one from another."""

import contextlib
import difflib
import re
import unicodedata
from collections.abc import Collection, Mapping

import numpy as np

# Word processors turn a spaced hyphen into a dash.
_MINUS = re.compile(r"\s+[-–—−]\s+")
_NAMES_LISTED = 12
_WINDOWS_1252 = {byte: bytes([byte]).decode("cp1252", "ignore") or byte for byte in range(128, 160)}
_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "mac_roman"]
_CODE_PAGES += ["cp932", "gbk", "cp949", "cp950", "utf-8"]


def region_voxels(structures: Mapping[str, np.ndarray], expression: str) -> np.ndarray:
    """The voxels of a structure, or of `A - B - ...`. The longest matching name wins."""
    first, *subtracted = _names_in(expression, structures)
    voxels = structures[first]
    for name in subtracted:
        voxels = voxels[~np.isin(voxels, structures[name], assume_unique=True)]
    return voxels


def readable(expression: str, names: Collection[str]) -> str:
    """The expression as typed, or in the case's own spelling if a code page has garbled it."""
    spelt = " - ".join(_names_in(expression, names))
    return expression if fold(spelt) == fold(expression) else spelt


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


def _names_in(expression: str, names: Collection[str]) -> list[str]:
    if expression in names:
        return [expression]
    found, rest = [], terms(expression)
    while rest:
        for length in range(len(rest), 0, -1):
            name = _match(" - ".join(rest[:length]), names)
            if name is not None:
                break
        else:
            raise ValueError(_explain_unknown(rest[0], names))
        found.append(name)
        rest = rest[length:]
    return found


def _match(typed: str, names: Collection[str]) -> str | None:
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


def _legacy_spellings(name: str) -> set[str]:
    """How a name reads from a file in another code page. No file says which one it is in."""
    spellings = set()
    for code_page in () if name.isascii() else _CODE_PAGES:
        with contextlib.suppress(UnicodeEncodeError):
            spellings.add(" ".join(decode_legacy(name.encode(code_page)).split()))
    return spellings


def _explain_unknown(typed: str, names: Collection[str]) -> str:
    by_fold = {fold(name): name for name in names}
    pieces = [fold(piece) for piece in typed.split("-")]
    if all(piece in by_fold for piece in pieces):
        hint = f"for a difference write {' - '.join(by_fold[piece] for piece in pieces)!r}"
    elif close := difflib.get_close_matches(fold(typed), by_fold, n=1):
        hint = f"did you mean {by_fold[close[0]]!r}?"
    else:
        listed = ", ".join(map(repr, list(names)[:_NAMES_LISTED])) or "no structures"
        hint = f"the case has {listed}{', ...' if len(names) > _NAMES_LISTED else ''}"
    return f"unknown structure {typed!r}; {hint}"
