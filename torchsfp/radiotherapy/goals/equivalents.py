"""EQD2 and BED in a goal, as clinics spell them: `Mean(3)[EQD2Gy]`, `V50EQD2Gy(a/b=3)[%]`."""

import re
from dataclasses import dataclass
from decimal import Decimal

from torchsfp.radiotherapy.goals.errors import GoalError
from torchsfp.radiotherapy.goals.units import FLAGS, NUMBER, read_number
from torchsfp.radiotherapy.models.fractionation import BED, EQD2

_NAME = r"(?:EQD ?[2₂]|BED)"
_UNIT = re.compile(
    rf"(?<![a-z])(?:(?P<before>c?gy)(?:[ _-]?{_NAME}| ?\({_NAME}\)| ?\[{_NAME}\])"
    rf"|{_NAME}(?:[ _]?(?P<after>c?gy))?)(?![a-z])",
    FLAGS,
)
_LABEL = r"(?:(?:a|α|alpha) ?[/_]? ?(?:b|β|ß|beta) ?[=:]? ?)"
_VALUE = rf"(?P<value>{NUMBER})(?: ?gy)?"
_RATIOS = [
    re.compile(rf" ?\( ?(?:LQ ?[,;]? ?)?{_LABEL}{_VALUE} ?\)", FLAGS),
    re.compile(rf" ?[,;] ?(?:LQ ?[,;]? ?)?{_LABEL}{_VALUE}(?= ?\))", FLAGS),  # beside gEUD's a
    re.compile(rf"(?<!EUD)(?<!EUD ) ?\( ?(?:LQ ?[,;]? ?)?{_VALUE} ?\)", FLAGS),
]


@dataclass(frozen=True)
class Equivalent:
    """Each voxel's dose is converted, before the metric. `kind` is `EQD2` or `BED`."""

    kind: str
    alpha_beta: Decimal

    @property
    def model(self) -> BED:
        return (EQD2 if self.kind == "EQD2" else BED)(float(self.alpha_beta))

    @property
    def argument(self) -> str:
        return f"(a/b={self.alpha_beta:f})"


def split_equivalent(text: str) -> tuple[str, Equivalent | None]:
    """The same statement in plain Gy, and its conversion."""
    first = text.rfind(":") + 1
    ratio = next((found[-1] for p in _RATIOS if (found := list(p.finditer(text, first)))), None)
    if ratio is None:
        return text, None
    # With no colon, only a bracket, a digit or α/β tells a unit from the name "Tumour bed".
    start = re.compile(r"[\d\[(]").search(text, first)
    first = start.start() if start else first
    rest = text[first : ratio.start()] + text[max(first, ratio.end()) :]
    first = min(first, ratio.start())
    kinds = {_kind(unit) for unit in _UNIT.finditer(rest)}
    if not kinds:
        if ratio.re is not _RATIOS[-1]:
            raise GoalError("with α/β, give the dose in EQD2Gy or BEDGy")
        return text, None
    if len(kinds) > 1:
        raise GoalError("it speaks of both EQD2 and BED")
    if (alpha_beta := read_number(ratio["value"])) <= 0:
        raise GoalError("α/β must be above 0")
    plain = text[:first] + in_plain_gray(rest, kind := kinds.pop())
    return plain, Equivalent(kind, alpha_beta)


def in_plain_gray(text: str, kind: str) -> str:
    """Units of the other kind stay, and so cannot be read."""

    def plain(unit: re.Match[str]) -> str:
        return (unit["before"] or unit["after"] or "Gy") if _kind(unit) == kind else unit[0]

    return _UNIT.sub(plain, text)


def _kind(unit: re.Match[str]) -> str:
    return "BED" if "BED" in unit[0].upper() else "EQD2"
