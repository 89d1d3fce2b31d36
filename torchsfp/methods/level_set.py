"""The level-set scheme: its settings, and its rule for the next level."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsfp.basics.inputs import number, whole_number

_LARGEST_GROWTH = 2.0**40


@dataclass(frozen=True, kw_only=True)
class LevelSet:
    """Solves again and again with `objective(x) ≤ level` added, so that any solver can minimise.

    The scheme ends at the first level that is not reached in `max_iter` iterations. It is slower
    than the other methods, and accurate only to its `decrement`. It gives no multipliers, and takes
    neither `checkpoint` nor `differentiable`.

    Bonacker, Gibali and Küfer, Accelerating two projection methods via perturbations with
    application to intensity-modulated radiation therapy, section 2.

    Args:
        decrement: Each level lies so far below the last feasible point's objective, but at least
            twice `tol`. Default: 0.001.
        relative: Whether `decrement` is a share of the objective. Default: False.
        adaptive: Whether the gap doubles while levels are reached, and shrinks back after a miss.
            Default: True.
        weight: That of the level's constraint. Default: 1.
        max_levels: The most levels. Default: 1000.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> problem = sfp.Problem(sfp.Constraint(sfp.Ball(0.0, 1.0)))
        >>> method = sfp.LevelSet(decrement=0.01)
        >>> sfp.minimize(torch.sum, problem, [0.0], sfp.MM(), method=method).objective < -0.98
        True
    """

    decrement: float = 1e-3
    relative: bool = False
    adaptive: bool = True
    weight: float = 1.0
    max_levels: int = 1000

    def __post_init__(self) -> None:
        checked = {
            "decrement": number(self.decrement, "decrement", 0, 1 if self.relative else math.inf),
            "weight": number(self.weight, "weight", 0),
            "max_levels": whole_number(self.max_levels, "max_levels", least=1),
        }
        vars(self).update(checked)


def next_level(method: LevelSet, value: Tensor, growth: Tensor, tol: float) -> Tensor:
    # A gap within the tolerance, or within rounding, would be met without a step.
    least_gap = 2 * tol + 4 * torch.finfo(value.dtype).eps * value.abs()
    gap = method.decrement * (value.abs() if method.relative else 1)
    return value - growth * least_gap.clamp(min=gap)


def next_growth(growth: Tensor, is_rising: Tensor, was_reached: Tensor) -> Tensor:
    """The factor on the gap doubles until the first miss, and shrinks after each."""
    growth = torch.where(is_rising, 2 * growth, torch.where(was_reached, growth, growth / 4))
    return growth.clamp(1, _LARGEST_GROWTH)
