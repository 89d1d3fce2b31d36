"""What the methods that descend on the proximity function share."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchsfp.derivatives.jacobians import RecordedJacobian
from torchsfp.linalg.arrays import Tensors, Values, arrays_for
from torchsfp.linalg.readback import read_back
from torchsfp.linalg.threads import on_host
from torchsfp.linalg.vectors import add_scaled, dot, norm, ratio
from torchsfp.problem.evaluation import Evaluation
from torchsfp.sets.boxes import Box

_SUFFICIENT_DECREASE = 1e-4
_MAX_TRIALS = 60


@np.errstate(all="ignore")
def backtrack(
    point: Evaluation,
    direction: Tensor,
    *,
    slack: Tensor | None = None,
    by_rows: bool = False,
    improve: Callable[[Evaluation], Evaluation] | None = None,
) -> tuple[Evaluation, Tensor]:
    """Armijo's search along the projected path, from a step of 1. Returns the point and step.

    A trial that leaves a map's or a divergence's domain, or has no finite derivative, is too long
    like any other. An item that finds no decrease stays where it is, with a step of 0. `slack` is
    a rise that passes as rounding. `by_rows` takes the gradient from dense Jacobians, for a caller
    that will need those anyway. `improve` may move the first trial before it is judged.
    """
    x, arrays = point.x, arrays_for(point.x, point.x.shape[-1])
    of, choose = arrays.of, arrays.choose
    start, gradient = of(point.proximity), of(point.gradient)
    ceiling = start if slack is None else start + of(slack)
    # A user's map is never called on NaN, whatever the direction.
    direction = direction.nan_to_num(0.0, 0.0, 0.0)
    step = torch.ones_like(point.proximity)
    trial = point.at(x + direction)
    trial = trial if improve is None else improve(trial)
    for trials in range(_MAX_TRIALS + 1):
        slope = arrays.dot(gradient, of(trial.x - x))
        slope = choose(slope > 0, 0.0, slope)
        rise = of(trial.proximity) - ceiling
        accepted = is_low = rise <= _SUFFICIENT_DECREASE * slope
        if point.problem.is_curved and (accepted.ndim or not on_host(x) or accepted):
            accepted = is_low & _has_slope(trial, by_rows, arrays)
        if not on_host(x):  # if this trial passes, the iteration need not wait again
            read_back([accepted, step, *trial.distances, *trial.bregman_shares.values()])
        if arrays.every(accepted):
            return trial, step
        lacks_slope = is_low is not accepted and arrays.some(is_low & ~accepted)
        if lacks_slope and trial.problem.mend(trial.x):
            trial = Evaluation(trial.problem, trial.x)
            if arrays.every(accepted := is_low & _has_slope(trial, by_rows, arrays)):
                return trial, step
        predicted_decrease = -of(step) * arrays.dot(gradient, of(direction))
        going = ~accepted & (predicted_decrease > torch.finfo(x.dtype).eps * abs(start))
        if trials == _MAX_TRIALS or not arrays.some(going):
            break
        # The least point of the parabola through what is known, within safe limits.
        shrink = slope / (2 * (slope - rise))
        shrink = choose((rise > slope) & (shrink < 0.5), choose(shrink > 0.1, shrink, 0.1), 0.5)
        step = step * choose(going, shrink, 1.0)
        shorter = add_scaled(x, step, direction)
        trial = point.at(shorter if x.ndim == 1 else shorter.where(going.unsqueeze(-1), trial.x))
    accepted = arrays.tensor(accepted)
    return trial.where(accepted, point), step * accepted


def _has_slope(point: Evaluation, by_rows: bool, arrays: Tensors) -> Values:
    """Whether the gradient is finite, or is not needed since the point is a solution."""
    for _, jacobian in point.linearized if by_rows else ():
        if isinstance(jacobian, RecordedJacobian):
            jacobian.dense()
    finite = abs(arrays.of(point.gradient).sum(-1)) < math.inf
    if point.problem.objective or (on_host(point.x) and arrays.every(finite)):
        return finite
    return finite | (arrays.of(point.proximity) == 0)


def first_step(point: Evaluation, slope: Tensor | None = None) -> Tensor:
    """`2 f / ‖∇f‖²`: the gradient step that would end a lone half-space's violation.

    An objective's value tells nothing, so then the step is half the length of `x`. `slope` is
    what the step follows, if that is not the gradient itself.
    """
    slope = point.gradient if slope is None else slope
    if point.problem.objective is None:
        return ratio(2 * point.proximity, dot(point.gradient, slope))
    length = norm(point.x)
    return ratio(length.where(length > 0, 1.0) / 2, norm(slope))


def free_entries(
    point: Evaluation, step: Tensor | float, slope: Tensor | None = None
) -> Tensor | None:
    """Which entries a gradient step would leave inside the domain's bounds; None for no box.

    The others follow the gradient on to their bound. Newton-like directions would jam against it.
    """
    domain = point.problem.domain
    if not isinstance(domain, Box):
        return None
    x, gradient = point.x, point.gradient if slope is None else slope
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
