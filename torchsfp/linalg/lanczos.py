"""A rough, quick look at the ends of a symmetric operator's spectrum."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsfp.linalg.vectors import add_scaled, dot, norm, probe, ratio

_MOST_STEPS = 12


def extreme_eigenvalues(product: Callable[[Tensor], Tensor], like: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the largest for each item, from within. An operator with few distinct
    eigenvalues takes as few products, which may be differences of a gradient."""
    vector = (probe(like) / norm(probe(like))).expand_as(like)
    previous, coupling = vector, vector.new_zeros(vector.shape[:-1])
    diagonal, beside = [], []
    for _ in range(min(_MOST_STEPS, like.shape[-1])):
        image = product(vector)
        diagonal.append(dot(vector, image))
        rest = add_scaled(add_scaled(image, -diagonal[-1], vector), -coupling, previous)
        scale = norm(image).maximum(diagonal[0].abs())
        coupling = norm(rest) * (norm(rest) > torch.finfo(like.dtype).eps ** 0.3 * scale)
        beside.append(coupling)
        if not (coupling > 0).any():
            break
        previous, vector = vector, ratio(rest, coupling.unsqueeze(-1))
    lower = torch.diag_embed(torch.stack(beside, -1)[..., :-1], offset=-1)
    tridiagonal = lower + torch.diag_embed(torch.stack(diagonal, -1))
    values = torch.linalg.eigvalsh(tridiagonal.nan_to_num(0.0, 0.0, 0.0))
    values = values + 0 * tridiagonal.sum((-2, -1)).unsqueeze(-1)
    return values[..., 0], values[..., -1]
