"""Objectives: a metric to lower or to raise as far as the goals allow."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from functools import partial

import numpy as np

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.goals.equivalents import Equivalent
from torchsfp.radiotherapy.goals.errors import TooSmall
from torchsfp.radiotherapy.goals.measures import Conversion, own_value
from torchsfp.radiotherapy.goals.metrics import (
    AVERAGES,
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
class Objective(Statement):
    """A dose metric of one region to lower, or to raise. The fields are as in `Goal`.

    Attributes:
        in_cc: Whether a `V` or `CV` metric is given in cc, and not in % of the region.
        region: A structure's name, or an expression of them.
        metric: As in `Goal`.
        maximize: Whether it is raised.
        text: The objective in its standard spelling.

    Examples:
        >>> import torchsfp.radiotherapy as rt
        >>> rt.parse_goals("minimize Cord: Mean")[0].text
        'minimize Cord: Mean'
    """

    region: str
    metric: str
    exponent: Decimal | None = None
    source: str = field(default="", compare=False)
    maximize: bool = False
    at: Quantity | None = None
    prescription: Decimal | None = None
    in_cc: bool = False
    prescription_as_name: Decimal | None = field(default=None, compare=False, repr=False)
    aliases: tuple[str, ...] = field(default=(), repr=False)
    from_protocol: bool = field(default=False, compare=False, repr=False)
    in_rbe: bool = field(default=False, compare=False, repr=False)
    notes: tuple[str, ...] = field(default=(), compare=False, repr=False)
    equivalent: Equivalent | None = field(default=None, repr=False)
    name: str = field(default="", repr=False)
    robust: bool = field(default=False, repr=False)

    @property
    def text(self) -> str:
        metric = self.spelt(self.metric, self.at, self.exponent, "Gy") + "[cc]" * self.in_cc
        metric += ", robust" * self.robust
        return f"{'maximize' if self.maximize else 'minimize'} {self.region}: {metric}"

    @property
    def dose(self) -> Quantity | None:
        """The dose of a `V` or `CV` metric."""
        return self.at if self.metric in VOLUME_AT_DOSE else None

    @property
    def needs_prescription(self) -> bool:
        return self.dose is not None and self.dose.unit == "%"

    def resolve(self, case: Case, metrics: Metrics | None = None) -> ResolvedObjective:
        """Reduce the objective to a function of the doses of its voxels."""
        named, voxels = self.placed(case)
        count = len(voxels)
        resolved = partial(
            ResolvedObjective,
            named.text,
            named.region,
            voxels,
            exponent=None if self.exponent is None else float(self.exponent),
            maximize=self.maximize,
            unit=self.labelled("Gy"),
            conversion=named.conversion(case),
            robust=self.robust,
        )
        if self.metric == OWN:
            return resolved("own", unit="", own=named.own_metric(case, metrics, count))
        if self.metric in AVERAGES:
            return resolved(AVERAGES[self.metric])
        if self.dose is not None:
            unit = "cc" if self.in_cc else "%"
            return resolved(
                "volume",
                dose=float(Fraction(self.dose.number) * named.gray_per(self.dose.unit)),
                counts_hot=self.metric == "V",
                unit=unit,
                voxels_per_unit=self.voxels_per(unit, case, count),
            )
        volume = Fraction(0)
        if self.at is not None:
            per_unit = self.voxels_per(self.at.unit, case, count)
            volume = Fraction(self.at.number) * per_unit
            if volume > count:
                raise self.out_of_reach(count / per_unit, self.at.unit, TooSmall)
        kind: Kind = "max" if self.metric == "Max" else "rank"
        return resolved(kind, hotter=hotter_voxels(self.metric, volume, count))


@dataclass(frozen=True, eq=False)
class ResolvedObjective:
    """An objective on one case.

    Attributes:
        kind: `mean` or `eud`: that average. `rank`: the dose of the voxel that `hotter` others
            rank above; `max` is the same for `Max`. `volume`: the volume that gets at least
            `dose` Gy if `counts_hot`, and else the volume that gets less. `own`: the user's
            function `own`.
        unit: Of the value: `%` or `cc` for a volume, none for `own`, and else a dose's.
        conversion: What is applied to the doses first.
    """

    text: str
    region: str
    voxels: np.ndarray
    kind: Kind
    exponent: float | None
    maximize: bool = False
    hotter: int = 0
    dose: float = 0.0
    counts_hot: bool = True
    unit: str = "Gy"
    voxels_per_unit: Fraction = field(default=Fraction(1), repr=False)
    conversion: Conversion | None = field(default=None, repr=False)
    own: OwnMetric | None = field(default=None, repr=False)
    robust: bool = False

    @property
    def upper(self) -> bool:
        """Whether more dose makes it worse."""
        rises = self.counts_hot if self.own is None else self.own.rises
        return rises != self.maximize

    def value(self, doses: np.ndarray) -> float:
        """The metric in `unit`, from the doses of `voxels`."""
        doses = checked_doses(doses, self.voxels)
        if np.isnan(doses).any():
            return math.nan
        if self.own is not None:
            return own_value(self.own, doses)
        doses = doses if self.conversion is None else self.conversion(doses)
        if self.kind == "volume":
            return volume_at(doses, self.dose, self.counts_hot, self.voxels_per_unit)
        if self.kind in ("rank", "max"):
            return ranked_dose(doses, self.hotter)
        return average(doses, self.exponent)
