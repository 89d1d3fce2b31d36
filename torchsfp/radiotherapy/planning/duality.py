"""How low an objective could go, by weak duality with the multipliers of a rough solve."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchsfp.maps.linear import Linear
from torchsfp.radiotherapy.planning.stacking import Stack
from torchsfp.sets.boxes import Box

_MOST_ROWS = 200


def dual_estimate(
    doses: nn.Module, sign: int, stack: Stack, multipliers: Sequence[Tensor], x: Tensor, domain: Box
) -> float | None:
    """The least of the Lagrangian's tangent at `x`, for the largest of `sign * doses`.

    Rough multipliers leave it a slope, so weights are taken to double at most, or to rise by
    their mean. For a convex problem, it is a true bound if an optimum lies within that reach.
    """
    x = x.detach().requires_grad_()
    with torch.enable_grad():
        images = [constraint.map(x) for constraint in stack.constraints]
        pairs = zip(stack.rows(multipliers), stack.rows(images), strict=True)
        excess = 0 * x.sum()
        for (bound, y), (_, image) in pairs:
            excess = excess + (bound.sign * y).relu().to(x) @ (bound.sign * (image - bound.limit))
        (slope,) = torch.autograd.grad(excess, x)
        values = sign * doses(x).reshape(-1)
        if len(values) == 1:
            rows = torch.autograd.grad(values.sum(), x)[0][None]
        elif isinstance(doses, Linear):
            values, index = values.topk(min(_MOST_ROWS, len(values)))
            rows = sign * doses.matrix.rows(index).dense().to(x)
        else:
            return None
    x, values = x.detach(), values.detach()
    shares = _shares(rows, slope, x)
    slope, (lower, upper) = slope + shares @ rows, domain.bounds_like(x)
    steps = torch.where(slope > 0, lower - x, (upper - x).minimum(x.clamp(min=x.mean())))
    return float(shares @ values + excess.detach() + slope @ steps)


def _shares(rows: Tensor, slope: Tensor, x: Tensor) -> Tensor:
    """The objective's own multipliers: the mean of `rows` that best cancels `slope`."""
    import scipy.optimize

    matrix, wanted = (rows * x).numpy(force=True).T, -(slope * x).numpy(force=True)
    if len(rows) == 1 or not np.isfinite(matrix.sum() + wanted.sum()) or not matrix.any():
        return x.new_ones(len(rows)) / len(rows)
    heavy = np.full((1, len(rows)), 10 * np.linalg.norm(matrix, axis=0).max())
    shares = scipy.optimize.nnls(np.r_[matrix, heavy], np.r_[wanted, heavy[0, 0]], maxiter=10**5)[0]
    return torch.from_numpy(shares / (shares.sum() or 1)).to(x)
