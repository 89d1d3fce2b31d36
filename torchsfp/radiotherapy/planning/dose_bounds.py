"""Goals as bounds on maps of the beamlet weights."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsfp.maps.linear import Linear
from torchsfp.radiotherapy.case.influence import Influence
from torchsfp.radiotherapy.goals.goal import ResolvedGoal
from torchsfp.radiotherapy.goals.objective import ResolvedObjective

Metric = ResolvedGoal | ResolvedObjective

# How far inside its limit, relatively, a dose must be for rounding not to change the verdict.
_CLEARANCE = 1e-9
_NEAR = 0.75


@dataclass(frozen=True, eq=False)
class DoseBound:
    """At most `allowed` entries of `map(weights)` may lie beyond `limit`.

    The map gives a region's doses if `by_voxel`, and otherwise one average of them.
    """

    text: str
    map: nn.Module
    by_voxel: bool
    upper: bool
    limit: float
    allowed: int = 0
    weight: float = 1.0
    priority: float = math.inf
    voxels: np.ndarray = field(kw_only=True, repr=False)
    """Those of the region that any beamlet reaches."""
    fallback: "DoseBound | None" = None
    room: float = math.inf
    """How far inside the limit some plan is known to lie, if the limit was set from that plan."""

    @property
    def is_tight(self) -> bool:
        """Whether the limit was set from a plan, and so leaves little room."""
        return self.room < math.inf

    @property
    def sign(self) -> int:
        return 1 if self.upper else -1

    def deciding_dose(self, image: Tensor) -> Tensor:
        if not self.allowed:
            return image.max() if self.upper else image.min()
        return image.kthvalue(len(image) - self.allowed if self.upper else self.allowed + 1).values

    def shortfall(self, image: Tensor) -> Tensor:
        """In Gy, and zero only if the goal clearly holds."""
        beyond = (self.deciding_dose(image) - self.limit) * self.sign
        return (beyond + _CLEARANCE * self.limit).relu()

    def on_fewer_voxels(
        self, x: Tensor, fixes_exempt: bool, near: Sequence[Tensor] = ()
    ) -> "DoseBound":
        """Without those exempt under `x`, if they are to stay so. And since a limit on the whole
        body binds in few places, only with those that come close to it under any of `near`."""
        is_thinned = bool(near) and self.upper and len(self.voxels) >= 4 * len(x)
        if not self.by_voxel or not (is_thinned or (fixes_exempt and self.allowed)):
            return self
        doses, allowed = self.map(x), 0 if fixes_exempt else self.allowed
        kept = torch.ones_like(doses, dtype=torch.bool)
        if is_thinned:
            hottest = torch.stack([doses if other is x else self.map(other) for other in near])
            kept = hottest.amax(0) >= _NEAR * self.limit
        kept[(self.sign * doses).topk(self.allowed - allowed).indices] = False
        voxels = self.voxels[kept.numpy(force=True)]
        return replace(self, voxels=voxels, allowed=min(allowed, len(voxels)))

    def own_margin(self, margin: float) -> float:
        """`margin`, but no large share of a small limit."""
        return min(margin, self.limit / 4) or margin

    def tightened(self, margin: float) -> dict[str, float]:
        """The arguments of a set whose bound lies `margin` inside the limit."""
        margin = self.own_margin(margin)
        return {"upper": self.limit - margin} if self.upper else {"lower": self.limit + margin}


class DoseBounds:
    """Makes bounds. Those of one region share its map, so that a solver multiplies by it once."""

    def __init__(self, influence: Influence) -> None:
        self.influence = influence
        self.notes: list[str] = []
        self._regions: list[tuple[np.ndarray, Linear]] = []

    def of_goal(self, goal: ResolvedGoal, priority: float | None) -> DoseBound | None:
        """None if the weights have no say in the verdict."""
        if not goal.upper and goal.dose == 0 and not goal.strict:
            return None
        bound = self._bound(goal, goal.upper, goal.dose, goal.allowed)
        if bound is None:
            return None
        bound = replace(bound, priority=math.inf if priority is None else priority)
        if goal.fallback is None:
            return bound
        return replace(bound, fallback=self.of_goal(goal.fallback, priority))

    def of_objective(self, cost: ResolvedObjective) -> DoseBound | None:
        """A bound whose limit, or for a volume whose count, is still to be found."""
        if cost.kind == "volume":
            return self._bound(cost, cost.counts_hot != cost.maximize, cost.dose, 0, noted=False)
        is_ranked = cost.kind in ("rank", "max")
        allowed = len(cost.voxels) - 1 - cost.hotter if cost.maximize else cost.hotter
        return self._bound(cost, not cost.maximize, math.inf, allowed * is_ranked)

    def _bound(
        self, metric: Metric, upper: bool, limit: float, allowed: int, *, noted: bool = True
    ) -> DoseBound | None:
        """Where voxels that no beamlet reaches would decide a metric, it is taken on the others."""
        reached = self.influence.reached(metric.voxels)
        unreached = len(metric.voxels) - len(reached)
        is_ranked = metric.kind in ("rank", "max", "volume")
        follows_coldest = metric.kind == "eud" and (metric.exponent or 0) <= 0
        if not upper and (is_ranked or follows_coldest or not len(reached)):
            if unreached > allowed and noted:
                fate = "cannot be met" if isinstance(metric, ResolvedGoal) else "stays at zero"
                self.notes.append(
                    f"No beamlet reaches {unreached} of the {len(metric.voxels)} voxels of "
                    f"{metric.region}, so '{metric.text}' {fate}."
                )
            allowed = max(0, allowed - unreached)
        if allowed >= len(reached) or (upper and follows_coldest and unreached):
            return None
        if is_ranked:
            function, weight = self.doses(metric.voxels), 1.0
        else:
            function, weight = self._average(
                reached if follows_coldest else metric.voxels, metric.exponent
            )
        return DoseBound(
            metric.text, function, is_ranked, upper, limit, allowed, weight, voxels=reached
        )

    def doses(self, voxels: np.ndarray) -> Linear:
        """The map to the doses of those voxels that any beamlet reaches."""
        for known, function in self._regions:
            if np.array_equal(known, voxels):
                return function
        self._regions.append((voxels, Linear(self.influence.rows(self.influence.reached(voxels)))))
        return self._regions[-1][1]

    def _average(self, voxels: np.ndarray, exponent: float | None) -> tuple[Any, float]:
        """An average weighs as much as the voxels that would have to move to change it."""
        count, doses = len(voxels), self.doses(voxels)
        if exponent is None or exponent == 1:
            shares = doses.matrix.values.new_full(doses.shape[:1], 1 / count, dtype=torch.float64)
            return Linear(doses.matrix.adjoint(shares).unsqueeze(0)), count
        average = nn.Sequential(Linear(self.influence.rows(voxels)), PowerMean(exponent))
        return average, max(1.0, count / max(1.0, abs(exponent)))


class PowerMean(nn.Module):
    """`mean(dᵃ)^(1/a)`, the generalised equivalent uniform dose, for any `a` without overflow."""

    def __init__(self, exponent: float) -> None:
        super().__init__()
        self.exponent = exponent

    def forward(self, doses: Tensor) -> Tensor:
        logs = (doses + 1e-30).log()  # the derivative must exist at zero dose
        total = torch.logsumexp(self.exponent * logs, -1, keepdim=True)
        return ((total - math.log(doses.shape[-1])) / self.exponent).exp()
