"""What all Bregman divergences share."""

import torch
from torch import Tensor

from torchsfp.basics.inputs import as_real
from torchsfp.basics.parameters import Parameterized
from torchsfp.divergences.planes import project_on_plane
from torchsfp.linalg.curvature import Curvature
from torchsfp.sets.affine import Plane
from torchsfp.sets.base import Set
from torchsfp.sets.boxes import Box, Intervals


class Divergence(Parameterized):
    """The base of Bregman divergences.

    `D(v, u) = φ(v) − φ(u) − ∇φ(u) · (v − u)` for a strictly convex `φ`, along the last axis.

    It is infinite outside the domain of `φ`.

    Examples:
        >>> import torchsfp as sfp
        >>> isinstance(sfp.BetaDivergence(1), sfp.Divergence)
        True
    """

    is_euclidean = False
    is_quadratic = False

    def forward(self, v: Tensor, u: Tensor) -> Tensor:
        v, u = (t if isinstance(t, Tensor) else as_real(t, "a divergence's input") for t in (v, u))
        dtype = torch.promote_types(v.dtype, u.dtype)
        v, u = torch.broadcast_tensors(v.to(dtype), u.to(dtype))
        self.check_fits(u)
        return self.unchecked_value(v, u)

    def project(self, set: Set, u: Tensor) -> Tensor:
        """The point `v` of the set where `D(v, u)` is least.

        If the domain holds no point of the set, `D` is infinite at the answer, which may be NaN.
        """
        u = u if isinstance(u, Tensor) else as_real(u, "the point to project")
        self.check_pairing(set)
        if self.is_euclidean:
            return set.project(u)
        if isinstance(set, Plane):
            return project_on_plane(self, set, u)
        nearest = set.project(u)
        if isinstance(set, Box) and not self.clamping_is_nearest(set, nearest, u):
            raise self.refusal(set, " unless it is a sum of functions of one entry each")
        return nearest

    def check_pairing(self, set: Set) -> None:
        if not (self.is_euclidean or isinstance(set, Intervals | Plane)):
            raise self.refusal(set, "; it has them on to boxes, points and planes")

    def refusal(self, set: Set, reason: str) -> ValueError:
        name = type(self).__name__
        return ValueError(f"{name} has no projection on to {type(set).__name__}{reason}")

    def unchecked_value(self, v: Tensor, u: Tensor) -> Tensor:
        raise NotImplementedError

    def mirror_map(self, u: Tensor) -> Tensor:
        """`∇φ(u)`."""
        raise NotImplementedError

    def inverse_mirror_map(self, slope: Tensor, start: Tensor) -> Tensor:
        """The point where `∇φ` is `slope`, or NaN. A search may begin at `start`."""
        raise NotImplementedError

    def curvature_at(self, u: Tensor) -> Curvature:
        """`∇²φ(u)`."""
        raise NotImplementedError

    def clamping_is_nearest(self, box: Box, clamped: Tensor, u: Tensor) -> bool:
        """Whether the Euclidean projection is the Bregman one, as it is for a separable `φ`."""
        return True

    def usable_curvature(self, v: Tensor, u: Tensor) -> Curvature:
        """The curvature at `u`, with the secant towards `v` where it is zero or infinite.

        With β = 4 the origin is a stationary point of `u ↦ D(v, u)`; this lets a solver leave it.
        """
        curvature = self.curvature_at(u)
        if curvature.full or self.is_quadratic:
            return curvature
        secant = ((self.mirror_map(v) - self.mirror_map(u)) / (v - u)).nan_to_num(0.0, 0.0, 0.0)
        values = curvature.values
        usable = values.isfinite() & (values >= torch.finfo(u.dtype).eps * secant)
        return Curvature(torch.where(usable, values, secant))
