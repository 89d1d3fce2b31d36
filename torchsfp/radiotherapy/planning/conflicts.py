"""Which goals pull against a missed one."""

import torch
from torch import Tensor

from torchsfp.linalg.vectors import dot, norm, ratio
from torchsfp.radiotherapy.outcome.outcome import Conflict
from torchsfp.radiotherapy.planning.dose_bounds import DoseBound
from torchsfp.radiotherapy.planning.meeting import MARGINS
from torchsfp.radiotherapy.planning.methods import by_voxel
from torchsfp.radiotherapy.planning.stages import Stages

BOUNDS = "the bounds on the beamlet weights"
_SHARE_OF_STRONGEST = 0.25


def find_conflicts(stages: Stages) -> tuple[Conflict, ...]:
    """Two goals pull against each other if they are at or past their limits, and the changes of
    the weights that they ask for point apart."""
    goals = stages.goals
    # A goal that has just reached the margin that it aimed at is at its limit too.
    pulls = [_pull(bound, stages.x, 1.01 * MARGINS[0] * stages.scale) for bound in goals]
    conflicts = []
    for bound, pull, shortfall in zip(goals, pulls, stages.shortfalls(goals), strict=True):
        if shortfall:
            opposition = {g.text: -float(dot(pull, p)) for g, p in zip(goals, pulls, strict=True)}
            opposition[BOUNDS] = float(norm(pull * _blocked(stages, pull)) ** 2)
            least = _SHARE_OF_STRONGEST * max(opposition.values())
            strongest = sorted(opposition, key=lambda text: -opposition[text])
            against = tuple(text for text in strongest if opposition[text] > max(least, 0))
            conflicts.append(Conflict(bound.text, against))
    return tuple(conflicts)


def _pull(bound: DoseBound, x: Tensor, margin: float) -> Tensor:
    """The direction in which the goal wants the weights to go; zero if it has room to spare."""
    x = x.detach().requires_grad_()
    with torch.enable_grad():
        (gradient,) = torch.autograd.grad(by_voxel(bound, margin)(x), x)
    return ratio(-gradient, norm(gradient))


def _blocked(stages: Stages, pull: Tensor) -> Tensor:
    """The beamlets that a user's bound holds back. That weights cannot be negative is no news."""
    lower, upper = stages.domain.bounds_like(stages.x)
    return (pull > 0) & (stages.x >= upper) | (pull < 0) & (stages.x <= lower) & (lower > 0)
