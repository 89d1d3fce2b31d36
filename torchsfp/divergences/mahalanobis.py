"""The divergence of a quadratic form."""

from typing import Any

import torch
from torch import Tensor

from torchsfp.divergences.base import Divergence
from torchsfp.linalg.curvature import Curvature
from torchsfp.linalg.vectors import dot
from torchsfp.sets.base import Set
from torchsfp.sets.boxes import Box


class Mahalanobis(Divergence):
    """A weighted squared distance.

    `½ (v − u)ᵀ M (v − u)` for a symmetric positive definite `M`, or just its diagonal.

    Args:
        matrix: `M`, of shape (m, m), or its diagonal, of shape (m,).

    Examples:
        >>> import torch, torchsfp as sfp
        >>> sfp.Mahalanobis([2.0, 4.0])(torch.ones(2), torch.zeros(2))
        tensor(3.)
    """

    is_quadratic = True
    matrix: Tensor

    def __init__(self, matrix: Any) -> None:
        super().__init__()
        self.hold_tensor("matrix", matrix, 2)
        values = self.matrix.detach()
        if values.ndim == 1:
            definite = bool((values > 0).all())
        elif values.ndim == 2 and values.shape[0] == values.shape[1]:
            slack = torch.finfo(values.dtype).eps ** 0.5 * float(values.abs().max())
            if (values - values.T).abs().max() > slack:
                raise ValueError("Mahalanobis: the matrix is not symmetric")
            definite = not torch.linalg.cholesky_ex(values).info
        else:
            raise ValueError(f"Mahalanobis needs a square matrix, not shape {tuple(values.shape)}")
        if not definite:
            raise ValueError("Mahalanobis: the matrix is not positive definite")

    @property
    def _separable(self) -> bool:
        """Not fixed at construction: training or `load_state_dict` may change the matrix."""
        return self.matrix.ndim == 1 or torch.equal(self.matrix, self.matrix.diagonal().diag())

    def cast_like(self, x: Tensor) -> "Mahalanobis":
        other = super().cast_like(x)
        if other.matrix.ndim == 2 and other._separable:
            vars(other)["matrix"] = other.matrix.diagonal()
        return other

    def check_pairing(self, set: Set) -> None:
        super().check_pairing(set)
        if isinstance(set, Box) and not self._separable:
            raise self.refusal(set, " unless its matrix is diagonal")

    def check_fits(self, y: Tensor) -> None:
        if len(self.matrix) != y.shape[-1]:
            sizes = f"{len(self.matrix)} entries, but the vector has {y.shape[-1]}"
            raise ValueError(f"Mahalanobis: the matrix is for {sizes}")

    def unchecked_value(self, v: Tensor, u: Tensor) -> Tensor:
        return dot(v - u, self.mirror_map(v - u)) / 2

    def mirror_map(self, u: Tensor) -> Tensor:
        return self.curvature_at(u).times(u)

    def inverse_mirror_map(self, slope: Tensor, start: Tensor) -> Tensor:
        return self.curvature_at(start).solve(slope)

    def curvature_at(self, u: Tensor) -> Curvature:
        return Curvature(self.matrix.to(u), full=self.matrix.ndim == 2)
