"""Second derivatives of a function that autograd can differentiate only once."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsfp.linalg.vectors import add_scaled, ratio


class DifferencedHessian:
    """The Jacobian of `gradient` at `x`, by central differences. Gradients stay exact."""

    def __init__(self, gradient: Callable[[Tensor], Tensor], x: Tensor) -> None:
        self._gradient, self._x = gradient, x
        self.shape = (x.shape[-1], x.shape[-1])

    def product(self, x: Tensor) -> Tensor:
        sizes = self._x.abs().where(self._x != 0, 1.0)
        longest = (x / sizes).abs().amax(-1)
        step = ratio(torch.full_like(longest, torch.finfo(x.dtype).eps ** (1 / 3)), longest)
        ahead, behind = (self._gradient(add_scaled(self._x, t, x)) for t in (step, -step))
        return ratio(ahead - behind, 2 * step.unsqueeze(-1)).nan_to_num(0.0, 0.0, 0.0)

    adjoint = product

    def dense(self) -> Tensor:
        units = torch.eye(self.shape[0], dtype=self._x.dtype, device=self._x.device)
        rows = torch.stack([self.product(unit.expand_as(self._x)) for unit in units], -2)
        return (rows + rows.mT) / 2

    def squared_row_norms(self) -> Tensor:
        return self.dense().square().sum(-1)

    def host_rows(self) -> None:
        return None
