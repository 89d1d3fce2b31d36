"""The sum of the `k` largest entries, eigenvalues or singular values, as a kink."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsfp.basics.layout import as_pairs, from_pairs
from torchsfp.linalg.spectra import Spectrum, with_eigenvalues, with_singular_values
from torchsfp.objectives.kink import Kink


def largest_entries(u: Tensor, k: int) -> Kink:
    """Along the last axis."""
    return Kink(u, lambda p: _on_capped_simplex(p, k), -1, is_compound=True)


def largest_eigenvalues(u: Tensor, k: int) -> Kink:
    def capped(values: Tensor) -> Spectrum:
        new = _on_capped_simplex(values, k)
        return Spectrum(new, ((new > 0) & (new < 1)).to(new.dtype), True)

    return _of_matrices(u, lambda p: with_eigenvalues(p, capped))


def largest_singular_values(u: Tensor, k: int) -> Kink:
    """With `k = 1` it is the spectral norm, and with all of them the nuclear norm."""

    def capped(values: Tensor) -> Spectrum:
        new = values.clamp(max=1)
        if k >= values.shape[-1]:
            return Spectrum(new, (new < 1).to(new.dtype))
        binds = new.sum(-1, keepdim=True) > k
        new = _on_capped_simplex(values, k).where(binds, new)
        return Spectrum(new, (((new > 0) | ~binds) & (new < 1)).to(new.dtype), binds)

    return _of_matrices(u, lambda p: with_singular_values(p, capped))


def _of_matrices(u: Tensor, project: Callable[[Tensor], Tensor]) -> Kink:
    def flat(matrices: Tensor) -> Tensor:
        return as_pairs(matrices.flatten(-2)) if u.is_complex() else matrices.flatten(-2)

    def of_flat(p: Tensor) -> Tensor:
        return flat(project((from_pairs(p) if u.is_complex() else p).unflatten(-1, u.shape[-2:])))

    return Kink(flat(u), of_flat, -1, is_compound=True)


def _on_capped_simplex(y: Tensor, k: int) -> Tensor:
    """The nearest vector with entries from 0 to 1 that add up to `k`: `y` less a level, clipped."""
    # The level is less than 1 below the k-th entry, so those further from that do not move it.
    z = (y - y.detach().topk(k).values[..., -1:]).clamp(-2, 2)
    corners, order = torch.cat([z, z - 1], -1).detach().sort(-1, descending=True)
    slopes = torch.where(order < y.shape[-1], 1, -1).cumsum(-1)[..., :-1]
    sums = (-corners.diff() * slopes).cumsum(-1)
    piece = (sums[..., :-1] < k).sum(-1, keepdim=True)
    excess = (sums.gather(-1, piece) - k) / slopes.gather(-1, piece).clamp(min=1)
    z = z - (corners.gather(-1, piece + 1) + excess)
    free = (z > 0) & (z < 1)
    drift = ((z - z.detach()) * free).sum(-1, keepdim=True) / free.sum(-1, True).clamp(min=1)
    return torch.where(free, z - drift, z.detach().clamp(0, 1))
