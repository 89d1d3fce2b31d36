"""Numbers and their units, as people type them."""

import re
from decimal import Decimal

from torchsfp.radiotherapy.goals.errors import GoalError
from torchsfp.radiotherapy.goals.metrics import Quantity

DOSE_UNITS, VOLUME_UNITS = ("Gy", "cGy", "%"), ("%", "cc")
FLAGS = re.IGNORECASE | re.ASCII
NUMBER = r"[-+−]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d{1,2})?"
_RBE = r"(?: ?\(rbe\)| ?\[rbe\]|[ _-]?rbe|e\b)"
UNIT = rf"c?gy{_RBE}?|%|cc|cm3|cm³|ml|cm"

_UNITS = {"gy": "Gy", "cgy": "cGy", "cm3": "cc", "cm³": "cc", "ml": "cc"}
_QUANTITY = re.compile(rf"(?P<number>{NUMBER}) ?(?P<unit>{UNIT})?", FLAGS)
_WEIGHTED = re.compile(rf"gy{_RBE}", FLAGS)
# BED only in capitals, since there is a prostate bed.
_BIOLOGICAL = re.compile(r"EQD ?[2₂]|(?<=[\d\[(: ])(?-i:BED)(?![a-z])", FLAGS)


def standard_unit(typed: str) -> str:
    plain = _WEIGHTED.sub("gy", typed.lower())
    return _UNITS.get(plain, plain)


def mentions_rbe(text: str) -> bool:
    return _WEIGHTED.search(text) is not None


def biological_refusal(text: str) -> str | None:
    """The cause to give for text that could not be read, if it speaks of EQD2 or BED."""
    if (match := _BIOLOGICAL.search(text)) is None:
        return None
    kind = "BED" if match[0].upper() == "BED" else "EQD2"
    return (
        f"{kind} is not supported in this form; give the metric the tissue's α/β (alpha/beta), "
        f"as in Mean(a/b=3)[{kind}Gy] <= 20 or V50{kind}Gy(3) <= 30%"
    )


def read_quantity(
    text: str, bracketed: str | None, units: tuple[str, ...], what: str, default: str | None = None
) -> Quantity:
    """A number in one of `units`. Its unit follows it, or is `bracketed`, or is the `default`."""
    choices = " or ".join(unit or "no unit" for unit in units)
    match = _QUANTITY.fullmatch(text)
    if match is None:
        raise GoalError(f"{what} must be a number in {choices}, not {text[:40]!r}")
    stated = {standard_unit(unit) for unit in (match["unit"], bracketed) if unit}
    if len(stated) > 1:
        raise GoalError(f"{what} has two units, {' and '.join(sorted(stated))}")
    unit = stated.pop() if stated else default
    if unit is None:
        raise GoalError(f"{what} needs a unit: {choices}")
    if unit not in units:
        raise GoalError(f"{what} must be in {choices}, not in {unit}")
    typed = match["number"]
    # Only in these units is a value past 1000 as likely as one below.
    separators = {"cGy": "[.,]", "cc": ","}.get(unit)
    if separators and re.fullmatch(rf"[1-9]\d{{0,2}}{separators}\d{{3}}", typed):
        whole, decimal = re.sub("[.,]", "", typed), typed.replace(",", ".") + "0"
        raise GoalError(f"{typed} {unit} is ambiguous; write {whole} or {decimal}")
    number = read_number(typed)
    if number < 0:
        raise GoalError(f"{what} cannot be negative")
    return Quantity(number.copy_abs(), unit)


def read_number(typed: str) -> Decimal:
    number = Decimal(typed.replace(",", ".").replace("−", "-"))
    if number != 0 and not -9 <= number.adjusted() <= 9:
        raise GoalError(f"the number {typed[:40]} is out of range")
    return number


def check_volume(volume: Quantity | None) -> None:
    if volume is not None and volume.unit == "%" and volume.number > 100:
        raise GoalError("a volume cannot be above 100%")
