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


def by_voxel(bound: DoseBound, margin: float) -> Constraint:
    limits = bound.tightened(margin)
    region = PercentViolation(**limits, count=bound.allowed) if bound.allowed else Box(**limits)
    return Constraint(region, bound.map, bound.weight)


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

    @property
    def unbalanced_solver(self) -> Solver:
        """For iterates that are perturbed, which `Balanced` would take for a lack of progress."""
        return self.solver.plain if isinstance(self.solver, Balanced) else self.solver


class _WithMomentum(WorkingSet):
    """A method of short steps, fast enough for tight goals.

    It can go on from the checkpoints of a working set around the `former` solver.
    """

    def __init__(self, solver: Solver, former: Solver, steps: int = 25) -> None:
        super().__init__(Momentum(solver), steps)
        self.former = former

    def wrote(self, description: str) -> bool:
        return description in (repr(self), repr(WorkingSet(self.former, self.steps)))


_LBFGS = Balanced(WorkingSet(LBFGS(), steps=15), steps=10)
_MM = Balanced(_WithMomentum(TruncatedMM(), Accelerated(MM()), steps=5), steps=5)
_STRING_AVERAGING = _WithMomentum(
    StringAveraging(block_step="extrapolated"), StringAveraging(relaxation=1.9)
)
_SUBGRADIENT = _WithMomentum(
    SubgradientProjection(perturbation=SurrogateConstraint()),
    SubgradientProjection(relaxation=1.9, perturbation=SurrogateConstraint()),
)

METHODS = {
    "lbfgs": Method(by_voxel, _LBFGS, 5e-3),
    "mm": Method(by_voxel, _MM, 1e-2),
    "softmax": Method(by_region, Accelerated(MM()), 1e-4, has_dose_volume_goals=False),
    "bregman": Method(by_region_with_beta, Accelerated(MM()), 1e-4, has_dose_volume_goals=False),
    "string-averaging": Method(by_voxel, _STRING_AVERAGING, 1e-3, honours_weights=False),
    "subgradient": Method(by_goal, _SUBGRADIENT, 1e-3, honours_weights=False),
}
