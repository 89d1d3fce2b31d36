"""The β-divergences."""

import math

import torch
from torch import Tensor

from torchsfp.basics.inputs import number
from torchsfp.divergences.base import Divergence
from torchsfp.linalg.curvature import Curvature

_SERIES_TERMS = 9


class BetaDivergence(Divergence):
    """The β-divergence of `v` from `u`.

    `Σ (vᵝ + (β − 1) uᵝ − β v uᵝ⁻¹) / (β (β − 1))`, from `φ(u) = Σ |u|ᵝ / (β (β − 1))`.

    β = 0 is Itakura-Saito, 1 is Kullback-Leibler and 2 is half the squared distance. For β > 1
    the domain is everything; otherwise entries must not be negative.

    Args:
        beta: Any real number.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> sfp.BetaDivergence(2)(torch.tensor([3.0]), torch.tensor([1.0]))
        tensor(2.)
    """

    def __init__(self, beta: float) -> None:
        super().__init__()
        self.beta = number(beta, "BetaDivergence: beta")

    @property
    def is_euclidean(self) -> bool:  # type: ignore[override]
        return self.beta == 2

    is_quadratic = is_euclidean

    def extra_repr(self) -> str:
        return f"beta={self.beta:g}"

    def unchecked_value(self, v: Tensor, u: Tensor) -> Tensor:
        alike = (v.sign() == u.sign()) & (u != 0) & ((u > 0) | (self.beta > 1))
        # Each branch gets harmless inputs where the other is used, so gradients stay finite.
        alike_v, alike_u = v.where(alike, 1.0), u.where(alike, 1.0)
        same_side = self._same_side(alike_v.abs(), alike_u.abs())
        return torch.where(alike, same_side, self._across_zero(v, u, ~alike)).sum(-1)

    def _same_side(self, v: Tensor, u: Tensor) -> Tensor:
        """For positive entries, without cancellation near `v = u`, β = 0 or β = 1."""
        beta, change = self.beta, (v - u) / u
        near = change.abs() < 0.02 / max(1.0, abs(beta) / 4)
        t, series = change.where(near, 0.0), torch.ones_like(u)
        for power in range(_SERIES_TERMS, 2, -1):
            series = 1 + series * t * ((beta - power + 1) / power)
        log_ratio = v.log() - u.log()
        if beta > 1.5:  # the ratio of v to u may be too large to raise to a power
            far = (v**beta + (beta - 1) * u**beta - beta * v * u ** (beta - 1)) / beta / (beta - 1)
        elif beta > 0.5:
            far = u ** (beta - 1) * (v * _box_cox(log_ratio, beta - 1) - (v - u)) / beta
        else:
            far = u**beta * (_box_cox(log_ratio, beta) - change) / (beta - 1)
        return torch.where(near, u**beta * t * t / 2 * series, far)

    def _across_zero(self, v: Tensor, u: Tensor, used: Tensor) -> Tensor:
        beta = self.beta
        if beta > 1:
            # At zero these terms vanish, but their derivatives need not be finite.
            base_v, base_u = (t.where(used & (t != 0), 1.0).abs() for t in (v, u))
            power_v, power_u = (v != 0) * base_v**beta, (u != 0) * base_u**beta
            cross = v * u.sign() * base_u ** (beta - 1)
            return (power_v + (beta - 1) * power_u - beta * cross) / (beta * (beta - 1))
        value = torch.where((v == 0) & (u == 0), 0.0, math.inf).to(u)
        if beta > 0:
            reachable = used & (v == 0) & (u > 0)
            value = torch.where(reachable, u.where(reachable, 1.0) ** beta / beta, value)
        return value

    def mirror_map(self, u: Tensor) -> Tensor:
        if self.beta > 1.01:
            return u.sign() * u.abs() ** (self.beta - 1) / (self.beta - 1)
        if self.beta < 0.99:
            return torch.where(u < 0, math.nan, u ** (self.beta - 1) / (self.beta - 1))
        # Near β = 1 the constant 1 / (β − 1) would swamp the rest, so it is left out.
        shifted = _box_cox(u.abs().log(), self.beta - 1)
        return shifted.where(u >= 0, -shifted - 2 / (self.beta - 1) if self.beta > 1 else math.nan)

    def inverse_mirror_map(self, slope: Tensor, start: Tensor) -> Tensor:
        order = self.beta - 1
        if order == 0:
            return slope.exp()
        shifted = 0.99 <= self.beta <= 1.01
        base = order * slope + shifted
        size = base.abs() ** (1 / order)
        if shifted:
            size = torch.where(base > 0, (torch.log1p(order * slope) / order).exp(), size)
        return base.sign() * size if order > 0 else size.where(base > 0, math.nan)

    def curvature_at(self, u: Tensor) -> Curvature:
        return Curvature(u.abs() ** (self.beta - 2))


def _box_cox(log: Tensor, order: float) -> Tensor:
    """`(tᵒʳᵈᵉʳ − 1) / order` from `log t`, and its limit at order 0."""
    return torch.expm1(order * log) / order if order else log
