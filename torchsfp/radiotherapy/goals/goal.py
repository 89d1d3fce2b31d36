"""Goals and objectives, and what they ask of the voxels of a case."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from decimal import Decimal
from fractions import Fraction
from typing import Literal

import numpy as np

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.regions import readable

DOSE_AT_VOLUME = ("D", "DC")
VOLUME_AT_DOSE = ("V", "CV")


class GoalError(ValueError):
    """A goal that cannot be read, or that does not fit the case."""


@dataclass(frozen=True)
class Quantity:
    """A number, exactly as written, in `Gy`, `cGy`, `%` or `cc`."""

    number: Decimal
    unit: str


@dataclass(frozen=True)
class Goal:
    """A bound on one dose metric of one region. `parse_goals` makes these.

    Attributes:
        metric: `D`, `DC`, `V`, `CV`, `Min`, `Max`, `Mean` or `gEUD`.
        sign: `<`, `<=`, `>=` or `>`.
        at: The volume of a `D` or `DC` metric, or the dose of a `V` or `CV` metric.
        exponent: The `a` of gEUD.
        prescription: The dose in Gy that a dose in percent refers to.
        priority: 1 is the most important.
        source: Where the goal was written, for messages.
    """

    region: str
    metric: str
    sign: str
    limit: Quantity
    at: Quantity | None = None
    exponent: Decimal | None = None
    prescription: Decimal | None = None
    priority: int | None = None
    source: str = field(default="", compare=False)

    @property
    def text(self) -> str:
        """The goal in its standard spelling."""
        at = "" if self.at is None else f"{self.at.number:f}{self.at.unit}"
        unit = "%" if self.limit.unit == "%" else f" {self.limit.unit}"
        metric = _spell(self.metric, self.exponent) + at
        return f"{self.region}: {metric} {self.sign} {self.limit.number:f}{unit}"

    @property
    def dose(self) -> Quantity:
        """The dose that the goal names, on whichever side of the sign."""
        return self.at if self.at is not None and self.metric in VOLUME_AT_DOSE else self.limit

    @property
    def volume(self) -> Quantity | None:
        """The volume that the goal names, if any."""
        return self.limit if self.metric in VOLUME_AT_DOSE else self.at

    def resolve(self, case: Case) -> ResolvedGoal:
        """Reduce the goal to a condition on the doses of its voxels."""
        voxels = _voxels_of(self, case)
        goal = replace(self, region=readable(self.region, case.structures))
        dose = float(Fraction(self.dose.number) * self._gray_per_unit())
        upper, strict = self.sign.startswith("<"), not self.sign.endswith("=")
        if self.metric in ("Mean", "gEUD"):
            return ResolvedGoal(goal, voxels, _KINDS[self.metric], upper, strict, dose)

        count = len(voxels)
        per_unit = self._voxels_per_unit(case, count)
        volume = Fraction(self.volume.number) * per_unit if self.volume else Fraction(0)
        from_hottest = self.metric in ("D", "V", "Max")
        if self.metric in VOLUME_AT_DOSE:
            counted = _whole_voxels(volume, self.sign)
            allowed = counted if upper else count - counted
            # V counts the voxels at or above its dose, so a voxel right at the dose is a hot one.
            upper = strict = upper == from_hottest
        else:
            rank = max(1, math.ceil(volume))
            allowed = rank - 1 if upper == from_hottest else count - rank
        if allowed < 0 or (self.metric in DOSE_AT_VOLUME and volume > count):
            size = f"{float(count / per_unit):g} {self.volume.unit if self.volume else 'voxels'}"
            raise _error(self, f"the volume is out of reach: all of {self.region!r} is {size}")
        percent = min(100.0, float(100 * volume / count))
        return ResolvedGoal(
            goal,
            voxels,
            "rank",
            upper,
            strict,
            dose,
            allowed=min(allowed, count),
            volume_percent=percent if from_hottest else 100 - percent,
            voxels_per_unit=per_unit,
        )

    def _gray_per_unit(self) -> Fraction:
        if self.dose.unit != "%":
            return Fraction(1, 100 if self.dose.unit == "cGy" else 1)
        if self.prescription is None:
            raise _error(self, "a dose in % needs a prescription")
        return Fraction(self.prescription) / 100

    def _voxels_per_unit(self, case: Case, count: int) -> Fraction:
        if self.volume is None:
            return Fraction(1)
        if self.volume.unit == "%":
            return Fraction(count, 100)
        if case.voxel_size_mm is None:
            raise _error(self, "a volume in cc needs the voxel size, which the case does not give")
        # Decimal sizes, so that 0.054 cc is exactly two 3 mm voxels.
        return Fraction(1000) / math.prod(Fraction(f"{size:.12g}") for size in case.voxel_size_mm)


@dataclass(frozen=True)
class Objective:
    """A metric to lower as far as the goals allow: `Mean`, `Max` or `gEUD`."""

    region: str
    metric: str
    exponent: Decimal | None = None
    source: str = field(default="", compare=False)

    @property
    def text(self) -> str:
        return f"minimize {self.region}: {_spell(self.metric, self.exponent)}"

    def resolve(self, case: Case) -> ResolvedObjective:
        exponent = None if self.exponent is None else float(self.exponent)
        voxels = _voxels_of(self, case)
        named = replace(self, region=readable(self.region, case.structures))
        return ResolvedObjective(named.text, named.region, voxels, _KINDS[self.metric], exponent)


@dataclass(frozen=True)
class Verdict:
    """How a dose fares against a goal. `value` and `limit` are in `unit`, the goal's own.

    `shortfall_gy` is 0 exactly when the goal is met. For a volume goal it is the dose by which
    the deciding voxel misses.
    """

    text: str
    value: float
    limit: float
    unit: str
    met: bool
    shortfall_gy: float
    priority: int | None = None


@dataclass(frozen=True, eq=False)
class ResolvedGoal:
    """A goal on one case.

    Attributes:
        kind: `rank`: at most `allowed` voxels lie beyond `dose`. `mean`, `eud`: that average
            does not lie beyond `dose`.
        upper: Whether "beyond" means above.
        strict: Whether a dose exactly at the bound counts as beyond it.
        dose: The bound in Gy.
        volume_percent: The height of the goal's marker on a cumulative DVH.
    """

    goal: Goal
    voxels: np.ndarray
    kind: Kind
    upper: bool
    strict: bool
    dose: float
    allowed: int = 0
    volume_percent: float | None = None
    voxels_per_unit: Fraction = field(default=Fraction(1), repr=False)

    @property
    def text(self) -> str:
        return self.goal.text

    @property
    def region(self) -> str:
        return self.goal.region

    @property
    def exponent(self) -> float | None:
        return None if self.goal.exponent is None else float(self.goal.exponent)

    def judge(self, doses: np.ndarray) -> Verdict:
        """Judge the doses of `voxels`, with no tolerance."""
        doses = _checked_doses(doses, self.voxels)
        if np.isnan(doses).any():
            value, met, shortfall = math.nan, False, math.nan
        else:
            deciding = self._deciding_dose(doses)
            excess = deciding - self.dose if self.upper else self.dose - deciding
            value = self._value(doses, deciding)
            met = excess < 0 or (excess == 0 and not self.strict)
            shortfall = 0.0 if met else max(excess, math.ulp(self.dose))
        limit = self.goal.limit
        return Verdict(
            self.text, value, float(limit.number), limit.unit, met, shortfall, self.goal.priority
        )

    def _deciding_dose(self, doses: np.ndarray) -> float:
        if self.kind != "rank":
            return _average(doses, self.exponent)
        if self.allowed == len(doses):
            return -math.inf if self.upper else math.inf
        position = len(doses) - 1 - self.allowed if self.upper else self.allowed
        return float(np.partition(doses, position)[position])

    def _value(self, doses: np.ndarray, deciding: float) -> float:
        if self.goal.metric in VOLUME_AT_DOSE:
            counted = doses >= self.dose if self.goal.metric == "V" else doses < self.dose
            return float(int(counted.sum()) / self.voxels_per_unit)
        if deciding == self.dose:  # a tie must not look like a miss after converting the unit
            return float(self.goal.limit.number)
        return deciding * float(1 / self.goal._gray_per_unit())


@dataclass(frozen=True, eq=False)
class ResolvedObjective:
    """An objective on one case. Its `kind` is `mean`, `max` or `eud`."""

    text: str
    region: str
    voxels: np.ndarray
    kind: Kind
    exponent: float | None

    def value(self, doses: np.ndarray) -> float:
        """The objective in Gy, from the doses of `voxels`."""
        doses = _checked_doses(doses, self.voxels)
        return float(doses.max()) if self.kind == "max" else _average(doses, self.exponent)


Kind = Literal["rank", "mean", "max", "eud"]
_KINDS: dict[str, Kind] = {"Mean": "mean", "Max": "max", "gEUD": "eud"}


def _average(doses: np.ndarray, exponent: float | None) -> float:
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


def _whole_voxels(volume: Fraction, sign: str) -> int:
    """The voxel count nearest to `volume` that satisfies `count sign volume`."""
    if sign in ("<=", ">"):
        return math.floor(volume) + (sign == ">")
    return math.ceil(volume) - (sign == "<")


def _checked_doses(doses: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    doses = np.asarray(doses, dtype=np.float64)
    if doses.shape != voxels.shape:
        raise ValueError(f"expected the doses of {len(voxels)} voxels, not shape {doses.shape}")
    return doses


def _spell(metric: str, exponent: Decimal | None) -> str:
    return metric if exponent is None else f"{metric}(a={exponent:f})"


def _voxels_of(goal: Goal | Objective, case: Case) -> np.ndarray:
    try:
        voxels = case.region(goal.region)
    except ValueError as error:
        raise _error(goal, str(error)) from None
    if len(voxels) == 0:
        raise _error(goal, f"{goal.region!r} is empty: it has no voxels")
    return voxels


def _error(goal: Goal | Objective, cause: str) -> GoalError:
    return goal_error(goal.source, goal.text, cause)


def goal_error(source: str, text: str, cause: str) -> GoalError:
    """The one form of every message about a goal: where, what and why."""
    shown = repr(text if len(text) <= 100 else text[:97] + "...")
    return GoalError(f"{source} ({shown}): {cause}" if source else f"{shown}: {cause}")
