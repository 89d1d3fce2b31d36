"""Sets that are a product of intervals."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsfp.basics.layout import Layout
from torchsfp.linalg.curvature import Curvature
from torchsfp.sets.base import Bounds, RowwiseSet, Set


def clamp(y: Tensor, lower: Tensor | None, upper: Tensor | None) -> Tensor:
    if lower is not None and upper is not None and lower.requires_grad:
        y = y.clamp(min=lower.to(y))  # in one call, equal bounds would both get no gradient
        lower = None
    return y.clamp(None if lower is None else lower.to(y), None if upper is None else upper.to(y))


def bounds_like(y: Tensor, lower: Tensor | None, upper: Tensor | None) -> tuple[Tensor, Tensor]:
    return (
        y.new_full((), -math.inf) if lower is None else lower.to(y),
        y.new_full((), math.inf) if upper is None else upper.to(y),
    )


class Intervals(RowwiseSet):
    """What boxes and points share: a row under one is a hyperslab to the row-action solvers."""

    has_only_bounds = True

    def bounds_like(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Lower and upper bounds that broadcast against `y`, infinite where there is none."""
        raise NotImplementedError

    def as_bounds(self, y: Tensor) -> list[Bounds]:
        return [Bounds(*self.bounds_like(y))]

    def slack_at(self, y: Tensor) -> Tensor:
        lower, upper = self.bounds_like(y)
        return torch.minimum(y - lower, upper - y)

    def binding_curvature(self, y: Tensor, residual: Tensor) -> Curvature:
        # A step lands on a bound, and rounding must not decide whether the row then binds.
        return Curvature((self.slack_at(y) <= 100 * torch.finfo(y.dtype).eps * y.abs()).to(y.dtype))


class Box(Intervals):
    """Bounds on each entry.

    `{y : lower ≤ y ≤ upper}`. A bound broadcasts against `y`, and may be absent or infinite.

    Args:
        lower: It may have a batch axis. None is no bound.
        upper: Likewise. One of the two must be given.

    Raises:
        ValueError: If a lower bound exceeds its upper bound.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> sfp.Box(0.0, [1.0, 2.0]).project(torch.tensor([-1.0, 5.0]))
        tensor([0., 2.])
    """

    lower: Tensor | None
    upper: Tensor | None

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        super().__init__()
        if lower is None and upper is None:
            raise ValueError("Box needs a lower bound, an upper bound or both")
        self.hold_entries("lower", lower, infinite=True)
        self.hold_entries("upper", upper, infinite=True)
        if not self._is_in_parts:
            self._check_bounds()

    @property
    def _is_in_parts(self) -> bool:
        """Then the bounds can be compared only once the image's form is known."""
        return self.packings is not None and not all(p.is_stacked for p in self.packings.values())

    def laid_out(self, layout: Layout) -> Set:
        box: Any = super().laid_out(layout)
        if self._is_in_parts:
            box._check_bounds()
        return box

    def _check_bounds(self) -> None:
        given = self.upper if self.lower is None else self.lower
        assert given is not None
        low, high = self.bounds_like(given.detach().double())
        try:
            empty = (low > high) | (low == math.inf) | (high == -math.inf)
        except RuntimeError as error:
            shapes = f"{tuple(low.shape)} and {tuple(high.shape)}"
            raise ValueError(f"Box: the bounds have different shapes, {shapes}") from error
        if empty.any():
            raise ValueError("Box is empty: a lower bound exceeds its upper bound")

    def project(self, y: Tensor) -> Tensor:
        return clamp(y, self.lower, self.upper)

    def bounds_like(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return bounds_like(y, self.lower, self.upper)


class NonNegative(Box):
    """No entry is negative.

    `{y : y ≥ 0}`.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> sfp.NonNegative().project(torch.tensor([-1.0, 2.0]))
        tensor([0., 2.])
    """

    def __init__(self) -> None:
        super().__init__(lower=0.0)


class Point(Intervals):
    """`{value}`: the constraint is an equation.

    Args:
        value: It broadcasts against the image, and may be complex or have a batch axis.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> sfp.Point(2.0).project(torch.zeros(2))
        tensor([2., 2.])
    """

    takes_complex = True
    value: Tensor

    def __init__(self, value: Any) -> None:
        super().__init__()
        if value is None:
            raise TypeError("Point needs a value")
        self.hold_entries("value", value)

    def project(self, y: Tensor) -> Tensor:
        value = self.value.to(y)
        if value.shape == y.shape:
            return value
        return torch.broadcast_tensors(value, y)[0] if value.ndim else value.expand_as(y)

    def bounds_like(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return self.value.to(y), self.value.to(y)

    def binding_curvature(self, y: Tensor, residual: Tensor) -> Curvature:
        return Curvature(y.new_ones(()))
