"""A part of an objective that is stated as a constraint, so that solvers can choose its rows."""

from typing import Any

import torch
from torch import Tensor

from torchsfp.linalg.vectors import dot
from torchsfp.sets.base import Bounds, RowwiseSet
from torchsfp.sets.boxes import Box


class Penalized(RowwiseSet):
    """Soft bounds for `minimize`, which adds `Σ weights · (y − P_box(y))² / 2` to its objective.

    As a set it is the whole space, so it is never violated, and `solve` passes over it. Unlike the
    same sum in the objective, it lets a `WorkingSet` leave out the rows that are well inside, and
    keeps a quadratic program one.

    Args:
        box: The bounds, a `Box` on a vector.
        weights: A positive number, or one for each entry. Default: 1.

    Examples:
        >>> import torchsfp as sfp
        >>> problem = sfp.Problem(sfp.Constraint(sfp.Ball(0.0, 1.0)))
        >>> soft = sfp.Problem(sfp.Constraint(sfp.Penalized(sfp.Box(upper=1.0), 2.0)))
        >>> sfp.minimize(lambda x: -x.sum(), soft, [0.0]).x
        tensor([1.5000], dtype=torch.float64)
    """

    weights: Tensor

    def __init__(self, box: Box, weights: Any = 1.0) -> None:
        super().__init__()
        if not isinstance(box, Box):
            raise TypeError(f"Penalized needs a Box, not {box!r:.60}")
        self.box = box
        self.hold_tensor("weights", weights, 1)
        if not (self.weights > 0).all():
            raise ValueError("Penalized: weights must be positive")

    def project(self, y: Tensor) -> Tensor:
        return y

    def check_fits(self, y: Tensor) -> None:
        super().check_fits(y)
        self.box.check_fits(y[(0,) * (y.ndim - 1)])

    def slack_at(self, y: Tensor) -> Tensor:
        return torch.full_like(y, torch.inf)

    def as_bounds(self, y: Tensor) -> list[Bounds]:
        return [Bounds(*self.box.bounds_like(y), softness=1 / self.weights)]

    def cost(self, y: Tensor) -> Tensor:
        """What it adds to the objective at the image `y`."""
        excess = y - self.box.project(y)
        return dot(self.weights * excess, excess) / 2
