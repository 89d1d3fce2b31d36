"""Steps towards many hyperslabs at once. With `r` the rows' excess over their bounds:

average        −Σ rᵢ aᵢ / ‖aᵢ‖², divided by the number of rows (Cimmino)
extrapolated   the same direction, as far as the plane that the violated rows together rule out
drop           the same sum, each entry divided by the number of rows that touch it
sart           −Σ rᵢ aᵢ / ‖aᵢ‖₁, each entry divided by its column's 1-norm
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg.matrix import Matrix
from torchsfp.linalg.row_steps import row_scales
from torchsfp.linalg.sparse import Sparse
from torchsfp.linalg.threads import on_host
from torchsfp.solvers.operators import subgradient_step

BlockStep = Callable[[Tensor], Tensor]  # from the rows' excess to the relaxed change of `x`


def average(block: Matrix, squared_norms: Tensor, relaxation: float, x: Tensor) -> BlockStep:
    scales = -row_scales(squared_norms, relaxation / block.shape[0], x)
    return lambda excess: block.adjoint(scales * excess)


def extrapolated(block: Matrix, squared_norms: Tensor, relaxation: float, x: Tensor) -> BlockStep:
    """A subgradient step on the distance to the bounds, with every row scaled to unit length."""
    scales = row_scales(squared_norms.sqrt(), 1.0, x)

    def step(excess: Tensor) -> Tensor:
        move, _ = subgradient_step(scales * excess, lambda y: block.adjoint(scales * y))
        return relaxation * move

    return step


def drop(block: Matrix, squared_norms: Tensor, relaxation: float, x: Tensor) -> BlockStep:
    scales = -row_scales(squared_norms, relaxation, x)
    margins = _margin_scales(block, x, counts=True)
    return lambda excess: margins()[1] * block.adjoint(scales * excess)


def sart(block: Matrix, squared_norms: Tensor, relaxation: float, x: Tensor) -> BlockStep:
    margins = _margin_scales(block, x, counts=False)

    def step(excess: Tensor) -> Tensor:
        by_row, by_column = margins()
        return -relaxation * by_column * block.adjoint(by_row * excess)

    return step


BLOCK_STEPS = {step.__name__: step for step in (average, extrapolated, drop, sart)}


def _margin_scales(block: Matrix, x: Tensor, *, counts: bool) -> Callable[[], list[Tensor]]:
    def scales() -> list[Tensor]:
        return [row_scales(sums, 1.0, x) for sums in _margins(block, x.device, counts=counts)]

    if block.entries < block.shape[1]:  # many small blocks would keep far more than the matrix
        return scales
    kept = scales()
    return lambda: kept


def _margins(block: Matrix, device: torch.device, *, counts: bool) -> tuple[Tensor, Tensor]:
    """For the rows and for the columns, the 1-norms or else the `counts` of non-zero entries."""
    by_row, by_column = (torch.zeros(n, dtype=torch.float64, device=device) for n in block.shape)
    if isinstance(block, Sparse) and on_host(by_row):
        scratch = np.zeros(block.shape[1])
        block.kernel("margins")(counts, scratch, by_row.numpy(), by_column.numpy())
        return by_row, by_column
    for index in block.row_blocks():
        values = block.rows(index).dense()
        sizes = (values != 0 if counts else values.abs()).to(by_row)
        by_row[index] = sizes.sum(1)
        by_column += sizes.sum(0)
    return by_row, by_column
