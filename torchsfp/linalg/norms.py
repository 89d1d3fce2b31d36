"""The largest eigenvalue of a positive semidefinite operator, and from it a matrix's norm."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsfp.basics.deadline import check_deadline
from torchsfp.linalg.matrix import Matrix
from torchsfp.linalg.vectors import add_scaled, dot, norm, probe

_LANCZOS_STEPS = 24


def largest_eigenvalue(product: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """A Lanczos estimate for each item of `like`, from below.

    From a start in general position, the chance that it is below half the true value is under
    `1.7 √n exp(-33)` whatever the spectrum (Kuczyński and Woźniakowski, 1992). So a step of
    one over the estimate stays below the limit of two over the true value.
    """
    start = probe(like)
    start = start / norm(start)
    vector = start.expand_as(like)
    previous, coupling = torch.zeros_like(vector), vector.new_zeros(vector.shape[:-1])
    diagonal, beside = [], []
    for step in range(1, min(_LANCZOS_STEPS, 2 * like.shape[-1]) + 1):
        check_deadline()
        image = product(vector)
        diagonal.append(dot(vector, image))
        rest = add_scaled(add_scaled(image, -diagonal[-1], vector), -coupling, previous)
        coupling = norm(rest)
        # What is left at the level of rounding is no new direction. The largest eigenvalue may
        # lie outside the space seen so far, so the search goes on from another start.
        is_new = coupling > 8 * torch.finfo(like.dtype).eps * norm(image)
        onward = torch.where(is_new.unsqueeze(-1), rest / coupling.unsqueeze(-1), start.roll(step))
        previous, vector, coupling = vector, onward, coupling * is_new
        beside.append(coupling)
    lower = torch.diag_embed(torch.stack(beside, -1)[..., :-1], offset=-1)
    tridiagonal = lower + torch.diag_embed(torch.stack(diagonal, -1))
    return torch.linalg.eigvalsh(tridiagonal.nan_to_num())[..., -1]


def squared_norm(matrix: Matrix) -> float:
    """An estimate of `‖A‖²`."""
    like = matrix.values.new_zeros(matrix.shape[1], dtype=torch.float64)
    return float(largest_eigenvalue(lambda x: matrix.adjoint(matrix.product(x)), like))
