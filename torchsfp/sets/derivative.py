"""A projection's derivative as an operator: from autograd if that is right, or by differences."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsfp.basics.differences import note_differences
from torchsfp.derivatives.vectorized import Vectorized
from torchsfp.linalg.curvature import Curvature, Implicit
from torchsfp.linalg.vectors import add_scaled, every, norm, probe, ratio

Operator = Callable[[Tensor], Tensor]


def curvature_of(project: Operator, y: Tensor, residual: Tensor) -> Curvature:
    """`I − ∂P` at `y`, where `residual` is `y − P(y)`. Within the set nothing binds."""
    binds, eps = (norm(residual) > 0).unsqueeze(-1).to(y.dtype), torch.finfo(y.dtype).eps
    if not binds.any():
        return Curvature(binds)
    first, second = (probe(y, salt).sign().expand_as(y) for salt in (1, 2))

    def agree(claimed: Tensor, seen: Tensor) -> bool:
        return every(norm(binds * (claimed - seen)) <= 0.01 * norm(first))

    def is_right_nearby() -> bool:
        """So close to the set, a difference may have stepped over its edge."""
        near = add_scaled(y, 0.1 * norm(y) / norm(second), second)
        seen = _differenced(project, near, near - project(near))(first)
        return agree(_recorded(project, near)(first), seen)

    times = differenced = _differenced(project, y, residual)
    seen = differenced(first)
    try:
        recorded = _recorded(project, y)
        claimed = recorded(first)
        if agree(claimed, seen) or (every(norm(claimed) <= 2 * norm(first)) and is_right_nearby()):
            times, seen = recorded, claimed
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, TypeError, ValueError):  # a user's projection need not be differentiable
        pass
    if times is differenced:
        note_differences("the derivative of a projection")
    diagonal = seen * first
    if (binds * (times(second) * second - diagonal)).abs().max() <= eps**0.25:
        return Curvature(binds * diagonal.clamp(0, 1))
    vectorized = Vectorized()

    def of_each(vectors: Tensor) -> Tensor:
        if times is differenced:
            return torch.stack([times(v) for v in vectors])
        return vectorized(times, vectors)

    mean = diagonal.mean(-1, keepdim=True).clamp(0.01, 1)
    return Implicit(binds, product=times, products=of_each, mean=mean.expand_as(y))


def _differenced(project: Operator, y: Tensor, residual: Tensor) -> Operator:
    reach = torch.finfo(y.dtype).eps ** 0.5 * (norm(residual) + norm(y))

    def times(v: Tensor) -> Tensor:
        step = ratio(reach, norm(v))
        moved = add_scaled(y, step, v)
        return ((moved - project(moved) - residual) / step.unsqueeze(-1)).nan_to_num(0.0, 0.0, 0.0)

    return times


def _recorded(project: Operator, y: Tensor) -> Operator:
    """A projection's Jacobian is symmetric, so a backward pass gives its product."""
    leaf = y.detach().requires_grad_()
    with torch.enable_grad():
        residual = leaf - project(leaf)
    return lambda v: torch.autograd.grad(residual, leaf, v, retain_graph=True)[0]
