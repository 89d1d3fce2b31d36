"""Second derivatives of a function that autograd can differentiate only once."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsfp.linalg.vectors import add_scaled, norm, probe, ratio


class DifferencedHessian:
    """The Jacobian of `gradient` at `x`, by central differences. Gradients stay exact."""

    def __init__(self, gradient: Callable[[Tensor], Tensor], x: Tensor) -> None:
        self._gradient, self._x = gradient, x
        self.shape = (x.shape[-1], x.shape[-1])

    def product(self, x: Tensor, share: float = 1.0) -> Tensor:
        sizes = self._x.abs().where(self._x != 0, 1.0)
        longest = (x / sizes).abs().amax(-1)
        step = ratio(torch.full_like(longest, share * torch.finfo(x.dtype).eps ** (1 / 3)), longest)
        ahead, behind = (self._gradient(add_scaled(self._x, t, x)) for t in (step, -step))
        return ratio(ahead - behind, 2 * step.unsqueeze(-1)).nan_to_num(0.0, 0.0, 0.0)

    adjoint = product

    def contradicts(self, claimed: Callable[[Tensor], Tensor]) -> bool:
        """Autograd takes a missing second derivative for zero, without a word. This shows it,
        where the differences over two steps agree."""
        v = self._x.abs().where(self._x != 0, 1.0) * probe(self._x)
        product, coarse, fine = claimed(v), self.product(v), self.product(v, 1 / 3)
        doubt = 100 * norm(coarse - fine) + torch.finfo(v.dtype).eps ** 0.25 * norm(fine)
        return bool(((norm(product - fine) > doubt) & fine.any(-1)).any())

    def dense(self) -> Tensor:
        units = torch.eye(self.shape[0], dtype=self._x.dtype, device=self._x.device)
        rows = torch.stack([self.product(unit.expand_as(self._x)) for unit in units], -2)
        return (rows + rows.mT) / 2

    def squared_row_norms(self) -> Tensor:
        return self.dense().square().sum(-1)

    def host_rows(self) -> None:
        return None


@torch.enable_grad()
def lacks_second_derivatives(function: Callable[[Tensor], Tensor], x: Tensor) -> bool:
    """For a function with one value for each item. It looks beside `x`, which may be on a kink."""

    def gradient(leaf: Tensor, twice: bool = False) -> Tensor:
        value = (function(leaf) + 0 * (leaf * leaf).sum(-1)).sum()
        return torch.autograd.grad(value, leaf, create_graph=twice)[0]

    near = x.detach() + 1e-3 * x.detach().abs().where(x != 0, 1.0) * probe(x, 1).abs()
    hessian = DifferencedHessian(lambda v: gradient(v.requires_grad_()), near)
    leaf = near.clone().requires_grad_()
    try:
        return hessian.contradicts(lambda v: torch.autograd.grad(gradient(leaf, True), leaf, v)[0])
    except NotImplementedError:
        return True
    except torch.OutOfMemoryError:
        raise
    except (RuntimeError, ValueError):  # it may refuse points outside the problem's domain
        return False
