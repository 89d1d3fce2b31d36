"""A symmetric positive semidefinite matrix that is usually diagonal."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsfp.linalg.solves import cholesky_solve, damped_cholesky, jitter
from torchsfp.linalg.vectors import ratio, times


@dataclass(frozen=True)
class Curvature:
    """`values` is the diagonal, which may be one number, unless the matrix is `full`."""

    values: Tensor
    full: bool = False

    def times(self, v: Tensor) -> Tensor:
        return times(self.values, v) if self.full else self.values * v

    def solve(self, v: Tensor) -> Tensor:
        return cholesky_solve(self._factor(), v) if self.full else v / self.values

    def root_times(self, matrix: Tensor) -> Tensor:
        """`R matrix`, where `Rᵀ R` is this matrix."""
        if self.full:
            return self._factor().mT @ matrix
        return self.values.sqrt().unsqueeze(-1) * matrix

    def root_solve(self, v: Tensor) -> Tensor:
        """`R⁻ᵀ v`."""
        if self.full:
            return torch.linalg.solve_triangular(self._factor(), v[..., None], upper=False)[..., 0]
        return ratio(v, self.values.sqrt())

    def scaled(self, factor: Tensor | float) -> "Curvature":
        return Curvature(self.values * factor, self.full)

    def __add__(self, other: "Curvature") -> "Curvature":
        if self.full == other.full:
            return Curvature(self.values + other.values, self.full)
        full, diagonal = (self.values, other.values) if self.full else (other.values, self.values)
        return Curvature(full + torch.diag_embed(diagonal * full.new_ones(full.shape[-1])), True)

    def _factor(self) -> Tensor:
        diagonal = self.values.diagonal(dim1=-2, dim2=-1)
        return damped_cholesky(self.values, jitter(diagonal.dtype) ** 1.3 * diagonal)
