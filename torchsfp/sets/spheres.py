"""Sets that fix a length: of the whole vector, or of each entry. They are not convex."""

from typing import Any

import torch
from torch import Tensor

from torchsfp.basics.layout import Layout
from torchsfp.linalg.curvature import Blockwise, Curvature
from torchsfp.linalg.vectors import norm, ratio
from torchsfp.sets.balls import NormBall
from torchsfp.sets.base import Flattened, Set, VectorSet


class Sphere(NormBall):
    """The surface of a Euclidean ball. It is not convex.

    `{y : ‖y − center‖₂ = radius}`.

    The projection scales `y − center`. From the centre itself it raises every entry alike.

    Args:
        center: It broadcasts against the image, and may have a batch axis. Default: 0.
        radius: A number that is not negative, or one for each item of a batch. Default: 1.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> sfp.Sphere(0.0, 1.0).project(torch.tensor([0.3, 0.4]))
        tensor([0.6000, 0.8000])
    """

    def project(self, y: Tensor) -> Tensor:
        center, offset = self.center.to(y), self._offset(y)
        return center + offset * (self.radius.to(y.real) / norm(offset)).unsqueeze(-1)

    def binding_curvature(self, y: Tensor, residual: Tensor) -> Curvature:
        offset = self._offset(y)
        length = norm(offset).unsqueeze(-1)
        across = (1 - self.radius.to(y).unsqueeze(-1) / length).relu()
        return Curvature(across, spike=offset / length * (1 - across).sqrt())

    def _offset(self, y: Tensor) -> Tensor:
        offset = y - self.center.to(y)
        return offset.where(norm(offset.detach()).unsqueeze(-1) != 0, 1.0)


class Modulus(VectorSet):
    """`{y : |yᵢ| = modulusᵢ}`: measured magnitudes, whose phases or signs are unknown.

    The projection keeps each entry's phase. An entry of zero becomes positive.

    Args:
        modulus: Not negative. It broadcasts against the image, and may have a batch axis.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> sfp.Modulus(2.0).project(torch.tensor([-5.0, 0.1]))
        tensor([-2.,  2.])
    """

    takes_complex = True
    modulus: Tensor

    def __init__(self, modulus: Any) -> None:
        super().__init__()
        if modulus is None:
            raise TypeError("Modulus needs a modulus")
        self.hold_entries("modulus", modulus)
        if self.modulus.is_complex() or (self.modulus < 0).any():
            raise ValueError("Modulus: modulus must be real and not negative")

    def project(self, y: Tensor) -> Tensor:
        y = y.where(y != 0, 1.0)
        return y * (self.modulus.real.to(y.real) / y.abs())

    def laid_out(self, layout: Layout) -> Set:
        if not layout.is_complex:
            return super().laid_out(layout)
        paired = self.by_modulus(layout)
        return _Circles(paired.inner, paired.layout)

    def binding_curvature(self, y: Tensor, residual: Tensor) -> Curvature:
        return Curvature(y.new_ones(()))


class _Circles(Flattened):
    def binding_curvature(self, y: Tensor, residual: Tensor) -> Curvature:
        pairs = y.unflatten(-1, (-1, 2))
        length = norm(pairs).unsqueeze(-1)
        modulus = self.inner.modulus.real.unsqueeze(-1)  # type: ignore[operator]
        across = (1 - modulus / length).nan_to_num(1.0).relu()
        return Blockwise(across, axes=((ratio(pairs, length), torch.ones_like(length)),))
