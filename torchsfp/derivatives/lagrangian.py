"""The Jacobian and the Hessian of a nonlinear program, from one recorded gradient.

The gradient `∇f + Jᵀ y` of the Lagrangian has the derivative `[H, Jᵀ]` with respect to `(x, y)`. So
one backward pass through it gives a row of both, and one pattern and colouring serve for both.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.basics.deadline import check_deadline
from torchsfp.basics.differences import note_differences
from torchsfp.derivatives.sparsity import Array, Pattern, grouped
from torchsfp.derivatives.vectorized import BLOCK_ENTRIES, Vectorized
from torchsfp.linalg.costs import MOST_DENSE_ENTRIES, TooDense
from torchsfp.linalg.vectors import dot

# Up to so many unknowns, a pass for each costs less than finding a pattern.
_FEW_UNKNOWNS, _FEW_IN_A_BATCH = 64, 8

Functions = Callable[[Tensor], tuple[Tensor, Tensor, dict[int, Tensor]]]


class Recorded:
    """The objective and the rows at one point, with their graph, and the `images` on the way.

    `functions` gives `f(x)`, the vector `c(x)` and the maps' images, for one item or a batch.
    """

    def __init__(self, functions: Functions, x: Tensor) -> None:
        check_deadline()
        self.functions, self.x = functions, x.detach().requires_grad_()
        with torch.enable_grad():
            self.objective, self.rows, self.images = functions(self.x)

    @torch.enable_grad()
    def gradient(
        self, factor: Tensor | float, y: Tensor | None = None, *, twice: bool = False
    ) -> Tensor:
        """Of `factor · f + y · c`."""
        has_objective = isinstance(factor, Tensor) or factor
        value = factor * self.objective if has_objective else self.objective.new_zeros(())
        value = value + dot(y, self.rows) if y is not None and y.shape[-1] else value
        if not value.requires_grad:
            return torch.zeros_like(self.x)
        value = value.sum() if value.ndim else value
        return torch.autograd.grad(
            value, self.x, retain_graph=True, create_graph=twice, materialize_grads=True
        )[0]


@dataclass
class Lagrangian:
    """What has been found out about its derivatives. That holds for other items and data too."""

    items: int = 1
    pattern: Pattern = field(default_factory=lambda: Pattern("the Lagrangian", None))
    vectorized: Vectorized = field(default_factory=Vectorized)
    is_differenced: bool = False
    """Whether second derivatives come from differences of the gradient."""

    def has_few(self, unknowns: int) -> bool:
        return unknowns <= max(_FEW_IN_A_BATCH, _FEW_UNKNOWNS / self.items)


class SecondDerivatives:
    """`[H, Jᵀ]` at one point. `steps` are changes of the unknowns that suit a difference."""

    def __init__(
        self, lagrangian: Lagrangian, at: Recorded, factor: Tensor | float, y: Tensor, steps: Tensor
    ) -> None:
        self._lagrangian, self._at, self._factor, self._steps = lagrangian, at, factor, steps
        self.shape = (at.x.shape[-1], at.x.shape[-1] + y.shape[-1])
        self._items = at.x.shape[:-1].numel()
        self._y = y.detach().requires_grad_(not lagrangian.is_differenced)
        self._gradient = at.gradient(factor, self._y, twice=not lagrangian.is_differenced)
        self.gradient = self._gradient.detach()
        self.precision = torch.finfo(y.dtype).eps ** (0.5 if lagrangian.is_differenced else 1)

    def times(self, v: Tensor) -> Tensor:
        """`(H v, J v)`, by autograd."""
        if not self._gradient.requires_grad:
            return v.new_zeros(*v.shape[:-1], self.shape[1])
        inputs = self._at.x, self._y
        parts = torch.autograd.grad(self._gradient, inputs, v, retain_graph=True, allow_unused=True)
        pairs = zip(parts, inputs, strict=True)
        return torch.cat([torch.zeros_like(like) if p is None else p for p, like in pairs], -1)

    def difference(self, v: Tensor) -> Tensor:
        """About the same, for a small `v`, from first derivatives alone."""
        ends = [Recorded(self._at.functions, self._at.x + step) for step in (v, -v)]
        ahead, behind = (torch.cat([e.gradient(self._factor, self._y), e.rows], -1) for e in ends)
        return (ahead - behind).detach() / 2

    @functools.cached_property
    def sparse(self) -> tuple[Any, Array] | None:
        """A SciPy pattern and each item's values on it, or None if no pattern pays."""
        lagrangian = self._lagrangian
        if not (self._gradient.requires_grad or lagrangian.is_differenced):
            import scipy.sparse

            return scipy.sparse.csr_array(self.shape), np.zeros((self._items, 0))
        found = None if lagrangian.has_few(self.shape[0]) else lagrangian.pattern.values(self)
        return None if found is None else self._in_own_units(lagrangian.pattern.pattern, found)

    def entries(self) -> tuple[Any, Array]:
        """The same. A matrix that is not sparse has every entry in its pattern."""
        if (found := self.sparse) is not None:
            return found
        height, width = self.shape
        if height * width * max(1, self._items / 8) > MOST_DENSE_ENTRIES:
            raise TooDense
        rows = np.concatenate(list(self.sums_of_rows(grouped(np.arange(height), 1.0, width))), 1)
        values = rows.reshape(self._items, -1).astype(np.float64, copy=False)
        return self._in_own_units(full_pattern(height, width), values)

    def _in_own_units(self, pattern: Any, values: Array) -> tuple[Any, Array]:
        """A difference gives each row times its step."""
        if self._lagrangian.is_differenced:
            steps = np.repeat(self._steps.numpy(force=True), np.diff(pattern.indptr), -1)
            values = np.divide(values, steps, out=0 * values, where=steps > 0)
        return pattern, values

    def sums_of_rows(self, weights: Iterator[Array]) -> Iterator[Array]:
        for block in weights:
            seeds = torch.from_numpy(block).to(self._steps)
            if self._steps.ndim == 1:
                yield self._on_each(seeds).numpy(force=True)[None]
                continue
            for part in seeds.split(max(4, BLOCK_ENTRIES // (self._items * self.shape[1]))):
                sums = self._on_each(part.unsqueeze(1).expand(-1, self._items, -1))
                yield sums.movedim(0, 1).numpy(force=True)

    def column(self, j: int) -> Array:
        """One of `H` is also a row, and one of `Jᵀ` takes a plain backward pass."""
        height, steps = self.shape[0], self._steps
        unit = steps.new_zeros(*steps.shape[:-1], self.shape[1])
        unit[..., j] = 1
        if j >= height:
            column = self._at.gradient(0.0, unit[..., height:])
        elif self._lagrangian.is_differenced:
            step = steps[..., j, None]
            column = self.difference(unit[..., :height] * steps) / step.where(step > 0, 1.0)
        else:
            column = self.times(unit[..., :height])
        column = column[..., :height] * (steps if self._lagrangian.is_differenced else 1)
        return np.atleast_2d(column.numpy(force=True))

    def _on_each(self, seeds: Tensor) -> Tensor:
        check_deadline()
        if self._lagrangian.is_differenced:
            note_differences("second derivatives")
            return torch.stack([self.difference(seed * self._steps) for seed in seeds])
        return self._lagrangian.vectorized(self.times, seeds)


def full_pattern(height: int, width: int) -> Any:
    import scipy.sparse

    places = np.tile(np.arange(width), height), width * np.arange(height + 1)
    return scipy.sparse.csr_array((np.ones(height * width, bool), *places), (height, width))
