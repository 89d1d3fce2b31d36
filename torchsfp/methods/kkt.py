"""The KKT residual, free of units. It decides `optimal` for every method.

The gradient of the Lagrangian is a sum of terms: the objective's, and one for each constraint and
kink. Stationarity: on each unknown they must cancel, to a small share of their sizes.
Complementarity: each multiplier times its slack must be as small a share of `scale`, which is the
sum of those sizes times the sizes of the unknowns.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsfp.linalg.vectors import add_scaled, dot, norm, probe, ratio, total
from torchsfp.methods.kinked import rounded_at
from torchsfp.methods.progress import Blocks
from torchsfp.objectives.envelope import Nonsmooth
from torchsfp.problem.evaluation import Evaluation, gradient_of
from torchsfp.sets.penalized import Penalized
from torchsfp.solvers.descent import has_curved_domain

KKT_TOL = {torch.float64: 1e-5, torch.float32: 2e-3}
_NUDGE = 2.0**-8
# With no active constraint the terms vanish, and their change over this share of x stands in.
_CURVATURE_SHARE = 1e-2


class KKTResidual(NamedTuple):
    stationarity: Tensor
    complementarity: Tensor
    """One for each block of multipliers, along the last axis."""
    sizes: Tensor
    """Of the unknowns. One near zero gets the size at which it would add the usual to `scale`."""
    scale: Tensor

    @property
    def largest(self) -> Tensor:
        return self.stationarity.maximum(self.complementarity.amax(-1)).nan_to_num(torch.inf)


def is_accurate(residual: Tensor, earlier: Tensor) -> Tensor:
    """Whether to stop. While the residual falls quickly, more digits cost little."""
    tol = KKT_TOL[residual.dtype]
    return (residual <= tol**2) | (residual <= tol) & (residual > 0.3 * earlier)


def linearized_objective(objective: Nonsmooth, x: Tensor, duals: Tensor) -> tuple[Tensor, Tensor]:
    """The value and the gradient, with each kink replaced by the plane of its multiplier."""
    leaf = x.detach().requires_grad_()
    with torch.enable_grad():
        value = objective.rounded(leaf, duals, torch.zeros_like(duals))[0]
    return value.detach(), gradient_of(value, leaf)


def gradient_change(
    objective: Nonsmooth, point: Evaluation, y: Blocks, sizes: Tensor, slope: Tensor
) -> Tensor:
    """The size of the change in the Lagrangian's gradient over a step of `sizes`.

    `slope` is the objective's gradient at `point`.
    """
    nearby = point.at(point.x + _NUDGE * sizes * probe(point.x, 3))
    change = linearized_objective(objective, nearby.x, y[-1])[1] - slope
    if not point.problem.is_linear:
        change = change + _transposed(nearby, y) - _transposed(point, y)
    return (change.abs() / _NUDGE).nan_to_num(0.0, 0.0, 0.0)


def kkt_residual(
    objective: Nonsmooth, point: Evaluation, y: Blocks, seen: Tensor, weights: Blocks | None = None
) -> KKTResidual:
    """`seen` says how large each unknown has been. It is zero for one that has never moved.

    A slack is the way from an image to the projection of `image + y / weights`.
    """
    below, slope = linearized_objective(objective, point.x, y[-1])
    value = objective.value(point.x) if objective.size else below
    # The terms may cancel among themselves, so their sizes come from multipliers with mixed signs.
    signs = point.problem.remember(
        ("mixed signs", objective.size),
        lambda: [[probe(block, salt) for block in y] for salt in range(2)],
    )
    true, point = point, rounded_at(point, objective, y[-1], torch.zeros_like(y[-1]))
    mixed = [tuple(map(torch.mul, y, each)) for each in signs]
    terms = slope.abs() + total([_transposed(point, m).abs() for m in mixed])
    if objective.size:
        terms = terms + linearized_objective(objective, point.x, mixed[0][-1])[1].abs()
        terms = terms + _CURVATURE_SHARE * _slope_beside_tip(objective, point.x, y[-1], slope)
    eps = torch.finfo(slope.dtype).eps
    sizes = point.x.abs().maximum(eps**0.75 * seen)
    terms = terms + _CURVATURE_SHARE * gradient_change(objective, point, y, sizes, slope)
    scale = dot(sizes, terms) + eps**0.5 * value.abs()
    usual = scale.unsqueeze(-1) / sizes.shape[-1]
    sizes = sizes.maximum(seen.fmin(usual / terms))
    gaps = []
    for k, (term, image) in enumerate(zip(point.problem.terms, point.images, strict=True)):
        shift = long_shift(image, y[k]) if weights is None else y[k] / weights[k]
        slack = image - term.project(image + shift)
        gaps.append(dot(y[k].abs(), slack.abs()) * (not isinstance(term.set, Penalized)))
    pairs = zip(y, true.images, point.images, strict=False) if objective.maps else ()
    gaps.append(total([(value - below).abs(), *(dot(v.abs(), (a - b).abs()) for v, a, b in pairs)]))
    stationarity = _stationarity(point, slope + _transposed(point, y), terms, sizes, usual)
    return KKTResidual(stationarity, _share(torch.stack(gaps, -1), scale[..., None]), sizes, scale)


def _slope_beside_tip(objective: Nonsmooth, x: Tensor, duals: Tensor, slope: Tensor) -> Tensor:
    """Where distances are zero and nothing pulls at them, their slope beside `x` stands in."""
    if not all(kink.is_round for _, kink in objective.slots):
        return torch.zeros_like(slope)
    is_slack = duals.abs().amax(-1, keepdim=True) < KKT_TOL[x.dtype]
    if not is_slack.any():
        return torch.zeros_like(slope)
    beside = linearized_objective(objective, x, probe(duals).expand_as(duals))[1]
    return (beside - slope).abs() * is_slack


def long_shift(image: Tensor, y: Tensor) -> Tensor:
    return y * ratio(10 * norm(image), norm(y)).unsqueeze(-1)


def _transposed(point: Evaluation, y: Blocks) -> Tensor:
    """`Σ Jᵀ y`."""
    return point.adjoint(point.by_map(list(y[:-1])))


def _share(part: Tensor, whole: Tensor) -> Tensor:
    return (part / whole).where(part != 0, 0.0)


def _stationarity(
    point: Evaluation, gradient: Tensor, terms: Tensor, sizes: Tensor, usual: Tensor
) -> Tensor:
    x, into_domain = point.x, point.problem.into_domain
    if has_curved_domain(point):  # which itself ties the unknowns' units together
        step = ratio(_NUDGE * norm(sizes).where(norm(sizes) > 0, 1.0), norm(terms))
        return _share(norm(x - into_domain(add_scaled(x, -step, gradient))), step * norm(terms))
    downhill = gradient.sign() * sizes.where(sizes > 0, 1.0)
    left = gradient.abs() * (x - into_domain(x - downhill)).abs()
    shares = _share(left, torch.where(sizes > 0, (sizes * terms).maximum(usual), terms))
    return shares.square().mean(-1).sqrt()
