"""How far a step takes a value that lies `e` outside a hyperslab of half-width `h`.

    projection   e                       on to the edge
    arm          e − e² / 2(e + h)       the automatic relaxation method: less, the farther out
    art3         e + min(e, h)           reflected in the edge, but never past the middle

The compiled sweeps have the same formulas, and know each by its position in `ROW_STEPS`.
"""

import torch
from torch import Tensor

from torchsfp.linalg.vectors import ratio

ROW_STEPS = ("projection", "arm", "art3")


def row_step(name: str, excess: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """What to take from values that exceed their projections on the bounds by `excess`."""
    if name == "projection":
        return excess
    outside, half_width = excess.abs(), (upper - lower) / 2
    if name == "arm":
        return excess * (1 - ratio(outside, outside + half_width) / 2)
    return excess + excess.sign() * torch.minimum(outside, half_width)


def row_scales(sizes: Tensor, relaxation: float, x: Tensor) -> Tensor:
    """`relaxation / sizes` in the dtype of `x`: zero for an empty row, finite for a faint one."""
    scales = ratio(torch.full_like(sizes, relaxation), sizes)
    return scales.to(x).clamp(max=torch.finfo(x.dtype).max)
