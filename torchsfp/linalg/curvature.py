"""A symmetric positive semidefinite matrix that is usually diagonal."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsfp.linalg.solves import cholesky_solve, damped_cholesky, jitter
from torchsfp.linalg.vectors import add_scaled, dot, norm, ratio, times


@dataclass(frozen=True)
class Curvature:
    """`values` is the diagonal, which may be one number, unless the matrix is `full`.

    A diagonal may have `spike spikeᵀ` added, if it is the same wherever the spike is not zero.
    """

    values: Tensor
    full: bool = False
    spike: Tensor | None = None

    @property
    def is_diagonal(self) -> bool:
        return not self.full and self.spike is None

    def times(self, v: Tensor) -> Tensor:
        product = times(self.values, v) if self.full else self.values * v
        return (
            product if self.spike is None else add_scaled(product, dot(self.spike, v), self.spike)
        )

    def solve(self, v: Tensor) -> Tensor:
        assert self.spike is None
        return cholesky_solve(self._factor(), v) if self.full else v / self.values

    def root_times(self, matrix: Tensor) -> Tensor:
        """`R matrix`, where `Rᵀ R` is this matrix."""
        if self.full:
            return self._factor().mT @ matrix
        root = self.values.sqrt().unsqueeze(-1) * matrix
        if self.spike is None:
            return root
        unit, plain, spiked = self._along_spike()
        return root + ((spiked - plain) * unit).unsqueeze(-1) * (unit.unsqueeze(-2) @ matrix)

    def root_solve(self, v: Tensor) -> Tensor:
        """`R⁻ᵀ v`."""
        if self.full:
            return torch.linalg.solve_triangular(self._factor(), v[..., None], upper=False)[..., 0]
        if self.spike is None:
            return ratio(v, self.values.sqrt())
        unit, _, spiked = self._along_spike()
        along = unit * dot(unit, v).unsqueeze(-1)
        return ratio(v - along, self.values.sqrt()) + ratio(along, spiked)

    def roughly(self) -> "Curvature":
        """Itself, or a matrix of about its size whose root is cheap."""
        return self

    def _along_spike(self) -> tuple[Tensor, Tensor, Tensor]:
        """Its direction, and the root of the curvature there without it and with it."""
        assert self.spike is not None
        length = norm(self.spike).unsqueeze(-1)
        unit = ratio(self.spike, length)
        plain = dot(unit, self.values * unit).unsqueeze(-1)
        return unit, plain.sqrt(), (plain + length**2).sqrt()

    def scaled(self, factor: Tensor | float) -> "Curvature":
        """`factor` broadcasts against a vector. Only for a diagonal may its entries differ."""
        if self.full and isinstance(factor, Tensor):
            factor = factor.unsqueeze(-1)
        spike = None if self.spike is None else self.spike * factor**0.5
        return Curvature(self.values * factor, self.full, spike)

    def __add__(self, other: "Curvature") -> "Curvature":
        if self.full == other.full:
            return Curvature(self.values + other.values, self.full)
        full, diagonal = (self.values, other.values) if self.full else (other.values, self.values)
        return Curvature(full + torch.diag_embed(diagonal * full.new_ones(full.shape[-1])), True)

    def _factor(self) -> Tensor:
        diagonal = self.values.diagonal(dim1=-2, dim2=-1)
        damping = jitter(diagonal.dtype) ** 1.3 * diagonal
        return damped_cholesky(self.values, damping.clamp(min=torch.finfo(diagonal.dtype).tiny))


@dataclass(frozen=True)
class Blockwise(Curvature):
    """Blocks of one width along the diagonal. Each is `values` times the identity, but for its
    `axes`: orthogonal unit vectors, or zeros, each with an eigenvalue of its own."""

    full: bool = True
    axes: tuple[tuple[Tensor, Tensor], ...] = ()

    def times(self, v: Tensor) -> Tensor:
        return self._applied(lambda values: values, v.unsqueeze(-1)).squeeze(-1)

    def root_times(self, matrix: Tensor) -> Tensor:
        return self._applied(torch.sqrt, matrix)

    def root_solve(self, v: Tensor) -> Tensor:
        def inverse_root(values: Tensor) -> Tensor:
            return ratio(torch.ones_like(values), values.sqrt())

        return self._applied(inverse_root, v.unsqueeze(-1)).squeeze(-1)

    def scaled(self, factor: Tensor | float) -> "Blockwise":
        factor = factor.unsqueeze(-1) if isinstance(factor, Tensor) else factor
        axes = tuple((unit, value * factor) for unit, value in self.axes)
        return Blockwise(self.values * factor, axes=axes)

    def _applied(self, function: Callable[[Tensor], Tensor], matrix: Tensor) -> Tensor:
        """That function of this matrix, times `matrix`."""
        blocks, plain = matrix.unflatten(-2, (self.values.shape[-2], -1)), function(self.values)
        result = plain.unsqueeze(-1) * blocks
        for unit, value in self.axes:
            along = unit.unsqueeze(-2) @ blocks
            result = result + ((function(value) - plain) * unit).unsqueeze(-1) * along
        return result.flatten(-3, -2)


@dataclass(frozen=True, kw_only=True)
class Implicit(Curvature):
    """`values` times an operator whose eigenvalues are at most 1, and about `mean` on average.

    `products` takes several vectors along a new first axis. Only a root forms the matrix, and drops
    any negative eigenvalues.
    """

    full: bool = True
    product: Callable[[Tensor], Tensor]
    products: Callable[[Tensor], Tensor]
    mean: Tensor

    def times(self, v: Tensor) -> Tensor:
        return self.values * self.product(v.expand_as(self.mean))

    def on_columns(self, matrix: Tensor) -> Tensor:
        """This matrix times `matrix`."""
        columns = matrix.expand(*self.mean.shape, -1).movedim(-1, 0)
        return (self.values * self.products(columns)).movedim(0, -1)

    def root_times(self, matrix: Tensor) -> Tensor:
        roots, vectors = self._roots
        return roots.unsqueeze(-1) * (vectors.mT @ matrix)

    def root_solve(self, v: Tensor) -> Tensor:
        roots, vectors = self._roots
        return ratio(times(vectors.mT, v), roots)

    def roughly(self) -> Curvature:
        return Curvature(self.values * self.mean)

    def scaled(self, factor: Tensor | float) -> "Implicit":
        return replace(self, values=self.values * factor)

    @functools.cached_property
    def _roots(self) -> tuple[Tensor, Tensor]:
        matrix = self.on_columns(torch.diag(self.mean.new_ones(self.mean.shape[-1])))
        values, vectors = torch.linalg.eigh((matrix + matrix.mT).nan_to_num(0.0, 0.0, 0.0) / 2)
        return values.relu().minimum(self.values).sqrt(), vectors
