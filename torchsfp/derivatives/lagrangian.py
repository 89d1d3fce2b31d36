"""The Jacobian and the Hessian of a nonlinear program, from one recorded gradient.

The gradient `∇f + Jᵀ y` of the Lagrangian has the derivative `[H, Jᵀ]` with respect to `(x, y)`. So
one backward pass through it gives a row of both, and one pattern and colouring serve for both.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.basics.deadline import check_deadline
from torchsfp.derivatives.sparsity import Array, Pattern, grouped
from torchsfp.derivatives.vectorized import Vectorized
from torchsfp.linalg.costs import MOST_DENSE_ENTRIES, TooDense

# Up to so many unknowns, a pass for each costs less than finding a pattern.
_FEW_UNKNOWNS = 64

Functions = Callable[[Tensor], tuple[Tensor, Tensor, dict[int, Tensor]]]


class Recorded:
    """The objective and the rows at one point, with their graph, and the `images` on the way."""

    def __init__(self, functions: Functions, x: Tensor) -> None:
        self.x = x.detach().requires_grad_()
        with torch.enable_grad():
            self.objective, self.rows, self.images = functions(self.x)

    @torch.enable_grad()
    def gradient(self, factor: float, y: Tensor | None = None, *, twice: bool = False) -> Tensor:
        """Of `factor · f + y · c`."""
        value = factor * self.objective if factor else self.objective.new_zeros(())
        value = value + torch.dot(y, self.rows) if y is not None and len(y) else value
        if not value.requires_grad:
            return torch.zeros_like(self.x)
        return torch.autograd.grad(
            value, self.x, retain_graph=True, create_graph=twice, materialize_grads=True
        )[0]


class Lagrangian:
    """`functions` gives `f(x)`, the vector `c(x)` and the maps' images, for one item."""

    def __init__(self, functions: Functions) -> None:
        self.functions = functions
        self.pattern, self.vectorized = Pattern("the Lagrangian", None), Vectorized()
        self.is_differenced = False
        """Whether second derivatives come from differences of the gradient."""

    def at(self, x: Tensor) -> Recorded:
        check_deadline()
        return Recorded(self.functions, x)


class SecondDerivatives:
    """`[H, Jᵀ]` at one point. `steps` are changes of the unknowns that suit a difference."""

    def __init__(
        self, lagrangian: Lagrangian, at: Recorded, factor: float, y: Tensor, steps: Tensor
    ) -> None:
        self._lagrangian, self._at, self._factor, self._steps = lagrangian, at, factor, steps
        self.shape = (len(at.x), len(at.x) + len(y))
        self._y = y.detach().requires_grad_(not lagrangian.is_differenced)
        self._gradient = at.gradient(factor, self._y, twice=not lagrangian.is_differenced)
        self.gradient = self._gradient.detach()
        self.precision = torch.finfo(y.dtype).eps ** (0.5 if lagrangian.is_differenced else 1)

    def times(self, v: Tensor) -> Tensor:
        """`(H v, J v)`, by autograd."""
        if not self._gradient.requires_grad:
            return v.new_zeros(self.shape[1])
        inputs = self._at.x, self._y
        parts = torch.autograd.grad(self._gradient, inputs, v, retain_graph=True, allow_unused=True)
        pairs = zip(parts, inputs, strict=True)
        return torch.cat([torch.zeros_like(like) if p is None else p for p, like in pairs])

    def difference(self, v: Tensor) -> Tensor:
        """About the same, for a small `v`, from first derivatives alone."""
        ends = [self._lagrangian.at(self._at.x + step) for step in (v, -v)]
        ahead, behind = (torch.cat([e.gradient(self._factor, self._y), e.rows]) for e in ends)
        return (ahead - behind).detach() / 2

    @functools.cached_property
    def sparse(self) -> Any:
        """As a SciPy matrix, or None if it has no pattern that pays."""
        if not (self._gradient.requires_grad or self._lagrangian.is_differenced):
            import scipy.sparse

            return scipy.sparse.csr_array(self.shape)
        found = None if self.shape[0] <= _FEW_UNKNOWNS else self._lagrangian.pattern.matrices(self)
        return None if found is None else self._in_own_units(found[0])

    def matrix(self) -> Any:
        """As a SciPy matrix. One that is not sparse stores every entry."""
        import scipy.sparse

        if (found := self.sparse) is not None:
            return found
        height, width = self.shape
        if height * width > MOST_DENSE_ENTRIES:
            raise TooDense
        rows = np.concatenate(list(self.sums_of_rows(grouped(np.arange(height), 1.0, width))), 1)
        places = np.tile(np.arange(width), height), width * np.arange(height + 1)
        whole = scipy.sparse.csr_array((rows.ravel().astype(np.float64), *places), self.shape)
        return self._in_own_units(whole)

    def _in_own_units(self, matrix: Any) -> Any:
        """A difference gives each row times its step."""
        if self._lagrangian.is_differenced:
            steps = np.repeat(self._steps.numpy(force=True), np.diff(matrix.indptr))
            matrix.data = np.divide(matrix.data, steps, out=0 * matrix.data, where=steps > 0)
        return matrix

    def sums_of_rows(self, weights: Iterator[Array]) -> Iterator[Array]:
        for block in weights:
            yield self._on_each(torch.from_numpy(block).to(self._steps)).numpy(force=True)[None]

    def column(self, j: int) -> Array:
        """One of `H` is also a row, and one of `Jᵀ` takes a plain backward pass."""
        height, unit = self.shape[0], self._steps.new_zeros(self.shape[1])
        unit[j] = 1
        if j >= height:
            column = self._at.gradient(0.0, unit[height:])
        elif self._lagrangian.is_differenced:
            column = self.difference(unit[:height] * self._steps)[:height] / (self._steps[j] or 1)
        else:
            column = self.times(unit[:height])[:height]
        column = column * self._steps if self._lagrangian.is_differenced else column
        return column.numpy(force=True)[None]

    def _on_each(self, seeds: Tensor) -> Tensor:
        check_deadline()
        if self._lagrangian.is_differenced:
            return torch.stack([self.difference(seed * self._steps) for seed in seeds])
        return self._lagrangian.vectorized(self.times, seeds)
