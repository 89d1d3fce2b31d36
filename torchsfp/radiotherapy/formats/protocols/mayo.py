"""What a row of a Mayo table says beyond a row of any table of goals."""

import re

_NO_BOUND = re.compile(r"(?:=+ ?[\d.,]+ ?[a-z%]*|report(?: only)?|record|n/?a|-*)", re.IGNORECASE)


def is_mayo(headings: list[str]) -> bool:
    return any(re.search(r"dvh ?_?objective|alias|code", cell, re.IGNORECASE) for cell in headings)


def names_in(row: dict[str, str]) -> list[str]:
    """The structure and then its other names, in the order in which they are tried."""
    structure = row.get("structure", "")
    # In a table with no place for aliases, `A | B` stays a union.
    names = _split(structure) if "aliases" in row or "codes" in row else [structure]
    # A case has no codes, but structures are often named by those that are words, like PTV_High.
    codes = _split(f"{row.get('codes', '')}|{row.get('code aliases', '')}")
    others = [*_split(row.get("aliases", "")), *(code for code in codes if not code.isdigit())]
    return list(dict.fromkeys(filter(None, [*names, *others])))


def sets_no_bound(row: dict[str, str]) -> bool:
    """Whether the row only asks for a value to be reported, or says what it should equal."""
    bound = " ".join(filter(None, (row.get(role) for role in ("goal", "sign", "limit"))))
    is_bare_metric = re.fullmatch(r"(?!m..imi[sz]e)[^<>≤≥]+", row.get("metric", ""), re.IGNORECASE)
    return bool(is_bare_metric and _NO_BOUND.fullmatch(bound))


def _split(cell: str) -> list[str]:
    return [name.strip() for name in cell.split("|") if name.strip()]
