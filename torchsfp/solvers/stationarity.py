"""Telling a best compromise from a solver that merely stopped moving.

The test is Newton's decrement: how much of the proximity the best step on its model could remove.
No change of the unknowns' units, and no other linear change of them, alters that share.
"""

from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from torchsfp.derivatives.jacobians import FunctionMap
from torchsfp.linalg.arrays import arrays_for
from torchsfp.linalg.vectors import add_scaled, dot, norm, probe, ratio, total
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.descent import has_curved_domain
from torchsfp.solvers.gauss_newton import free_and_downhill, has_central_path, usable_metric
from torchsfp.solvers.models.base import Model
from torchsfp.solvers.models.choice import binding_model
from torchsfp.solvers.models.iterative import Iterative
from torchsfp.solvers.models.spectral import Spectral
from torchsfp.solvers.polyhedral import is_least


class Finding(IntEnum):
    COMPROMISE, SLOPE, SADDLE, PLATEAU, ROUNDING, NO_SLOPE, UNTESTED = range(7)


CAUSES = {
    Finding.SLOPE: "a Newton step predicts a decrease, so the map is not smooth here, or the "
    "problem is too ill-conditioned for this solver and dtype",
    Finding.SADDLE: "this is a saddle point or a maximum, so start elsewhere",
    Finding.PLATEAU: "the maps have ceased to respond to an unknown, so start elsewhere",
    Finding.ROUNDING: "what is left is rounding error, so tol is too fine for the dtype",
}


def examine(point: Evaluation, start: Evaluation, share: float) -> Tensor:
    """A `Finding` for each item. A compromise leaves no more than `share` to be gained."""
    for k, source in enumerate(point.problem.maps):
        if isinstance(source, FunctionMap) and not _is_plainly_whole(point, k):
            source.check_derivative(point.x)
    share = max(share, 10 * torch.finfo(point.x.dtype).eps)
    finding = torch.full_like(point.proximity, Finding.COMPROMISE, dtype=torch.long)
    rounding, has_slope = is_rounding(point), point.gradient.isfinite().all(-1)
    if not (has_slope & ~rounding).any():
        pass
    elif has_curved_domain(point):
        finding = finding.where(_gradient_vanishes(point, start, share**0.5), Finding.SLOPE)
    elif point.problem.is_linear:
        level = _stays_level(point, share)
        if not level.all() and has_central_path(point):  # a degenerate active set misleads Newton
            level |= is_least(point, share)
        finding = finding.where(level, Finding.SLOPE)
    else:
        finding = _nonlinear_finding(point, start, share)
        if (finding == Finding.SLOPE).any():  # steps may have been refused for their NaN slope
            has_slope &= (finding != Finding.SLOPE) | ~point.nearby.gradient.isnan().any(-1)
    return finding.where(has_slope, Finding.NO_SLOPE).masked_fill(rounding, Finding.ROUNDING)


@np.errstate(all="ignore")
def _is_plainly_whole(point: Evaluation, source: int) -> bool:
    """Whether a map's change nearby is what its Jacobian says, which spares a closer look."""
    (image, jacobian), nearby = point.linearized[source], point.nearby
    change, step = nearby.linearized[source][0] - image, nearby.x - point.x
    arrays = arrays_for(step, max(jacobian.shape))
    slope, change, step = map(arrays.of, (jacobian.adjoint(change), change, step))
    share = arrays.dot(slope, step) / arrays.dot(change, change)
    return arrays.every((abs(share - 1) < 0.01) & (step != 0).all(-1))


def newton_gain(point: Evaluation, model: Model) -> tuple[Tensor, Tensor]:
    """The predicted decrease of an undamped step, and the step. It is infinite if it is unknown."""
    model.metric = usable_metric(model.own_curvatures(point).nan_to_num(0.0, 0.0), point)
    free, downhill = free_and_downhill(model, point)
    if isinstance(model, Iterative):
        model.rtol, model.max_steps = 1e-4, 1000
    step = model.solve(point, free, None)
    whole = step if free is None else step.where(free, point.x - point.at(point.x - downhill).x)
    gain = dot(point.gradient, whole) / 2
    if not isinstance(model, Spectral):
        # A slope that the solve has left over may hide any gain, unless it is mere rounding.
        scale = model.metric.rsqrt() * (1 if free is None else free)
        slope, left = (
            norm(scale * v) for v in (point.gradient, point.gradient - model.times(step))
        )
        pairs = zip(point.problem.terms, point.residuals, point.magnitudes, strict=True)
        squares = total([term.weight * norm(y * (r != 0)) ** 2 for term, r, y in pairs])
        rounding = (
            100 * torch.finfo(step.dtype).eps * (step.shape[-1] * point.proximity + squares).sqrt()
        )
        gain = gain.where(left <= 0.01 * slope + rounding, torch.inf)
    return gain, whole


def _stays_level(point: Evaluation, share: float) -> Tensor:
    """A row or a bound may hold the model back although it would let go, which a step shows."""
    level = torch.ones_like(point.proximity, dtype=torch.bool)
    for _ in range(3):
        gain, step = newton_gain(point, binding_model(point))
        level &= gain <= share * point.proximity
        before, point = point, point.at(point.x - step.nan_to_num(0.0, 0.0, 0.0))
        pairs = zip(before.residuals, point.residuals, strict=True)
        if not level.any() or all(torch.equal(a.sign(), b.sign()) for a, b in pairs):
            break
    return level


def _nonlinear_finding(point: Evaluation, start: Evaluation, share: float) -> Tensor:
    """Where a Jacobian is singular its model shows no minimum, and the true Hessian decides."""
    model, most = binding_model(point), share * point.proximity
    level = newton_gain(point, model)[0] <= most
    finding = torch.where(level, Finding.COMPROMISE, Finding.SLOPE)
    doubtful = ~level | (model.curvatures == 0).any(-1) if isinstance(model, Spectral) else ~level
    if not doubtful.any():
        return finding
    full = binding_model(point, point.second_order)
    second = torch.where(newton_gain(point, full)[0] <= most, Finding.COMPROMISE, finding)
    if isinstance(full, Spectral):
        eps = torch.finfo(point.x.dtype).eps
        before, now = (Spectral(p).own_curvatures(p) for p in (start, point))
        faded = (now < eps * before) & (full.own_curvatures(point) < eps**0.5 * before)
        second = second.masked_fill(faded.any(-1), Finding.PLATEAU)
        second = second.masked_fill(full.curvatures.amin(-1) < -(share**0.5), Finding.SADDLE)
    return second.where(doubtful, finding)


def _gradient_vanishes(point: Evaluation, start: Evaluation, tolerance: float) -> Tensor:
    """In a domain that is not a box, which itself ties the unknowns' units together.

    The projected gradient is set against the gradient that forces of the same size but scrambled
    would give. Where the Jacobian itself vanishes, the start supplies the scale.
    """
    x, slope = point.x, norm(point.gradient)
    # Short enough to see only the domain's local shape, long enough to outlast rounding.
    reach = torch.finfo(x.dtype).eps ** 0.5 * norm(x)
    step = torch.maximum(ratio(reach, slope), 1e-6 * ratio(point.proximity, slope**2))
    moved = point.problem.into_domain(add_scaled(x, -step, point.gradient))
    scrambled = [force * probe(force, salt) for salt, force in enumerate(point.forces)]
    at_start = ratio(norm(start.gradient), start.proximity.sqrt()) * point.proximity.sqrt()
    scale = torch.maximum(norm(point.adjoint(scrambled)), at_start.nan_to_num(0.0, 0.0))
    return ratio(norm(x - moved), step) <= tolerance * scale


def is_rounding(point: Evaluation) -> Tensor:
    """Whether the residuals are too small to show that the constraints conflict."""
    eps = torch.finfo(point.x.dtype).eps
    pairs = zip(point.residuals, point.magnitudes, strict=True)
    return total([(norm(r) > 10 * eps * norm(y * (r != 0))).long() for r, y in pairs]) == 0
