"""How far a point and its multipliers are from the optimality conditions, free of units.

Each unknown feels forces: the objective's slope, and a pull from each constraint and kink. They
must cancel, to a small share of their sizes. And a multiplier must do next to no work over the
slack of its constraint, beside the work of those forces over the size of the unknowns.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsfp.drivers.multipliers.penalties import Penalized
from torchsfp.drivers.multipliers.shifting import Blocks
from torchsfp.linalg.vectors import add_scaled, dot, norm, probe, ratio
from torchsfp.objectives.envelope import Kinked
from torchsfp.problem.evaluation import Evaluation, gradient_of, total
from torchsfp.solvers.descent import has_curved_domain

OPTIMALITY_TOL = {torch.float64: 1e-5, torch.float32: 2e-3}
_NUDGE = 2.0**-8
# Where nothing binds the forces vanish, and their change over this share of x stands in for them.
_CURVATURE_SHARE = 1e-2


class Errors(NamedTuple):
    imbalance: Tensor
    gaps: Tensor
    """One for each block of multipliers, along the last axis."""
    sizes: Tensor
    """Of the unknowns. One that is near zero gets the size at which it would do the usual work."""
    work: Tensor

    @property
    def largest(self) -> Tensor:
        return self.imbalance.maximum(self.gaps.amax(-1)).nan_to_num(torch.inf)


def linearized_objective(objective: Kinked, x: Tensor, duals: Tensor) -> tuple[Tensor, Tensor]:
    """The value and the gradient, with each kink replaced by the plane of its multiplier."""
    leaf = x.detach().requires_grad_()
    with torch.enable_grad():
        value = objective.rounded(leaf, duals, torch.zeros_like(duals))[0]
    return value.detach(), gradient_of(value, leaf)


def slope_change(objective: Kinked, point: Evaluation, y: Blocks, sizes: Tensor) -> Tensor:
    """The size of the change in the Lagrangian's gradient over a step of `sizes`."""
    nearby = point.at(point.x + _NUDGE * sizes * probe(point.x, 3))
    there, here = (linearized_objective(objective, p.x, y[-1])[1] for p in (nearby, point))
    if not point.problem.is_linear:
        there, here = there + _pull(nearby, y), here + _pull(point, y)
    return ((there - here).abs() / _NUDGE).nan_to_num(0.0, 0.0, 0.0)


def errors(
    objective: Kinked, point: Evaluation, y: Blocks, weights: Blocks, seen: Tensor
) -> Errors:
    """`seen` says how large each unknown has been. It is zero for one that has never moved."""
    value = objective.value(point.x)
    below, slope = linearized_objective(objective, point.x, y[-1])
    # Pulls may cancel among themselves, so their sizes come from multipliers with mixed signs.
    signs = point.problem.remember(
        "mixed signs", lambda: [[probe(block, salt) for block in y] for salt in range(2)]
    )
    mixed = [tuple(map(torch.mul, y, each)) for each in signs]
    forces = slope.abs() + total([_pull(point, m).abs() for m in mixed])
    if objective.size:
        forces = forces + linearized_objective(objective, point.x, mixed[0][-1])[1].abs()
    eps = torch.finfo(slope.dtype).eps
    sizes = point.x.abs().maximum(eps**0.75 * seen)
    forces = forces + _CURVATURE_SHARE * slope_change(objective, point, y, sizes)
    work = dot(sizes, forces) + eps**0.5 * value.abs()
    usual = work.unsqueeze(-1) / sizes.shape[-1]
    sizes = sizes.maximum(seen.fmin(usual / forces))
    gaps = []
    for term, image, own, weight in zip(
        point.problem.terms, point.images, y, weights, strict=False
    ):
        slack = image - term.project(image + own / weight)
        gaps.append(dot(own.abs(), slack.abs()) * (not isinstance(term.set, Penalized)))
    gaps.append((value - below).abs())
    shares = torch.stack([_share(gap, work) for gap in gaps], -1)
    return Errors(
        _imbalance(point, slope + _pull(point, y), forces, sizes, usual), shares, sizes, work
    )


def _pull(point: Evaluation, y: Blocks) -> Tensor:
    return point.pull_back(point.by_map(list(y[:-1])))


def _share(part: Tensor, whole: Tensor) -> Tensor:
    return (part / whole).where(part != 0, 0.0)


def _imbalance(
    point: Evaluation, gradient: Tensor, forces: Tensor, sizes: Tensor, usual: Tensor
) -> Tensor:
    x, into_domain = point.x, point.problem.into_domain
    if has_curved_domain(point):  # which itself ties the unknowns' units together
        step = ratio(_NUDGE * norm(sizes).where(norm(sizes) > 0, 1.0), norm(forces))
        return _share(norm(x - into_domain(add_scaled(x, -step, gradient))), step * norm(forces))
    downhill = gradient.sign() * sizes.where(sizes > 0, 1.0)
    left = gradient.abs() * (x - into_domain(x - downhill)).abs()
    shares = _share(left, torch.where(sizes > 0, (sizes * forces).maximum(usual), forces))
    return shares.square().mean(-1).sqrt()
