"""The second-order cone."""

import copy
from typing import Any

import torch
from torch import Tensor

from torchsfp.basics.layout import Layout, leaves, map_tree
from torchsfp.linalg.curvature import Blockwise, Curvature
from torchsfp.linalg.vectors import norm, ratio
from torchsfp.sets.base import Flattened, Set


class SecondOrderCone(Set):
    """The second-order, or Lorentz, cone.

    `{(t, u) : ‖u‖₂ ≤ t}`.

    The image is a vector whose first entry is `t`, or a pair `(t, u)`. Each row of a matrix is a
    cone of its own, and so is each entry of a vector `t` with its row of `u`. `u` may be complex.

    Outside the cone and its negative, the projection is `(t + ‖u‖) / 2 · (1, u / ‖u‖)`. At the tip
    its derivative is half the identity: the mean of those inside the two.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> sfp.SecondOrderCone().project(torch.tensor([1.0, 3.0, 4.0]))
        tensor([3.0000, 1.8000, 2.4000])
    """

    batched = True
    width: int | None = None
    """Of each cone, once several lie end to end in a vector."""

    def project(self, y: Any) -> Any:
        if isinstance(y, Tensor):
            rows = self._rows(y)
            t, u = _nearest(rows[..., 0], rows[..., 1:])
            return torch.cat([t.unsqueeze(-1), u], -1).flatten(-2)
        (_, t), (_, u) = leaves(y)
        new = _nearest(t, u.reshape(*t.shape, -1))
        parts = iter([new[0].to(t.dtype), new[1].reshape(u.shape)])
        return map_tree(lambda *_: next(parts), y)

    def laid_out(self, layout: Layout) -> Set:
        first, *others = layout.slots
        if layout.is_tensor and not layout.is_complex:
            cones = copy.copy(self)
            vars(cones)["width"] = first.shape[-1] if len(first.shape) > 1 else None
            return cones
        if others and first.size == 1:  # all that follows t is u
            return self
        is_pair = len(others) == 1 and others[0].shape[: len(first.shape)] == first.shape
        if not (is_pair or (layout.is_tensor and first.shape)):
            raise ValueError(f"SecondOrderCone needs a row of u for each entry of t, not {layout}")
        return Flattened(self, layout)

    def binding_curvature(self, y: Tensor, residual: Tensor) -> Curvature:
        t, u = self._rows(y)[..., :1], self._rows(y)[..., 1:]
        length = norm(u).unsqueeze(-1)
        across = ((1 - t / length) / 2).nan_to_num(0.5).clamp(0, 1)
        beside = (length > t.abs()).to(y.dtype) * 0.5**0.5
        unit = ratio(u, length) * beside
        normal, ray = torch.cat([-beside, unit], -1), torch.cat([beside, unit], -1)
        return Blockwise(across, axes=((normal, torch.ones_like(t)), (ray, torch.zeros_like(t))))

    def _rows(self, y: Tensor) -> Tensor:
        return y.unflatten(-1, (-1, self.width or y.shape[-1]))


def _nearest(t: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    t, length = t.real, norm(u.detach())
    beside = ~(length <= t.abs())
    # The norm has no derivative on the axis, so points that do not need it must not reach it.
    length = norm(u.where(beside.unsqueeze(-1), 1.0)).where(beside, 1.0)
    height, share = (t + length) / 2, (t.detach().sign() + 1) / 2
    scale = torch.where(beside, height / length, share)
    return torch.where(beside, height, share * t), scale.unsqueeze(-1) * u
