"""The planning methods: for each, how a goal becomes a constraint, and the solver."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import nn

from torchsfp.divergences.base import Divergence
from torchsfp.divergences.beta import BetaDivergence
from torchsfp.maps.softmax import RegionSoftmax
from torchsfp.problem.statement import Constraint
from torchsfp.radiotherapy.planning.dose_bounds import DoseBound
from torchsfp.radiotherapy.planning.worst_case import Exemption, WorstCaseQuotas
from torchsfp.sets.base import Set
from torchsfp.sets.boxes import Box
from torchsfp.sets.nonconvex import PercentViolation
from torchsfp.sets.quotas import Quotas
from torchsfp.solvers.accelerated import Accelerated
from torchsfp.solvers.balanced import Balanced
from torchsfp.solvers.base import Solver
from torchsfp.solvers.lbfgs import LBFGS
from torchsfp.solvers.mm import MM
from torchsfp.solvers.momentum import Momentum
from torchsfp.solvers.perturbations import SurrogateConstraint
from torchsfp.solvers.string_averaging import StringAveraging
from torchsfp.solvers.subgradient import SubgradientProjection
from torchsfp.solvers.truncated import TruncatedMM
from torchsfp.solvers.working_set import WorkingSet


def side_by_side(bounds: Sequence[DoseBound], margin: float, free: int = 0) -> Set:
    """The bounds' sets, and then so many `free` entries."""
    sets = [*(_limits_of(bound, margin) for bound in bounds), Box(-math.inf)]
    sizes = [*(bound.size for bound in bounds), free]
    exemptions = [
        Exemption.of_stretch(first, len(bound.voxels), bound.scenarios, bound.allowed)
        for bound, first in zip(bounds, itertools.accumulate([0, *sizes]), strict=False)
        if bound.exempts_in_scenarios
    ]
    if exemptions:
        return WorstCaseQuotas(sets, sizes, exemptions)
    whole = Quotas(sets, sizes)
    return whole if whole.quotas else Box(whole.lower, whole.upper)


def _limits_of(bound: DoseBound, margin: float) -> Box | PercentViolation:
    limits = bound.tightened(margin)
    if bound.allowed and not bound.exempts_in_scenarios:
        return PercentViolation(**limits, count=bound.allowed)
    return Box(**limits)


def by_voxel(bound: DoseBound, margin: float) -> Constraint:
    if bound.exempts_in_scenarios:
        return Constraint(side_by_side([bound], margin).to(bound.device), bound.map, bound.weight)
    return Constraint(_limits_of(bound, margin), bound.map, bound.weight)


def by_goal(bound: DoseBound, margin: float) -> Constraint:
    """To the subgradient method this set is one inequality, where a box is one for each voxel."""
    if bound.exempts_in_scenarios:
        return by_voxel(bound, margin)
    return Constraint(
        PercentViolation(**bound.tightened(margin), count=bound.allowed), bound.map, bound.weight
    )


def by_region(bound: DoseBound, margin: float, divergence: Divergence | None = None) -> Constraint:
    """A softmax lies beyond the true extreme, so it is made sharper as the margin narrows."""
    if not bound.by_voxel:
        return Constraint(Box(**bound.tightened(margin)), bound.map, divergence=divergence)
    rows = torch.arange(bound.size, device=bound.device)
    extreme = RegionSoftmax([rows], 1 / bound.own_margin(margin), minimum=not bound.upper)
    function = nn.Sequential(bound.map, extreme)
    return Constraint(Box(**bound.tightened(margin)), function, bound.weight, divergence)


def by_region_with_beta(bound: DoseBound, margin: float) -> Constraint:
    return by_region(bound, margin, BetaDivergence(4))


@dataclass(frozen=True)
class Method:
    constraint: Callable[[DoseBound, float], Constraint]
    solver: Solver
    rtol: float
    """A stage ends when its proximity falls by less than this share over the solver's patience."""
    has_dose_volume_goals: bool = True
    honours_weights: bool = True
    needs_one_matrix: bool = False
    """Whether it takes the rows of the nominal matrix in turn."""

    def solver_for(self, bounds: Sequence[DoseBound]) -> Solver:
        """`Balanced` cannot see the rows of a robust dose-volume goal, and would scale without."""
        if isinstance(self.solver, Balanced) and any(b.exempts_in_scenarios for b in bounds):
            return self.solver.plain
        return self.solver


def _with_momentum(solver: Solver, steps: int = 25) -> WorkingSet:
    """A method of short steps, fast enough for tight goals."""
    return WorkingSet(Momentum(solver), steps)


_LBFGS = WorkingSet(LBFGS(), steps=15)
_MM = _with_momentum(TruncatedMM(), steps=5)
_STRINGS = _with_momentum(StringAveraging(block_step="extrapolated"))
_SUBGRADIENT = _with_momentum(SubgradientProjection(perturbation=SurrogateConstraint()))

METHODS = {
    "lbfgs": Method(by_voxel, Balanced(_LBFGS, steps=10), 5e-3),
    "mm": Method(by_voxel, Balanced(_MM, steps=5), 1e-2),
    "softmax": Method(by_region, Accelerated(MM()), 1e-4, has_dose_volume_goals=False),
    "bregman": Method(by_region_with_beta, Accelerated(MM()), 1e-4, has_dose_volume_goals=False),
    "string-averaging": Method(
        by_voxel, _STRINGS, 1e-3, honours_weights=False, needs_one_matrix=True
    ),
    "subgradient": Method(by_goal, _SUBGRADIENT, 1e-3, honours_weights=False),
}
