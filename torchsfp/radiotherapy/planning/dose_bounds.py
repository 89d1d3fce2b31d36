"""Goals as bounds on maps of the beamlet weights."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor, nn

from torchsfp.maps.linear import Linear
from torchsfp.radiotherapy.case.influence import Influence
from torchsfp.radiotherapy.goals.goal import ResolvedGoal
from torchsfp.radiotherapy.goals.objective import ResolvedObjective

# How far inside its limit, relatively, a dose must be for rounding not to change the verdict.
_CLEARANCE = 1e-9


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

    def deciding_dose(self, image: Tensor) -> Tensor:
        if not self.allowed:
            return image.max() if self.upper else image.min()
        return image.kthvalue(len(image) - self.allowed if self.upper else self.allowed + 1).values

    def shortfall(self, image: Tensor) -> Tensor:
        """In Gy, and zero only if the goal clearly holds."""
        beyond = (self.deciding_dose(image) - self.limit) * (1 if self.upper else -1)
        return (beyond + _CLEARANCE * self.limit).relu()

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

    def of_goal(self, goal: ResolvedGoal) -> DoseBound | None:
        """None if the weights have no say in the verdict."""
        reached = self.influence.reached(goal.voxels)
        allowed, unreached = goal.allowed, len(goal.voxels) - len(reached)
        if not goal.upper and goal.dose == 0 and not goal.strict:
            return None
        if not goal.upper and goal.kind == "rank":
            if unreached > allowed:
                self.notes.append(
                    f"No beamlet reaches {unreached} of the {len(goal.voxels)} voxels of "
                    f"{goal.region}, so '{goal.text}' cannot be met."
                )
            allowed = max(0, allowed - unreached)
        if allowed >= len(reached):
            return None
        function, by_voxel, weight = self._measure(goal)
        priority = math.inf if goal.goal.priority is None else goal.goal.priority
        return DoseBound(
            goal.text, function, by_voxel, goal.upper, goal.dose, allowed, weight, priority, voxels=reached
        )

    def of_objective(self, cost: ResolvedObjective) -> DoseBound | None:
        """The objective as an upper bound whose limit is still to be found."""
        if not len(self.influence.reached(cost.voxels)):
            return None
        function, by_voxel, weight = self._measure(cost)
        return DoseBound(cost.text, function, by_voxel, upper=True, limit=math.inf, weight=weight, voxels=self.influence.reached(cost.voxels))

    def doses(self, voxels: np.ndarray) -> Linear:
        """The map to the doses of those voxels that any beamlet reaches."""
        for known, function in self._regions:
            if np.array_equal(known, voxels):
                return function
        self._regions.append((voxels, Linear(self.influence.rows(self.influence.reached(voxels)))))
        return self._regions[-1][1]

    def _measure(self, goal: ResolvedGoal | ResolvedObjective) -> tuple[nn.Module, bool, float]:
        """An average weighs as much as the voxels that would have to move to change it."""
        count, doses = len(goal.voxels), self.doses(goal.voxels)
        if goal.kind in ("rank", "max"):
            return doses, True, 1.0
        if goal.exponent is None or goal.exponent == 1:
            shares = doses.matrix.values.new_full(doses.shape[:1], 1 / count, dtype=torch.float64)
            return Linear(doses.matrix.adjoint(shares).unsqueeze(0)), False, count
        average = nn.Sequential(Linear(self.influence.rows(goal.voxels)), PowerMean(goal.exponent))
        return average, False, max(1.0, count / max(1.0, abs(goal.exponent)))


class PowerMean(nn.Module):
    """`mean(dᵃ)^(1/a)`, the generalised equivalent uniform dose, for any `a` without overflow."""

    def __init__(self, exponent: float) -> None:
        super().__init__()
        self.exponent = exponent

    def forward(self, doses: Tensor) -> Tensor:
        logs = (doses + 1e-30).log()  # the derivative must exist at zero dose
        total = torch.logsumexp(self.exponent * logs, -1, keepdim=True)
        return ((total - math.log(doses.shape[-1])) / self.exponent).exp()
