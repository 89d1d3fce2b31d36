"""Scales for the penalty, in the units of the unknowns, the objective and each constraint."""

import torch
from torch import Tensor

from torchsfp.derivatives.jacobians import FunctionMap, Jacobian
from torchsfp.linalg.matrix import Matrix
from torchsfp.linalg.vectors import probe, total
from torchsfp.methods.kinked import rounded_at
from torchsfp.methods.kkt import gradient_change, linearized_objective
from torchsfp.methods.progress import Blocks
from torchsfp.objectives.envelope import Nonsmooth
from torchsfp.objectives.kinked_map import unrounded
from torchsfp.problem.evaluation import Evaluation
from torchsfp.sets.boxes import Intervals

_PROBES = 4
_FEW_ROWS = 30
_MOST_ENTRIES_TO_FORM = 2**16


def natural_scales(objective: Nonsmooth, point: Evaluation, y: Blocks, units: Tensor) -> Blocks:
    """At these a step of `units` costs as much in a constraint as in the objective."""
    is_scaled = units.shape == point.x.shape
    point = _off_kinks(objective, point, units)
    slope = linearized_objective(objective, point.x, y[-1])[1].nan_to_num(0.0, 0.0, 0.0)
    slope = slope.abs() + gradient_change(objective, point, y, units, slope)
    if objective.size:
        some = probe(y[-1]).expand_as(y[-1]).abs()
        slope = slope + linearized_objective(objective, point.x, some)[1].abs()
    if not is_scaled:  # a constraint that leaves little room presses harder than the objective
        pairs = zip(point.problem.terms, y, strict=False)
        terms = [point.linearized[term.source][1].adjoint(own).abs() for term, own in pairs]
        slope = slope.maximum(torch.stack(terms).amax(0))
    cost = _or_one(root_mean_square(units * slope.nan_to_num(0.0, 0.0, 0.0)))
    weights = [cost / squares for squares in _squared_ranges(point, units)]
    few = min(_FEW_ROWS, point.x.shape[-1] / 10)
    for k, term in enumerate(point.problem.terms):
        # A few stiff directions cost quasi-Newton steps little, and a kink's row stands for many.
        if not is_scaled or term.source in objective.maps:
            weights[k] = weights[k] * max(1.0, few / y[k].shape[-1])
    return (*weights, sharpness_of(objective, point, units))


def _off_kinks(objective: Nonsmooth, point: Evaluation, units: Tensor) -> Evaluation:
    """On a kink a map may show no slope, so it gets that of a point beside it."""
    if not objective.maps:
        return point
    zeros = point.x.new_zeros(*point.x.shape[:-1], objective.size)
    beside = point.problem.into_domain(point.x + 0.1 * units * probe(point.x))
    return rounded_at(point, objective, objective.following(beside, zeros, unrounded(zeros)), zeros)


def infeasibility(objective: Nonsmooth, point: Evaluation, units: Tensor) -> Tensor:
    """From 0 where the constraints hold to 1 where no step of `units` would bring one nearer.

    A map whose kinks are rounded off does not count, since its iterates are meant to lie outside.
    """
    parts = zip(point.problem.terms, point.residuals, _squared_ranges(point, units), strict=True)
    shares = [
        (r.square() / s).amax(-1) for term, r, s in parts if term.source not in objective.maps
    ]
    return torch.stack(shares or [torch.zeros_like(point.x[..., 0])]).amax(0).sqrt()


def _squared_ranges(point: Evaluation, units: Tensor) -> list[Tensor]:
    ranges = []
    for term, residual in zip(point.problem.terms, point.residuals, strict=True):
        # Only for a product of intervals is the projection the same in any units of the rows.
        is_rowwise = isinstance(term.set, Intervals)
        reach = _squared_reach(point, term.source, units, _PROBES if is_rowwise else 1)
        squares = reach.nan_to_num(0.0, 0.0) + residual.square()
        mean = _or_one(squares.mean(-1, keepdim=True))
        ranges.append(squares.where(squares > 0, mean) if is_rowwise else mean)
    return ranges


def units_of(sizes: Tensor) -> Tensor:
    """An unknown that has only been zero gets the median size of the others."""
    usual = sizes.where(sizes > 0, torch.nan).nanmedian(-1, keepdim=True).values
    return sizes.where(sizes > 0, usual.nan_to_num(1.0))


def root_mean_square(v: Tensor) -> Tensor:
    return v.double().square().mean(-1, keepdim=True).sqrt().to(v.dtype)


def _or_one(size: Tensor) -> Tensor:
    return size.where(size > 0, 1.0)


def _squared_reach(point: Evaluation, source: int, units: Tensor, probes: int) -> Tensor:
    """How far each row moves in a step of `units`, which may be one number for all unknowns."""
    jacobian, ones = point.linearized[source][1], torch.ones_like(point.x)

    def in_step_of(units: Tensor) -> Tensor:
        if jacobian.shape[0] * jacobian.shape[1] <= _MOST_ENTRIES_TO_FORM:
            return (jacobian.dense().to(units.dtype) * units.unsqueeze(-2)).square().sum(-1)
        seeds = [probe(units, salt) for salt in range(probes)]
        if _may_pick_entries(point, jacobian):
            # One unknown's entries in the probes may all be near zero.
            seeds = [seed.sign() * 0.5**0.5 for seed in seeds]
        moves = [jacobian.product(units * seed) for seed in seeds]
        return total([move.square() for move in moves]) * (2 / probes)

    if units.shape[-1] > 1 or isinstance(point.problem.maps[source], FunctionMap):
        return in_step_of(units * ones)
    key = ("reach", source, probes)
    return units.square() * point.problem.remember(key, lambda: in_step_of(ones), lasting=True)


def _may_pick_entries(point: Evaluation, jacobian: Jacobian) -> bool:
    """Every rank of a sharded matrix must reach the same answer."""
    if not isinstance(jacobian, Matrix):
        return True
    return not point.problem.is_sharded and jacobian.entries <= 2 * jacobian.shape[0]


def sharpness_of(objective: Nonsmooth, point: Evaluation, units: Tensor) -> Tensor:
    if not objective.size:
        return point.x[..., :0]
    x = point.x
    steps = [point.problem.into_domain(x + share * units * probe(x)) for share in (0.1, -0.1)]
    moves = (objective.arguments(steps[0]) - objective.arguments(steps[1])).nan_to_num(
        0.0, 0.0, 0.0
    )
    # In a map a kink also bends the wall of a penalty, so there it is rounded more.
    parts, slopes, share = [], None, 0.03 if objective.maps else 0.1
    for slot, kink in objective.slots:
        sharpness = share / _or_one(root_mean_square(moves[..., slot]))
        if kink.is_compound:  # the entries of its multiplier may be far smaller than 1
            if slopes is None:
                slopes = objective.following(steps[0], 0 * moves, unrounded(moves))
            sharpness = sharpness * _or_one(root_mean_square(slopes[..., slot]))
        parts.append(sharpness.expand_as(moves[..., slot]))
    return torch.cat(parts, -1)
