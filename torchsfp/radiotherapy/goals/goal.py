"""Goals, and what they ask of the voxels of a case."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from decimal import Decimal
from fractions import Fraction

import numpy as np

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.goals.equivalents import Equivalent
from torchsfp.radiotherapy.goals.errors import NeverMet, TooSmall
from torchsfp.radiotherapy.goals.measures import Conversion, own_value
from torchsfp.radiotherapy.goals.metrics import (
    AVERAGES,
    DOSE_AT_VOLUME,
    INDICES,
    OF_PRESCRIPTION,
    OWN,
    VOLUME_AT_DOSE,
    Kind,
    Quantity,
    average,
    checked_doses,
    hotter_voxels,
    ranked_dose,
    volume_at,
)
from torchsfp.radiotherapy.goals.statement import Metrics, Statement
from torchsfp.radiotherapy.models.own_metric import OwnMetric


@dataclass(frozen=True)
class Goal(Statement):
    """A bound on one dose metric of one region. `parse_goals` makes these.

    Attributes:
        metric: `D`, `DC`, `V`, `CV`, `Min`, `Max`, `Mean`, `gEUD` or `Own`; or one that is only
            evaluated: `CI`, `CN`, `GI`, `GM` or `Volume`.
        sign: `<`, `<=`, `>=` or `>`.
        at: The volume of a `D` or `DC` metric, or the dose of `V`, `CV` or an index.
        exponent: The `a` of gEUD.
        prescription: The dose in Gy that a dose in percent refers to.
        priority: 1 is the most important.
        source: Where the goal was written, for messages.
        variation: A second, looser limit that is still acceptable, in the unit of `limit`.
        region: A structure's name, or an expression of them.
        limit: The bound, as a number with its unit.
        robust: Whether it holds on each voxel's worst dose over the scenarios.
        text: The goal in its standard spelling.

    Examples:
        >>> import torchsfp.radiotherapy as rt
        >>> rt.parse_goals("PTV: D95%>=50Gy")[0].text
        'PTV: D95% >= 50 Gy'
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
    prescription_as_name: Decimal | None = field(default=None, compare=False, repr=False)
    variation: Quantity | None = None
    aliases: tuple[str, ...] = field(default=(), repr=False)
    from_protocol: bool = field(default=False, compare=False, repr=False)
    in_rbe: bool = field(default=False, compare=False, repr=False)
    notes: tuple[str, ...] = field(default=(), compare=False, repr=False)
    equivalent: Equivalent | None = field(default=None, repr=False)
    name: str = field(default="", repr=False)
    robust: bool = field(default=False, repr=False)

    @property
    def text(self) -> str:
        """The goal in its standard spelling."""
        metric = self.spelt(self.metric, self.at, self.exponent, self.limit.unit)
        limit = replace(self.limit, unit="") if metric.endswith("Gy]") else self.limit
        return f"{self.region}: {metric} {self.sign} {limit}" + ", robust" * self.robust

    @property
    def is_planned(self) -> bool:
        """False for a goal that is only evaluated."""
        return self.metric not in INDICES

    @property
    def needs_prescription(self) -> bool:
        return (self.dose.unit == "%" and self.metric != OWN) or self.metric in OF_PRESCRIPTION

    @property
    def fallback(self) -> Goal | None:
        """The same goal at its variation's limit, if that is a looser one."""
        if self.variation is None:
            return None
        slack = self.variation.number - self.limit.number
        is_looser = slack > 0 if self.sign.startswith("<") else slack < 0
        return replace(self, limit=self.variation, variation=None) if is_looser else None

    @property
    def dose(self) -> Quantity:
        """The dose that the goal names, on whichever side of the sign."""
        return self.limit if self.at is None or self.metric in DOSE_AT_VOLUME else self.at

    @property
    def volume(self) -> Quantity | None:
        """The volume that the goal names, if any."""
        if self.metric in VOLUME_AT_DOSE:
            return self.limit
        return self.at if self.metric in DOSE_AT_VOLUME else None

    def resolve(self, case: Case, metrics: Metrics | None = None) -> ResolvedGoal:
        """Reduce the goal to a condition on the doses of its voxels."""
        if not self.is_planned:
            raise self.error(f"{self.metric} can be evaluated, but is no bound on voxel doses")
        goal, voxels = self.placed(case)
        own = goal.own_metric(case, metrics, len(voxels)) if self.metric == OWN else None

        def reduced(goal: Goal) -> ResolvedGoal:
            if own is not None:
                return goal._on_own_metric(own, voxels)
            resolved, conversion = goal._reduced(case, voxels), goal.conversion(case)
            if conversion is None:
                return resolved
            return replace(resolved, dose=conversion.inverse(resolved.dose), conversion=conversion)

        looser = goal.fallback
        return replace(reduced(goal), fallback=None if looser is None else reduced(looser))

    @property
    def threshold(self) -> float:
        """What the deciding dose is compared with, in Gy of its own kind; or an own metric."""
        if self.metric == OWN:
            return float(self.limit.number / (100 if self.limit.unit in ("%", "cGy") else 1))
        return float(Fraction(self.dose.number) * self.gray_per(self.dose.unit))

    def _on_own_metric(self, own: OwnMetric, voxels: np.ndarray) -> ResolvedGoal:
        upper, strict = self.sign.startswith("<") == own.rises, not self.sign.endswith("=")
        level = own.level_for(self.threshold)
        return ResolvedGoal(self, voxels, "own", upper, strict, level, own=own)

    def _reduced(self, case: Case, voxels: np.ndarray) -> ResolvedGoal:
        dose = self.threshold
        upper, strict = self.sign.startswith("<"), not self.sign.endswith("=")
        if self.metric in AVERAGES:
            return ResolvedGoal(self, voxels, AVERAGES[self.metric], upper, strict, dose)

        count = len(voxels)
        per_unit = self.voxels_per(self.volume.unit, case, count) if self.volume else Fraction(1)
        volume = Fraction(self.volume.number) * per_unit if self.volume else Fraction(0)
        from_hottest = self.metric in ("D", "V", "Max")
        if self.metric in VOLUME_AT_DOSE:
            counted = _whole_voxels(volume, self.sign)
            allowed = counted if upper else count - counted
            # V counts the voxels at or above its dose, so a voxel right at the dose is a hot one.
            upper = strict = upper == from_hottest
        else:
            hotter = hotter_voxels(self.metric, volume, count)
            allowed = hotter if upper else count - 1 - hotter
        if allowed < 0 or (self.metric in DOSE_AT_VOLUME and volume > count):
            kind = TooSmall if self.metric in DOSE_AT_VOLUME else NeverMet
            unit = self.volume.unit if self.volume else "voxels"
            raise self.out_of_reach(count / per_unit, unit, kind)
        percent = min(100.0, float(100 * volume / count))
        return ResolvedGoal(
            self,
            voxels,
            "rank",
            upper,
            strict,
            dose,
            allowed=min(allowed, count),
            volume_percent=percent if from_hottest else 100 - percent,
            voxels_per_unit=per_unit,
        )


@dataclass(frozen=True)
class Verdict:
    """How a dose fares against a goal.

    Attributes:
        text: The goal in its standard spelling.
        value: The metric's value, in `unit`.
        limit: Its bound, in `unit`.
        unit: The goal's own.
        met: Whether the goal holds.
        shortfall_gy: 0 exactly when the goal is met. For a volume goal it is the dose by which the
            deciding voxel misses, for a user's metric the change of an even dose that would make up
            the miss, and for a goal that is not `planned` NaN.
        priority: 1 is the most important.
        variation: A second, looser limit that is still acceptable.
        within_variation: Whether the goal is missed, but holds at that limit.
        planned: False for a goal that is only evaluated.

    Examples:
        >>> import numpy as np, torchsfp.radiotherapy as rt
        >>> case = rt.Case(np.array([[1.0, 0.0], [0.5, 1.0]]), {"PTV": [0], "Cord": [1]})
        >>> (verdict,) = rt.evaluate(case, "Cord: Max <= 1 Gy", [3.0, 0.0]).goals
        >>> verdict.value, verdict.met
        (1.5, False)
    """

    text: str
    value: float
    limit: float
    unit: str
    met: bool
    shortfall_gy: float
    priority: int | None = None
    variation: float | None = None
    within_variation: bool = False
    planned: bool = True


@dataclass(frozen=True, eq=False)
class ResolvedGoal:
    """A goal on one case.

    Attributes:
        kind: `rank`: at most `allowed` voxels lie beyond `dose`. `mean`, `eud`: that average
            does not lie beyond `dose`. `own`: the user's function `own` keeps its limit, which an
            even dose of about `dose` just does.
        upper: Whether "beyond" means above.
        strict: Whether a dose exactly at the bound counts as beyond it.
        dose: The bound in Gy of the plan's dose, which `conversion` takes to the goal's own.
        volume_percent: The height of the goal's marker on a cumulative DVH.
        fallback: The same goal at the limit of its acceptable variation, if it has one.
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
    fallback: ResolvedGoal | None = field(default=None, repr=False)
    conversion: Conversion | None = field(default=None, repr=False)
    own: OwnMetric | None = field(default=None, repr=False)

    @property
    def text(self) -> str:
        return self.goal.text

    @property
    def robust(self) -> bool:
        return self.goal.robust

    @property
    def region(self) -> str:
        return self.goal.region

    @property
    def exponent(self) -> float | None:
        return None if self.goal.exponent is None else float(self.goal.exponent)

    def judge(self, doses: np.ndarray) -> Verdict:
        """Judge the doses of `voxels`, with no tolerance."""
        doses = checked_doses(doses, self.voxels)
        if np.isnan(doses).any():
            value, met, shortfall = math.nan, False, math.nan
        else:
            value, excess, gray = self._measured(doses)
            met = excess < 0 or (excess == 0 and not self.strict)
            shortfall = 0.0 if met else max(gray, math.ulp(self.dose))
        limit, unit = float(self.goal.limit.number), self.goal.labelled(self.goal.limit.unit)
        verdict = Verdict(self.text, value, limit, unit, met, shortfall, self.goal.priority)
        if self.fallback is None:
            return verdict
        looser = self.fallback.judge(doses)
        return replace(verdict, variation=looser.limit, within_variation=looser.met and not met)

    def _measured(self, doses: np.ndarray) -> tuple[float, float, float]:
        """The value, and how far it lies beyond the limit: as it is, and in Gy."""
        goal, threshold = self.goal, self.goal.threshold
        if self.own is not None:
            value = own_value(self.own, doses)
            excess = value - threshold if goal.sign.startswith("<") else threshold - value
            gray = abs(self.own.gray_for(value) - self.own.gray_for(threshold))
            return value * (100 if goal.limit.unit in ("%", "cGy") else 1), excess, gray
        doses = doses if self.conversion is None else self.conversion(doses)
        deciding = self._deciding_dose(doses)
        excess = deciding - threshold if self.upper else threshold - deciding
        return self._value(doses, deciding, threshold), excess, excess

    def _deciding_dose(self, doses: np.ndarray) -> float:
        if self.kind != "rank":
            return average(doses, self.exponent)
        if self.allowed == len(doses):
            return -math.inf if self.upper else math.inf
        return ranked_dose(doses, self.allowed if self.upper else len(doses) - 1 - self.allowed)

    def _value(self, doses: np.ndarray, deciding: float, threshold: float) -> float:
        if self.goal.metric in VOLUME_AT_DOSE:
            return volume_at(doses, threshold, self.goal.metric == "V", self.voxels_per_unit)
        if deciding == threshold:  # a tie must not look like a miss after converting the unit
            return float(self.goal.limit.number)
        return deciding * float(1 / self.goal.gray_per(self.goal.dose.unit))


def _whole_voxels(volume: Fraction, sign: str) -> int:
    """The voxel count nearest to `volume` that satisfies `count sign volume`."""
    if sign in ("<=", ">"):
        return math.floor(volume) + (sign == ">")
    return math.ceil(volume) - (sign == "<")
