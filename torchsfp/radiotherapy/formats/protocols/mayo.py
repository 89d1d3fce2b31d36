"""What a row of a Mayo table says beyond a row of any table of goals."""

import re

from torchsfp.radiotherapy.goals.notation import PRIORITY_LEVEL

_NO_BOUND = re.compile(r"(?:=+ ?[\d.,]+ ?[a-z%]*|report(?: only)?|record|n/?a|-*)", re.IGNORECASE)


def is_mayo(headings: list[str]) -> bool:
    return any(re.search(r"dvh ?_?objective|alias|code", cell, re.IGNORECASE) for cell in headings)


def names_in(row: dict[str, str]) -> list[str]:
    """The structure and then its other names, in the order in which they are tried."""
    structure = row.get("structure", "")
    # In a table with no place for aliases, `A | B` stays a union.
    names = _split(structure) if "aliases" in row or "codes" in row else [structure]
    others = _split("|".join(row.get(role, "") for role in ("aliases", "codes", "code aliases")))
    return list(dict.fromkeys(filter(None, [*names, *others])))


def without_numeric_codes(aliases: list[str]) -> list[str]:
    """A case has no codes, but structures are often named by those that are words: PTV_High."""
    return [alias for alias in aliases if not alias.isdigit()]


def is_priority(cell: str) -> bool:
    """Mayo's column is free text, which its scripts only display."""
    return not cell or re.fullmatch(PRIORITY_LEVEL, cell) is not None


def sets_no_bound(row: dict[str, str]) -> bool:
    """Whether the row is a mere label, asks for a value to be reported, or says what it equals."""
    bound = " ".join(filter(None, (row.get(role) for role in ("goal", "sign", "limit"))))
    is_bare_metric = re.fullmatch(r"(?!m..imi[sz]e)[^<>≤≥]*", row.get("metric", ""), re.IGNORECASE)
    is_stated_elsewhere = row.get("prescription") or re.search("[<>≤≥]", "".join(row.values()))
    return bool(is_bare_metric and _NO_BOUND.fullmatch(bound) and not is_stated_elsewhere)


def _split(cell: str) -> list[str]:
    return [name.strip() for name in cell.split("|") if name.strip()]
