"""The planning methods: for each, how a goal becomes a constraint, and the solver."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import nn

from torchsfp.divergences.base import Divergence
from torchsfp.divergences.beta import BetaDivergence
from torchsfp.maps.linear import Linear
from torchsfp.maps.softmax import RegionSoftmax
from torchsfp.problem.statement import Constraint
from torchsfp.radiotherapy.planning.dose_bounds import DoseBound
from torchsfp.sets.boxes import Box
from torchsfp.sets.nonconvex import PercentViolation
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


def limits_of(bound: DoseBound, margin: float) -> Box | PercentViolation:
    limits = bound.tightened(margin)
    return PercentViolation(**limits, count=bound.allowed) if bound.allowed else Box(**limits)


def by_voxel(bound: DoseBound, margin: float) -> Constraint:
    return Constraint(limits_of(bound, margin), bound.map, bound.weight)


def by_goal(bound: DoseBound, margin: float) -> Constraint:
    """To the subgradient method this set is one inequality, where a box is one for each voxel."""
    return Constraint(
        PercentViolation(**bound.tightened(margin), count=bound.allowed), bound.map, bound.weight
    )


def by_region(bound: DoseBound, margin: float, divergence: Divergence | None = None) -> Constraint:
    """A softmax lies beyond the true extreme, so it is made sharper as the margin narrows."""
    if not bound.by_voxel:
        return Constraint(Box(**bound.tightened(margin)), bound.map, divergence=divergence)
    assert isinstance(bound.map, Linear)
    rows = torch.arange(bound.map.shape[0], device=bound.map.matrix.values.device)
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
    "string-averaging": Method(by_voxel, _STRINGS, 1e-3, honours_weights=False),
    "subgradient": Method(by_goal, _SUBGRADIENT, 1e-3, honours_weights=False),
}
