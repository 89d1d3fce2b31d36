"""Scales for the penalty, in the units of the unknowns, the objective and each constraint."""

import torch
from torch import Tensor

from torchsfp.derivatives.jacobians import FunctionMap
from torchsfp.linalg.vectors import probe, total
from torchsfp.methods.kkt import gradient_change, linearized_objective
from torchsfp.methods.progress import Blocks
from torchsfp.objectives.envelope import Nonsmooth
from torchsfp.problem.evaluation import Evaluation
from torchsfp.sets.boxes import Intervals

_PROBES = 4
_FEW_ROWS = 30
_MOST_ENTRIES_TO_FORM = 2**16


def natural_scales(objective: Nonsmooth, point: Evaluation, y: Blocks, units: Tensor) -> Blocks:
    """At these a step of `units` costs as much in a constraint as in the objective."""
    is_scaled = units.shape == point.x.shape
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
    if not is_scaled:  # a few stiff directions cost quasi-Newton steps little
        few = min(_FEW_ROWS, point.x.shape[-1] / 10)
        weights = [w * max(1.0, few / v.shape[-1]) for w, v in zip(weights, y, strict=False)]
    return (*weights, _sharpness(objective, point, units))


def infeasibility(point: Evaluation, units: Tensor) -> Tensor:
    """From 0 where the constraints hold to 1 where no step of `units` would bring one nearer."""
    pairs = zip(point.residuals, _squared_ranges(point, units), strict=True)
    return torch.stack([(r.square() / squares).amax(-1) for r, squares in pairs]).amax(0).sqrt()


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
        moves = [jacobian.product(units * probe(units, salt)) for salt in range(probes)]
        return total([move.square() for move in moves]) * (2 / probes)

    if units.shape[-1] > 1 or isinstance(point.problem.maps[source], FunctionMap):
        return in_step_of(units * ones)
    key = ("reach", source, probes)
    return units.square() * point.problem.remember(key, lambda: in_step_of(ones), lasting=True)


def _sharpness(objective: Nonsmooth, point: Evaluation, units: Tensor) -> Tensor:
    if not objective.size:
        return point.x[..., :0]
    x = point.x
    steps = [point.problem.into_domain(x + share * units * probe(x)) for share in (0.1, -0.1)]
    moves = (objective.arguments(steps[0]) - objective.arguments(steps[1])).nan_to_num(
        0.0, 0.0, 0.0
    )
    parts = [moves[..., slot] for slot in objective.slots.values()]
    return torch.cat([(0.1 / _or_one(root_mean_square(m))).expand_as(m) for m in parts], -1)
