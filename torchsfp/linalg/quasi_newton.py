"""The inverse Hessian of limited-memory BFGS, as an operator."""

import numpy as np
import torch
from torch import Tensor


def inverse_hessian_times(
    v: Tensor, pairs: Tensor, diagonal: Tensor, free: Tensor | None, *, compiled: bool = False
) -> Tensor:
    """`pairs` are steps and changes of the gradient in turn, which update `diagonal`.

    They count only on the `free` entries, and only if they show positive curvature there.
    """
    if not pairs.shape[-2]:
        return v * diagonal
    if not compiled:
        pairs = pairs if free is None else pairs * free.to(pairs.dtype).unsqueeze(-2)
        return _by_triangular_solves(v, pairs, diagonal)
    from torchsfp.linalg.kernels import two_loops

    out = v.numpy().copy()
    shares = np.ones_like(out) if free is None else free.numpy().astype(out.dtype)
    two_loops(pairs.contiguous().numpy(), diagonal.numpy(), shares, out)
    return torch.from_numpy(out)


def _by_triangular_solves(v: Tensor, pairs: Tensor, diagonal: Tensor) -> Tensor:
    """The two-loop recursion in few operations (Byrd, Nocedal and Schnabel, 1994)."""
    steps, changes = pairs[..., 0::2, :], pairs[..., 1::2, :]
    products = steps @ changes.mT
    curvature = products.diagonal(dim1=-2, dim2=-1)
    # An infinite diagonal drops a pair that has no positive curvature on the free entries.
    kept = curvature.relu()
    curvature.masked_fill_(kept.logical_not(), torch.inf)
    row = v.unsqueeze(-2)
    first = torch.linalg.solve_triangular(products.mT, row @ steps.mT, upper=False, left=False)
    middle = (row - first @ changes).mul_(diagonal.unsqueeze(-2))
    right = first.mul_(kept.unsqueeze(-2)).sub_(middle @ changes.mT)
    second = torch.linalg.solve_triangular(products, right, upper=True, left=False)
    return middle.add_(second @ steps).squeeze(-2)
