"""Solving symmetric positive semidefinite systems, one for each item of a batch."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsfp.basics.deadline import check_deadline
from torchsfp.linalg.threads import on_host
from torchsfp.linalg.vectors import add_scaled, dot, ratio

_STEPS_BETWEEN_READBACKS = 25


def jitter(dtype: torch.dtype) -> float:
    """The relative damping that rounding errors cannot outweigh."""
    return torch.finfo(dtype).eps ** 0.75


def damped_cholesky(matrix: Tensor, damping: Tensor) -> Tensor:
    """The factor of `matrix + diag(damping)`, with more damping where that is not definite."""
    for _ in range(8):
        check_deadline()
        factor, failed = torch.linalg.cholesky_ex(matrix + torch.diag_embed(damping))
        if not failed.any():
            break
        damping = torch.where(failed.unsqueeze(-1) > 0, 100 * damping, damping)
    return factor


def cholesky_solve(factor: Tensor, b: Tensor) -> Tensor:
    # Two triangular solves: torch.cholesky_solve copies the factor in each call.
    shared = factor.ndim == 2 and b.ndim == 2
    columns = (b.T if shared else b.unsqueeze(-1)).to(factor.dtype)
    half = torch.linalg.solve_triangular(factor, columns, upper=False)
    full = torch.linalg.solve_triangular(factor.mT, half, upper=True)
    return (full.T if shared else full.squeeze(-1)).to(b.dtype)


def conjugate_gradients(
    product: Callable[[Tensor], Tensor], b: Tensor, *, rtol: float, max_steps: int
) -> Tensor:
    """Solve `product(x) = b` from zero. An item stops at `rtol`, or where curvature vanishes."""
    x, residual, direction = torch.zeros_like(b), b, b
    size = dot(b, b)
    goal = rtol**2 * size
    going = size > 0
    steepest = torch.zeros_like(size)
    for step in range(max_steps):
        if (on_host(b) or step % _STEPS_BETWEEN_READBACKS == 0) and not going.any():
            break
        check_deadline()
        image = product(direction)
        curvature, length = dot(direction, image), dot(direction, direction)
        steepest = torch.maximum(steepest, ratio(curvature, length))
        # Along a null direction of a singular system the step would be rounding error over zero.
        going = going & (curvature > 10 * torch.finfo(b.dtype).eps * steepest * length)
        scale = torch.where(going, size / curvature, 0.0)
        x = add_scaled(x, scale, direction)
        residual = add_scaled(residual, -scale, image)
        previous, size = size, dot(residual, residual)
        going = going & (size > goal)
        direction = add_scaled(residual, torch.where(going, size / previous, 0.0), direction)
    return x
