"""What the methods that descend on the proximity function share."""

import torch
from torch import Tensor

from torchsfp.linalg.vectors import add_scaled, dot, every, ratio
from torchsfp.problem.evaluation import Evaluation
from torchsfp.sets.boxes import Box

_SUFFICIENT_DECREASE = 1e-4
_MAX_TRIALS = 60


def backtrack(point: Evaluation, direction: Tensor) -> tuple[Evaluation, Tensor]:
    """Armijo's search along the projected path, from a step of 1. Returns the point and step.

    A trial that leaves a map's or a divergence's domain is too long like any other. An item
    that finds no decrease stays where it is, with a step of 0.
    """
    start, gradient, x = point.proximity, point.gradient, point.x
    # A user's map is never called on NaN, whatever the direction.
    direction = direction.nan_to_num(0.0, 0.0, 0.0)
    step = torch.ones_like(start)
    trial = point.at(x + direction)
    for _ in range(_MAX_TRIALS):
        slope = dot(gradient, trial.x - x).clamp(max=0)
        rise = trial.proximity - start
        accepted = rise <= _SUFFICIENT_DECREASE * slope
        if every(accepted):
            return trial, step
        promise = -step * dot(gradient, direction)
        going = ~accepted & (promise > torch.finfo(x.dtype).eps * start)
        if not going.any():
            break
        # The least point of the parabola through what is known, within safe limits.
        shrink = (slope / (2 * (slope - rise))).nan_to_num(0.5).clamp(0.1, 0.5)
        step = torch.where(going, step * shrink, step)
        trial = point.at(add_scaled(x, step, direction))
    slope = dot(gradient, trial.x - x).clamp(max=0)
    accepted = trial.proximity - start <= _SUFFICIENT_DECREASE * slope
    return trial.where(accepted, point), step * accepted


def polyak_step(point: Evaluation) -> Tensor:
    """`2 f / ‖∇f‖²`: the gradient step that would end a lone half-space's violation."""
    return ratio(2 * point.proximity, dot(point.gradient, point.gradient))


def free_entries(point: Evaluation, step: Tensor | float) -> Tensor | None:
    """Which entries a gradient step would leave inside the domain's bounds; None for no box.

    The others follow the gradient on to their bound. Newton-like directions would jam against it.
    """
    domain = point.problem.domain
    if not isinstance(domain, Box):
        return None
    x, gradient = point.x, point.gradient
    reached = add_scaled(x, -step, gradient)
    blocked = []
    if domain.lower is not None:
        blocked.append((reached <= domain.lower) & (gradient > 0))
    if domain.upper is not None:
        blocked.append((reached >= domain.upper) & (gradient < 0))
    return ~(blocked[0] if len(blocked) == 1 else blocked[0] | blocked[1])


def has_curved_domain(point: Evaluation) -> bool:
    """Whether the domain is something other than bounds on single entries."""
    return not isinstance(point.problem.domain, Box | None)
