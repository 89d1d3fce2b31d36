"""The planning methods: for each, how a goal becomes a constraint, and the solver."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import nn

from torchsfp.divergences.base import Divergence
from torchsfp.divergences.beta import BetaDivergence
from torchsfp.maps.linear import Linear
from torchsfp.maps.softmax import RegionSoftmax
from torchsfp.problem import Constraint
from torchsfp.radiotherapy.planning.aims import Aim
from torchsfp.sets.boxes import Box
from torchsfp.sets.nonconvex import PercentViolation
from torchsfp.solvers.accelerated import Accelerated
from torchsfp.solvers.base import Solver
from torchsfp.solvers.lbfgs import LBFGS
from torchsfp.solvers.mm import MM
from torchsfp.solvers.perturbations import SurrogateConstraint
from torchsfp.solvers.string_averaging import StringAveraging
from torchsfp.solvers.subgradient import SubgradientProjection
from torchsfp.solvers.working_set import WorkingSet


def by_voxel(aim: Aim, margin: float) -> Constraint:
    bound = aim.bound(margin)
    region = PercentViolation(**bound, count=aim.allowed) if aim.allowed else Box(**bound)
    return Constraint(region, aim.map, aim.weight)


def by_goal(aim: Aim, margin: float) -> Constraint:
    """To the subgradient method this set is one inequality, where a box is one for each voxel."""
    return Constraint(PercentViolation(**aim.bound(margin), count=aim.allowed), aim.map, aim.weight)


def by_region(aim: Aim, margin: float, divergence: Divergence | None = None) -> Constraint:
    """A softmax lies beyond the true extreme, so it is made sharper as the margin narrows."""
    if not aim.by_voxel:
        return Constraint(Box(**aim.bound(margin)), aim.map, divergence=divergence)
    assert isinstance(aim.map, Linear)
    rows = torch.arange(aim.map.shape[0], device="cpu")
    extreme = RegionSoftmax([rows], 1 / aim.own_margin(margin), minimum=not aim.upper)
    function = nn.Sequential(aim.map, extreme)
    return Constraint(Box(**aim.bound(margin)), function, aim.weight, divergence)


def by_region_with_beta(aim: Aim, margin: float) -> Constraint:
    return by_region(aim, margin, BetaDivergence(4))


@dataclass(frozen=True)
class Method:
    constraint: Callable[[Aim, float], Constraint]
    solver: Solver
    rtol: float
    """A stage ends when its proximity falls by less than this share over the solver's patience."""
    has_dose_volume_goals: bool = True
    honours_weights: bool = True


METHODS = {
    "lbfgs": Method(by_voxel, WorkingSet(LBFGS(), steps=15), 5e-3),
    "mm": Method(by_voxel, WorkingSet(Accelerated(MM()), steps=5), 1e-2),
    "softmax": Method(by_region, Accelerated(MM()), 1e-4, has_dose_volume_goals=False),
    "bregman": Method(by_region_with_beta, Accelerated(MM()), 1e-4, has_dose_volume_goals=False),
    "string-averaging": Method(
        by_voxel, WorkingSet(StringAveraging(relaxation=1.9)), 1e-3, honours_weights=False
    ),
    "subgradient": Method(
        by_goal,
        WorkingSet(SubgradientProjection(relaxation=1.9, perturbation=SurrogateConstraint())),
        1e-3,
        honours_weights=False,
    ),
}
