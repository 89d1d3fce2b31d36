"""Functions of a matrix that change its eigenvalues or singular values, and keep its vectors.

Autograd's own derivative goes through those vectors, which have none where values repeat. The
function's does exist there, and is made of divided differences (Daleckii and Krein). It enters the
graph as a term that is linear in `y − y.detach()`, so it serves every mode of autograd. Only first
derivatives are right.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Spectrum(NamedTuple):
    """The new values, and the slope of each in its old one."""

    values: Tensor
    slopes: Tensor
    keeps_sum: Tensor | bool = False
    """Whether the values with a slope all move back by the mean of their changes."""


def with_eigenvalues(y: Tensor, change: Callable[[Tensor], Spectrum]) -> Tensor:
    """Of the Hermitian part of each matrix. `change` gets its eigenvalues in rising order."""
    y = _hermitian(y)
    fixed, fault = _finite(y)
    old, vectors = torch.linalg.eigh(fixed)
    new = change(old)
    result = (vectors * (new.values + fault).unsqueeze(-2)) @ vectors.mH
    if torch.is_grad_enabled():
        step = vectors.mH @ (y - y.detach()) @ vectors
        result = result + vectors @ _stretched(step, old, new) @ vectors.mH
    return _hermitian(result)


def with_singular_values(y: Tensor, change: Callable[[Tensor], Spectrum]) -> Tensor:
    """`change` gets each matrix's singular values in falling order."""
    if y.shape[-2] < y.shape[-1]:
        return with_singular_values(y.mH, change).mH.resolve_conj()
    fixed, fault = _finite(y)
    left, old, right = torch.linalg.svd(fixed, full_matrices=False)
    new = change(old)
    result = left * (new.values + fault).unsqueeze(-2)
    if torch.is_grad_enabled():
        moved = (y - y.detach()) @ right.mH
        step, turns = left.mH @ moved, _divided(old, new, 1.0)
        gains = turns.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)
        within = _stretched(_hermitian(step), old, new) + turns * (step - step.mH) / 2
        result = result + left @ (within - step * gains) + moved * gains
    return result @ right


def _hermitian(y: Tensor) -> Tensor:
    return (y + y.mH).mul_(0.5)


def _finite(y: Tensor) -> tuple[Tensor, Tensor]:
    """LAPACK raises at a NaN, where a line search expects one back. The second is NaN or zero."""
    y = y.detach()
    return y.nan_to_num(0.0, 0.0, 0.0), 0 * y.sum((-2, -1)).abs().unsqueeze(-1)


def _divided(old: Tensor, new: Spectrum, sign: float) -> Tensor:
    """`(fᵢ ± fⱼ) / (sᵢ ± sⱼ)`, and the mean slope where rounding would swamp that."""

    def pairs(v: Tensor, sign: float) -> Tensor:
        return torch.add(v.unsqueeze(-1), v.unsqueeze(-2), alpha=sign)

    gaps = pairs(old, sign)
    is_tie = gaps.abs() <= torch.finfo(old.dtype).eps ** 0.75 * old.abs().amax(-1)[..., None, None]
    quotients = pairs(new.values.detach(), sign) / gaps
    return torch.where(is_tie, pairs(new.slopes, 1.0) / 2, quotients)


def _stretched(step: Tensor, old: Tensor, new: Spectrum) -> Tensor:
    """The derivative along a Hermitian `step`, both in the basis of the vectors."""
    stretched = _divided(old, new, -1.0) * step
    if new.keeps_sum is False:
        return stretched
    moves = new.slopes * step.diagonal(dim1=-2, dim2=-1)
    mean = moves.sum(-1, keepdim=True) / new.slopes.sum(-1, keepdim=True).clamp(min=1)
    return stretched - torch.diag_embed(new.slopes * mean * new.keeps_sum)
