"""Dose metrics: their spelling, and their values from the doses of a region."""

import math
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Literal

import numpy as np

DOSE_AT_VOLUME = ("D", "DC")
VOLUME_AT_DOSE = ("V", "CV")

Kind = Literal["rank", "mean", "max", "eud", "volume", "own"]
OWN = "Own"
"""The `metric` of a goal on a user's function."""
AVERAGES: dict[str, Kind] = {"Mean": "mean", "gEUD": "eud"}


@dataclass(frozen=True)
class Quantity:
    """A number, exactly as written, in `Gy`, `cGy`, `%`, `cc`, `cm`, or no unit for a ratio."""

    number: Decimal
    unit: str

    def __str__(self) -> str:
        return f"{self.number:f}{spaced(self.unit)}"


# Metrics that are only evaluated: the unit of the value, and the isodose if none is written.
INDICES: dict[str, tuple[str, Quantity | None]] = {
    "CI": ("", Quantity(Decimal(100), "%")),
    "CN": ("", Quantity(Decimal(100), "%")),
    "GI": ("", Quantity(Decimal(50), "%")),
    "GM": ("cm", Quantity(Decimal(50), "%")),
    "Volume": ("cc", None),
}
OF_PRESCRIPTION = ("GI", "GM")  # these compare their isodose with the prescription's


def spaced(unit: str) -> str:
    """The unit as it follows a number."""
    return unit if unit in ("", "%") else f" {unit}"


def spell(metric: str, at: Quantity | None, exponent: Decimal | None, kind: str = "") -> str:
    """`kind` is that of the dose of a `V` or `CV` metric, such as `EQD2`."""
    if at is not None:
        return f"{metric}{at.number:f}{kind * (metric in VOLUME_AT_DOSE)}{at.unit}"
    return metric if exponent is None else f"{metric}(a={exponent:f})"


def hotter_voxels(metric: str, volume: Fraction, count: int) -> int:
    """How many of `count` voxels rank above the one that gives `D`, `DC`, `Max` or `Min`."""
    rank = max(1, math.ceil(volume))
    return rank - 1 if metric in ("D", "Max") else count - rank


def ranked_dose(doses: np.ndarray, hotter: int) -> float:
    position = len(doses) - 1 - hotter
    return float(np.partition(doses, position)[position])


def volume_at(doses: np.ndarray, dose: float, counts_hot: bool, voxels_per_unit: Fraction) -> float:
    """The volume that gets at least `dose`, or else the volume that gets less."""
    counted = doses >= dose if counts_hot else doses < dose
    return float(int(counted.sum()) / voxels_per_unit)


def average(doses: np.ndarray, exponent: float | None) -> float:
    """The mean, or with an exponent `a` the gEUD, `mean(d^a)^(1/a)`."""
    if exponent is None or exponent == 1:
        # Rounding must not carry the mean of equal doses off their value.
        return float(np.clip(doses.mean(), doses.min(), doses.max()))
    doses = np.maximum(doses, 0)
    dominant = doses.max() if exponent > 0 else doses.min()  # dividing by it prevents overflow
    if not 0 < dominant < math.inf:
        return float(dominant)
    with np.errstate(over="ignore"):
        return float(dominant * np.mean((doses / dominant) ** exponent) ** (1 / exponent))


def checked_doses(doses: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    doses = np.asarray(doses, dtype=np.float64)
    if doses.shape != voxels.shape:
        raise ValueError(f"expected the doses of {len(voxels)} voxels, not shape {doses.shape}")
    return doses
