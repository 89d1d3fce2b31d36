"""Telling a best compromise from a solver that merely stopped moving."""

import torch
from torch import Tensor

from torchsfp.linalg.vectors import add_scaled, dot, norm, probe, ratio
from torchsfp.maps.jacobians import FunctionMap
from torchsfp.problem.evaluation import Evaluation, total


def is_stationary(point: Evaluation, start: Evaluation, tolerance: float) -> Tensor:
    """Whether the constraints' pulls on `x` cancel, to within the relative `tolerance`.

    The measure has no units: the projected gradient is set against the gradient that forces of
    the same size but scrambled would give. Residuals that are mere rounding error do not cancel.
    Where the Jacobian itself vanishes, the start supplies the scale.
    """
    for source in point.problem.maps:
        if isinstance(source, FunctionMap):
            source.check_derivative(point.x)
    x, slope = point.x, norm(point.gradient)
    if point.problem.domain is not None:
        # Short enough to see only the domain's local shape, long enough to outlast rounding.
        reach = torch.finfo(x.dtype).eps ** 0.5 * norm(x)
        step = torch.maximum(ratio(reach, slope), 1e-6 * ratio(point.proximity, slope**2))
        moved = point.problem.into_domain(add_scaled(x, -step, point.gradient))
        slope = ratio(norm(x - moved), step)
    scrambled = [force * probe(force, salt) for salt, force in enumerate(point.forces)]
    at_start = ratio(norm(start.gradient), start.proximity.sqrt()) * point.proximity.sqrt()
    scale = torch.maximum(norm(point.pull_back(scrambled)), at_start.nan_to_num(0.0, 0.0))
    return (slope <= tolerance * scale) & point.gradient.isfinite().all(-1) & ~_is_rounding(point)


def _is_rounding(point: Evaluation) -> Tensor:
    """Whether the residuals are too small to show that the constraints conflict."""
    eps = torch.finfo(point.x.dtype).eps
    pairs = zip(point.residuals, point.images, strict=True)
    above = [dot(r, r) > (20 * eps) ** 2 * dot(y * (r != 0), y) for r, y in pairs]
    return total([flag.long() for flag in above]) == 0
