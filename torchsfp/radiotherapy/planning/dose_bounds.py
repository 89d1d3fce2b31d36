"""Goals as bounds on maps of the beamlet weights."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsfp.maps.linear import Linear
from torchsfp.radiotherapy.case.influence import Influence
from torchsfp.radiotherapy.goals.goal import ResolvedGoal
from torchsfp.radiotherapy.goals.objective import ResolvedObjective
from torchsfp.radiotherapy.planning.region_maps import Reduced, as_average, worst_of

Metric = ResolvedGoal | ResolvedObjective

# How far inside its limit, relatively, a dose must be for rounding not to change the verdict.
_CLEARANCE = 1e-9
_NEAR = 0.75


@dataclass(frozen=True, eq=False)
class DoseBound:
    """At most `allowed` voxels may lie beyond `limit`, in any of the first so many `scenarios`.

    If `by_voxel`, the map gives the voxels' doses in one scenario after another. Otherwise it gives
    one number in Gy, such as their mean.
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
    scenarios: int = 1
    floor: float = 0.0
    """The least that the map can give. A user's metric has no such end."""
    device: torch.device | None = None

    @property
    def size(self) -> int:
        """The length of the map's image."""
        return self.scenarios * len(self.voxels) if self.by_voxel else 1

    @property
    def exempts_in_scenarios(self) -> bool:
        return self.allowed > 0 and self.scenarios > 1

    @property
    def is_tight(self) -> bool:
        """Whether the limit was set from a plan, and so leaves little room."""
        return self.room < math.inf

    @property
    def sign(self) -> int:
        return 1 if self.upper else -1

    def worst(self, image: Tensor) -> Tensor:
        return worst_of(image, self.scenarios, self.upper)

    def with_limit(self, limit: float) -> "DoseBound":
        return replace(self, limit=max(self.floor, limit))

    def deciding_dose(self, image: Tensor) -> Tensor:
        image = self.worst(image)
        if not self.allowed:
            return image.max() if self.upper else image.min()
        return image.kthvalue(len(image) - self.allowed if self.upper else self.allowed + 1).values

    def shortfall(self, image: Tensor) -> Tensor:
        """In Gy, and zero only if the goal clearly holds."""
        beyond = (self.deciding_dose(image) - self.limit) * self.sign
        return (beyond + _CLEARANCE * abs(self.limit)).relu()

    def on_fewer_voxels(
        self, x: Tensor, fixes_exempt: bool, near: Sequence[Tensor] = ()
    ) -> "DoseBound":
        """Without those exempt under `x`, if they are to stay so. And since a limit on the whole
        body binds in few places, only with those that come close to it under any of `near`."""
        is_thinned = bool(near) and self.upper and len(self.voxels) >= 4 * len(x)
        if not self.by_voxel or not (is_thinned or (fixes_exempt and self.allowed)):
            return self
        doses, allowed = self.worst(self.map(x)), 0 if fixes_exempt else self.allowed
        kept = torch.ones_like(doses, dtype=torch.bool)
        if is_thinned:
            hottest = torch.stack([doses if y is x else self.worst(self.map(y)) for y in near])
            kept = hottest.amax(0) >= _NEAR * self.limit
        kept[(self.sign * doses).topk(self.allowed - allowed).indices] = False
        voxels = self.voxels[kept.numpy(force=True)]
        return replace(self, voxels=voxels, allowed=min(allowed, len(voxels)))

    def own_margin(self, margin: float) -> float:
        """`margin`, but no large share of a small limit."""
        return min(margin, abs(self.limit) / 4) or margin

    def tightened(self, margin: float) -> dict[str, float]:
        """The arguments of a set whose bound lies `margin` inside the limit."""
        margin = self.own_margin(margin)
        return {"upper": self.limit - margin} if self.upper else {"lower": self.limit + margin}


def images_of(bounds: Iterable[Any], x: Tensor) -> list[Tensor]:
    """Each `map(x)`, of bounds or constraints. A map that several share is called once."""
    maps = [bound.map for bound in bounds]
    images = {function: function(x) for function in dict.fromkeys(maps)}
    return [images[function] for function in maps]


class DoseBounds:
    """Makes bounds. Those of one region share its map, so that a solver multiplies by it once."""

    def __init__(self, influence: Influence) -> None:
        self.influence = influence
        self.notes: list[str] = []
        self._regions: list[tuple[np.ndarray, nn.Module]] = []

    def of_goal(self, goal: ResolvedGoal, priority: float | None) -> DoseBound | None:
        """None if the weights have no say in the verdict."""
        if not goal.upper and goal.dose == 0 and not goal.strict and goal.own is None:
            return None
        bound = self._bound(goal, _limit(goal), goal.allowed)
        if bound is None:
            return None
        bound = replace(bound, priority=math.inf if priority is None else priority)
        if goal.fallback is None:
            return bound
        return replace(bound, fallback=self.of_goal(goal.fallback, priority))

    def of_nominal_goals(self, goals: Sequence[ResolvedGoal]) -> list[DoseBound]:
        """All goals in the nominal scenario alone; none if that is what they are anyway."""
        if not any(goal.robust for goal in goals):
            return []
        notes = list(self.notes)
        nominal = (replace(g, goal=replace(g.goal, robust=False), fallback=None) for g in goals)
        bounds, self.notes = [self.of_goal(goal, None) for goal in nominal], notes
        return list(filter(None, bounds))

    def of_objective(self, cost: ResolvedObjective) -> DoseBound | None:
        """A bound whose limit, or for a volume whose count, is still to be found."""
        if cost.kind == "volume":
            dose = cost.dose if cost.conversion is None else cost.conversion.inverse(cost.dose)
            return self._bound(cost, dose, 0, noted=False)
        is_ranked = cost.kind in ("rank", "max")
        allowed = len(cost.voxels) - 1 - cost.hotter if cost.maximize else cost.hotter
        return self._bound(cost, math.inf, allowed * is_ranked)

    def _bound(
        self, metric: Metric, limit: float, allowed: int, *, noted: bool = True
    ) -> DoseBound | None:
        """Where voxels that no beamlet reaches would decide a metric, it is taken on the others."""
        upper, scenarios = metric.upper, len(self.influence.scenarios) if metric.robust else 1
        reached = self.influence.reached(metric.voxels, scenarios, in_all=not upper)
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
            function, weight = self.doses(reached, scenarios), 1.0
        else:
            voxels = reached if follows_coldest else metric.voxels
            function, weight = self._average(metric, voxels, scenarios)
        return DoseBound(
            metric.text,
            function,
            is_ranked,
            upper,
            limit,
            allowed,
            weight,
            voxels=reached,
            scenarios=scenarios if is_ranked else 1,
            floor=0.0 if metric.own is None else -math.inf,
            device=self.influence.device,
        )

    def doses(self, voxels: np.ndarray, scenarios: int = 1) -> nn.Module:
        """The map to these voxels' doses in the first so many scenarios."""
        places = self.influence.places(voxels, scenarios)
        for known, function in self._regions:
            if np.array_equal(known, places):
                return function
        self._regions.append((places, self.influence.doses_at(places)))
        return self._regions[-1][1]

    def _average(
        self, metric: Metric, voxels: np.ndarray, scenarios: int
    ) -> tuple[nn.Module, float]:
        """An average weighs as much as the voxels that would have to move to change it."""
        count, exponent = len(voxels), metric.exponent or 1
        is_linear = self.influence.model is None and metric.conversion is None and scenarios == 1
        if is_linear and exponent == 1 and metric.own is None:
            doses = self.doses(self.influence.reached(voxels))
            assert isinstance(doses, Linear)
            shares = doses.matrix.values.new_full(doses.shape[:1], 1 / count, dtype=torch.float64)
            return Linear(doses.matrix.adjoint(shares).unsqueeze(0)), count
        reduce, own, upper = as_average(exponent, metric.conversion), metric.own, metric.upper
        if own is not None:
            goal = metric.goal if isinstance(metric, ResolvedGoal) and not metric.strict else None
            tie = None if goal is None else goal.threshold

            def reduce(doses: Tensor) -> Tensor:
                return own.in_gray(doses, upper, tie)

        average = Reduced(self.doses(voxels, scenarios), scenarios, upper, reduce)
        return average, max(1.0, count / max(1.0, abs(exponent)))


def _limit(goal: ResolvedGoal) -> float:
    return goal.dose if goal.own is None else goal.own.gray_for(goal.goal.threshold)
