"""The Bregman projection on to a hyperplane or a half-space (Xu et al., appendix 7.2)."""

import math
from typing import Protocol

import torch
from torch import Tensor

from torchsfp.linalg.curvature import Curvature
from torchsfp.linalg.vectors import add_scaled, dot
from torchsfp.sets.affine import Plane

_MAX_STEPS = 200


class Geometry(Protocol):
    """What the projection needs to know of a divergence."""

    def unchecked_value(self, v: Tensor, u: Tensor) -> Tensor: ...
    def mirror_map(self, u: Tensor) -> Tensor: ...
    def inverse_mirror_map(self, slope: Tensor, start: Tensor) -> Tensor: ...
    def curvature_at(self, u: Tensor) -> Curvature: ...
    def usable_curvature(self, v: Tensor, u: Tensor) -> Curvature: ...


def project_on_plane(divergence: Geometry, plane: Plane, u: Tensor) -> Tensor:
    """The point `∇φ*(∇φ(u) − γ a)` for the γ that puts it on the plane `a · v = b`."""
    excess = plane.excess_at(u)
    # With the normal pointing from the plane to u, γ is positive.
    side = torch.where(excess < 0, -1.0, 1.0).to(u)
    normal, offset = plane.normal.to(u) * side.unsqueeze(-1), plane.offset.to(u) * side
    u = u.expand_as(normal)
    moves = excess != 0
    with torch.no_grad():
        v, multiplier = _find_multiplier(divergence, normal, offset, u, moves)
    if torch.is_grad_enabled() and divergence.unchecked_value(u, u).add(excess).requires_grad:
        # A Newton step from the solution has no length, but the solution's own derivatives.
        curvature = divergence.usable_curvature(u.detach(), v)
        gap = add_scaled(divergence.mirror_map(v) - divergence.mirror_map(u), multiplier, normal)
        drift, slide = curvature.solve(gap), curvature.solve(normal)
        change = (dot(normal, v - drift) - offset) / dot(normal, slide)
        step = add_scaled(drift, change, slide).nan_to_num(0.0, 0.0, 0.0)
        v = v - (step - step.detach())
    return torch.where(moves.unsqueeze(-1), v, u)


def _find_multiplier(
    divergence: Geometry, normal: Tensor, offset: Tensor, u: Tensor, going: Tensor
) -> tuple[Tensor, Tensor]:
    """Newton's method on the falling function `γ ↦ a · v(γ) − b`, kept inside a bracket."""
    eps = torch.finfo(u.dtype).eps
    slope = divergence.mirror_map(u)
    v, excess = u, dot(normal, u) - offset
    low = multiplier = torch.zeros_like(excess)
    high = torch.full_like(excess, math.inf)
    trust_newton = going
    going = going & divergence.unchecked_value(u, u).isfinite()
    crossed = torch.zeros_like(going)
    for _ in range(_MAX_STEPS):
        scale = dot(normal.abs(), v.abs()) + offset.abs()
        going = going & (excess.abs() > 4 * eps * scale) & (low < (1 - 4 * eps) * high)
        if not going.any():
            break
        rate = (normal * divergence.curvature_at(v).solve(normal)).nansum(-1)
        newton = multiplier + excess / rate
        halfway = torch.where(low > 0, (low * high).sqrt(), high / 16)
        cautious = torch.where(high.isfinite(), halfway, torch.where(low > 0, 16 * low, 1.0))
        use_newton = trust_newton & (low < newton) & (newton < high)
        trial = torch.where(going, torch.where(use_newton, newton, cautious), multiplier)
        moved = divergence.inverse_mirror_map(add_scaled(slope, -trial, normal), v)
        left = dot(normal, moved) - offset
        # A multiplier that leaves the domain has gone too far.
        usable = going & left.isfinite()
        low = torch.where(usable & (left > 0), trial, low)
        high = torch.where(going & ~(usable & (left > 0)), trial, high)
        crossed = crossed | (usable & (left <= 0))
        # Where v has come to rest against the edge of the domain, the plane lies beyond it.
        resting = ((left - excess).abs() <= eps * scale) & (moved.abs() <= 2 * v.abs()).all(-1)
        going = going & ~(usable & resting & high.isfinite() & ~crossed)
        trust_newton = ~use_newton | (left.abs() < 0.5 * excess.abs())
        v = torch.where(usable.unsqueeze(-1), moved, v)
        multiplier, excess = torch.where(usable, trial, multiplier), left.where(usable, excess)
    reached = excess.abs() <= eps**0.25 * (dot(normal.abs(), v.abs()) + offset.abs())
    return torch.where(reached.unsqueeze(-1), v, math.nan), multiplier
