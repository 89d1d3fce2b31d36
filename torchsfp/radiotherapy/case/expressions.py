"""Regions as expressions: structures, set operations, margins and parentheses.

    region  = product {("+" | "|" | "-") product}
    product = operand {"&" operand}
    operand = (name | "(" region ")") {("+" | "-") length}

A name may hold any of these marks, so the text can only be split once the names are known.
"""

import re
from collections.abc import Collection, Mapping

import numpy as np

from torchsfp.radiotherapy.case.margins import with_margin
from torchsfp.radiotherapy.case.regions import (
    UnknownStructure,
    explain_unknown,
    find_name,
    fold,
    terms,
)

_DASH, _UNION, _INTERSECTION = "[-–—−]", "[+|\N{UNION}]", "[&∩]"
_NUMBER = r"(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)"
_LENGTH = rf"(?P<number>{_NUMBER})\s*(?P<unit>[mc]m)\b"
_MARGIN = re.compile(rf"(?P<sign>\+|{_DASH})\s*{_LENGTH}", re.IGNORECASE)
# A hyphen between two words is part of a name, as in Lungs-GTV.
_NAME_END = re.compile(
    rf"{_UNION}|{_INTERSECTION}|\)|(?<=\s){_DASH}(?=\s|$)|{_DASH}(?=\s*(?:\(|{_LENGTH}))|\Z",
    re.IGNORECASE,
)
_DEEPEST = 50

# In postfix order: ("name", structure), ("margin", mm), or ("+", "-" or "&", None).
_Step = tuple[str, str | float | None]


def region_voxels(
    structures: Mapping[str, np.ndarray],
    expression: str,
    grid_shape: tuple[int, ...] | None = None,
    voxel_size_mm: tuple[float, ...] | None = None,
) -> np.ndarray:
    """The voxels of a region, ascending."""
    stack: list[np.ndarray] = []
    for operation, argument in _read(expression, structures)[0]:
        if isinstance(argument, str):
            stack.append(structures[argument])
        elif argument is not None:
            if grid_shape is None or voxel_size_mm is None:
                lacking = "grid_shape" if grid_shape is None else "voxel_size_mm"
                raise ValueError(
                    f"a margin needs the grid and the voxel size, and the case gives no {lacking}"
                )
            stack.append(with_margin(stack.pop(), argument, grid_shape, voxel_size_mm))
        else:
            right, left = stack.pop(), stack.pop()
            kept = left[np.isin(left, right, assume_unique=True, invert=operation != "&")]
            stack.append(np.sort(np.concatenate([kept, right])) if operation == "+" else kept)
    return stack.pop()


def readable(expression: str, names: Collection[str]) -> str:
    """The expression as typed, or in the case's own spelling if a code page has garbled it."""
    spelt = _read(expression, names)[1]
    return expression if fold(spelt) == fold(expression) else spelt


def plain_names(expression: str, names: Collection[str]) -> list[str] | None:
    """The structures of `A - B - ...`, the longest name first; None for any other expression."""
    if expression in names:
        return [expression]
    found, rest = [], terms(expression)
    while rest:
        for length in range(len(rest), 0, -1):
            name = find_name(" - ".join(rest[:length]), names)
            if name is not None:
                break
        else:
            return None
        found.append(name)
        rest = rest[length:]
    return found


def beginnings(expression: str) -> list[str]:
    """What the expression may start from, whatever the names are. The longest is first."""
    text = fold(expression)
    opening = len(text) - len(text.lstrip("( "))
    ends = [end.start() for end in _NAME_END.finditer(text)]
    parts = (text[start:end].strip() for end in reversed(ends) for start in range(opening + 1))
    return list(dict.fromkeys(filter(None, parts)))


def unspaced(expression: str) -> str:
    """One spelling for `PTV+5mm` and `ptv + 5 mm`."""
    text = re.sub(_INTERSECTION, "&", re.sub(_UNION, "+", fold(expression)))
    text = _MARGIN.sub(lambda m: f" {m['sign']} {m['number']}{m['unit']}", text)
    return re.sub(r" ?([+&()]) ?", r"\1", fold(text))


def _read(expression: str, names: Collection[str]) -> tuple[list[_Step], str]:
    """The steps that build the region, and the expression with the case's own names."""
    # No other reading may take from a plain difference the meaning that its names give it.
    if plain := plain_names(expression, names):
        steps: list[_Step] = [("name", plain[0])]
        for name in plain[1:]:
            steps += [("name", name), ("-", None)]
        return steps, " - ".join(plain)
    parser = _Parser(expression, names)
    parser.region(closed_by="")
    return parser.steps, parser.spelt


class _Parser:
    """Recursive descent, which takes the longest name wherever a name can stand."""

    def __init__(self, expression: str, names: Collection[str]) -> None:
        self.rest, self.names = expression.strip(), names
        self.steps: list[_Step] = []
        self.spelt = ""
        self.depth = 0

    def region(self, closed_by: str) -> None:
        self._product()
        while mark := self._take(f"{_UNION}|{_DASH}"):
            self._product()
            self.steps.append(("+" if re.match(_UNION, mark) else "-", None))
        if self.rest[:1] == closed_by:
            self._advance(len(closed_by))
        elif not self.rest:
            raise ValueError("a '(' is never closed")
        elif self.rest[0] == ")":
            raise ValueError("a ')' closes nothing")
        else:
            raise ValueError(f"+, - or & is missing before {self.rest[:40]!r}")

    def _product(self) -> None:
        self._operand()
        while self._take(_INTERSECTION):
            self._operand()
            self.steps.append(("&", None))

    def _operand(self) -> None:
        if found := self._longest_name(self.rest):
            self.steps.append(("name", found[0]))
            self._advance(found[1], spelt=found[0])
        elif self._take(r"\("):
            self.depth += 1
            if self.depth > _DEEPEST:
                raise ValueError(f"parentheses are nested more than {_DEEPEST} deep")
            self.region(closed_by=")")
            self.depth -= 1
        else:
            raise self._missing()
        while (margin := _MARGIN.match(self.rest)) and not self._longest_name(self.rest[1:]):
            mm = float(margin["number"].replace(",", "."))
            mm *= 10 if margin["unit"].lower() == "cm" else 1
            self.steps.append(("margin", mm if margin["sign"] == "+" else -mm))
            self._advance(margin.end())

    def _longest_name(self, text: str) -> tuple[str, int] | None:
        """The structure that `text` starts with, and how many characters spell it."""
        for end in reversed(list(_NAME_END.finditer(text))):
            typed = text[: end.start()].rstrip()
            if typed and (name := find_name(typed.lstrip(), self.names)) is not None:
                return name, len(typed)
        return None

    def _take(self, pattern: str) -> str:
        mark = re.match(pattern, self.rest)
        if mark is None:
            return ""
        self._advance(mark.end())
        return mark[0]

    def _advance(self, count: int, spelt: str | None = None) -> None:
        taken, after = self.rest[:count], self.rest[count:]
        self.rest = after.lstrip()
        self.spelt += (spelt or taken) + " " * (after != self.rest)

    def _missing(self) -> ValueError:
        pieces = (self.rest[: end.start()].strip() for end in _NAME_END.finditer(self.rest))
        typed = next((p for p in pieces if p.count("(") <= p.count(")")), self.rest)
        if not typed:
            place = f"before {self.rest[:40]!r}" if self.rest else "at the end"
            return ValueError(f"a structure is missing {place}")
        if self.steps and re.fullmatch(rf"{_DASH}?{_NUMBER} ?(?:[a-z]{{1,2}})?", typed, re.I):
            return ValueError(
                f"{typed!r} is neither a structure nor a margin; "
                "a margin reads like 'PTV + 5 mm' or 'PTV - 0.5 cm'"
            )
        return UnknownStructure(explain_unknown(typed, self.names))
