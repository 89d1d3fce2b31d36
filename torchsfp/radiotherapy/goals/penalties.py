"""matRad's own problem: a weighted sum of penalty terms, to lower under constraints."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.goals.goal import Goal
from torchsfp.radiotherapy.goals.metrics import checked_doses
from torchsfp.radiotherapy.goals.statement import Statement

_AVERAGES = ("MeanDose", "EUD")
_DVH = ("MaxDVH", "MinDVH")
_KINDS = ("SquaredDeviation", "SquaredOverdosing", "SquaredUnderdosing", *_AVERAGES, *_DVH)


@dataclass(frozen=True)
class Penalty(Statement):
    """One of matRad's objectives: `penalty * mean(|deviation / fractions| ** power)`.

    Attributes:
        kind: matRad's class, without its prefix, which says what deviates from `dose`.
        dose: The reference, in Gy of the case's dose.
        parameter: The volume in % of `MaxDVH` and `MinDVH`, or the exponent of `EUD`.
        power: 2, or 1 for a linear `MeanDose` or `EUD`.
        fractions: matRad takes its costs of the dose of one fraction.
    """

    region: str
    kind: str
    dose: float
    parameter: float | None = None
    penalty: float = 1.0
    power: int = 2
    fractions: int = 1
    source: str = field(default="", compare=False)

    def __post_init__(self) -> None:
        if not isinstance(self.region, str):
            raise ValueError(f"the region must be text, not {self.region!r:.40}")
        if self.kind not in _KINDS:
            raise ValueError(f"the class must be one of {', '.join(_KINDS)}, not {self.kind!r:.40}")
        if not math.isfinite(self.dose):
            raise ValueError(f"the dose must be finite, not {self.dose:g}")
        if not 0 < self.penalty < math.inf:
            raise ValueError(f"the penalty must be positive and finite, not {self.penalty:g}")
        if self.power not in ((1, 2) if self.kind in _AVERAGES else (2,)):
            raise ValueError(f"{self.kind} cannot have the power {self.power!r:.40}")
        if not 1 <= self.fractions < math.inf:
            raise ValueError(f"the fractions must be at least 1, not {self.fractions:g}")
        parameter = math.nan if self.parameter is None else self.parameter
        if self.kind in _DVH and not 0 <= parameter <= 100:
            raise ValueError(f"{self.kind} needs a volume from 0 to 100%")
        if self.kind == "EUD" and not 0 < abs(parameter) < math.inf:
            raise ValueError("EUD needs an exponent other than 0")

    @property
    def text(self) -> str:
        parts = [f"{self.dose:.12g} Gy"]
        if self.kind in _DVH:
            parts.append(f"{self.parameter:.12g}%")
        if self.kind == "EUD":
            parts.append(f"a={self.parameter:.12g}")
        if self.kind in _AVERAGES:
            parts.append("linear" if self.power == 1 else "quadratic")
        return f"{self.region}: {self.kind}({', '.join(parts)}), penalty {self.penalty:.12g}"

    def resolve(self, case: Case) -> ResolvedPenalty:
        return ResolvedPenalty(*self.placed(case))


@dataclass(frozen=True)
class StoredProblem:
    """Lower the sum of the `penalties` while the `constraints` hold. Either may be empty."""

    constraints: tuple[Goal, ...] = ()
    penalties: tuple[Penalty, ...] = ()


@dataclass(frozen=True, eq=False)
class ResolvedPenalty:
    """A penalty term on one case. Its methods take the doses of all `voxels`, in Gy."""

    term: Penalty
    voxels: np.ndarray
    unit = ""
    robust, upper, own = False, True, None

    @property
    def text(self) -> str:
        return self.term.text

    @property
    def region(self) -> str:
        return self.term.region

    @property
    def weight(self) -> float:
        """The cost is `weight * mean(|deviations| ** term.power)`."""
        return float(self.term.penalty / self.term.fractions**self.term.power)

    def cost(self, doses: Tensor) -> Tensor:
        """The weighted cost, differentiable."""
        deviations = self.deviations(doses)
        costs = deviations.abs() if self.term.power == 1 else deviations.square()
        return self.weight * costs.mean()

    def value(self, doses: np.ndarray) -> float:
        """The weighted cost, in float64."""
        return float(self.cost(torch.from_numpy(checked_doses(doses, self.voxels).copy())))

    def deviations(self, doses: Tensor) -> Tensor:
        """The penalised part of each voxel's dose, or of the one average, signed and in Gy."""
        count, term = len(self.voxels), self.term
        if doses.shape != (count,):
            raise ValueError(f"expected the doses of {count} voxels, not shape {(*doses.shape,)}")
        parameter = term.parameter or 0.0
        if term.kind in _AVERAGES:
            level = _eud(doses, parameter) if term.kind == "EUD" else doses.mean()
            return (level - term.dose).unsqueeze(0)
        excess = doses - term.dose
        if term.kind == "SquaredDeviation":
            return excess
        too_hot = term.kind in ("SquaredOverdosing", "MaxDVH")
        excess = excess.clamp(min=0) if too_hot else excess.clamp(max=0)
        if term.kind not in _DVH:
            return excess
        rank = max(1, math.ceil(parameter / 100 * count))  # in floats, as matRad rounds it
        deciding = doses.detach().kthvalue(count + 1 - rank).values
        return excess.masked_fill(doses > deciding if too_hot else doses < deciding, 0)


def _eud(doses: Tensor, exponent: float) -> Tensor:
    # Logarithms keep large exponents finite, and the offset keeps a gradient at zero dose.
    logs = (doses.clamp(min=0) + math.sqrt(torch.finfo(doses.dtype).tiny)).log()
    return (((exponent * logs).logsumexp(0) - math.log(len(doses))) / exponent).exp()
