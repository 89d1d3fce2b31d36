"""The KKT system of an optimum, with its active bounds as equations (Fiacco, 1983).

    H x + Jᵀ y + λ = a
    J x − softness · y = b    on the active rows
    x = 0                     where a bound holds it

The other `y` and `λ` are zero. The factor takes each equation for a stiff penalty, so that items
with different active sets share one pattern. Iterative refinement takes the penalties out again.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchsfp.linalg.by_item import Array, PerItem, each, for_all, inner, largest, merged
from torchsfp.linalg.item_matrices import AnyRows, rescaled, row_norms
from torchsfp.linalg.saddle_choice import saddle_for

_GIVE, _IDLE = 1e-7, 1e30  # the reciprocal weights of an active row, and of any other
_LEAST_CURVATURE, _FLAT_CURVATURE = 1e-11, 1e-8
_EXACT_ENOUGH, _MOST_REFINEMENTS = 1e-11, 30
USABLE_ERROR = 1e-7


class Adjoint(NamedTuple):
    x: Array
    y: Array
    on_bounds: Array
    error: PerItem
    """The residual, relative to the right side."""


class ActiveSet(NamedTuple):
    held: Array
    active: Array
    softness: Array
    is_equation: Array


class ActiveSystem:
    """`units` are the sizes of the unknowns, and `slope` the objective's change over them.

    For an item that `is_flat`, the part of a right side that has no solution is dropped. With equal
    units that gives the pseudoinverse.
    """

    def __init__(
        self,
        hessian: AnyRows,
        jacobian: AnyRows,
        binding: ActiveSet,
        units: Array,
        slope: PerItem,
        is_flat: PerItem,
        **options: Any,
    ) -> None:
        self._held, self._active, self._is_flat = binding.held, binding.active, is_flat
        size = largest(units * row_norms(hessian, units))
        size = np.where(size > 1e-6 * slope, size, np.where(slope > 0, slope, 1.0))
        self._right = right = units / np.sqrt(size)
        lengths = row_norms(jacobian, right)
        self._left = left = 1 / np.where(lengths > 0, lengths, 1.0)
        self._softness, self._top = binding.softness * left**2, binding.held / _GIVE
        square, rows = rescaled(hessian, right, right), rescaled(jacobian, left, right)
        self._saddle = saddle_for(square, rows, binding.is_equation, **options)
        top = self._top + np.where(is_flat, _FLAT_CURVATURE, _LEAST_CURVATURE)
        bottom = np.where(binding.active, self._softness + _GIVE, _IDLE)
        self.has_factor = np.True_ & self._saddle.factor(top, bottom)

    def is_isolated(self) -> PerItem:
        """Whether the optimum is the only one nearby. If not, some right side has no solution."""
        if not self.has_factor.any():
            return self.has_factor
        some = for_all(np.sin(1.0 + np.arange(len(self._top)) ** 2), self._top) / self._right
        error = self.solve(some, 0 * self._left, USABLE_ERROR).error
        return self.has_factor & (error <= USABLE_ERROR)

    @np.errstate(all="ignore")
    def solve(self, a: Array, b: Array, rtol: float = _EXACT_ENOUGH) -> Adjoint:
        saddle, a, b = self._saddle, a * self._right, b * self._left * self._active
        size = np.sqrt(inner(a, a) + inner(b, b))
        for _ in range(2 * int(self._is_flat.any())):  # the second drops the first one's rounding
            a = a - self._is_flat * self._flat_part(a)
        best = now = Adjoint(0 * a, 0 * b, 0 * a, each(math.inf, a))
        above, below, off, going = a, b, 0 * a, self.has_factor
        for _ in range(_MOST_REFINEMENTS):
            x, y = saddle.solve(above - self._top * off, below)
            on_bounds = now.on_bounds + self._top * (x + off)
            x, y = now.x + x, now.y + y * self._active
            above, off = self._left_of(a, x, y) - on_bounds, x * self._held
            below = (b - saddle.rows @ x + self._softness * y) * self._active
            error = np.sqrt(inner(above, above) + inner(below, below) + inner(off, off))
            now, earlier = Adjoint(x, y, on_bounds, error / (size + (size == 0))), best.error
            best = merged(going & (now.error < earlier), now, best)
            if not (going := going & (rtol < now.error) & (now.error < 0.9 * earlier)).any():
                break
        x, y, on_bounds, error = best
        x = x * self._right * ~self._held
        return Adjoint(x, y * self._left, on_bounds / self._right, error)

    def _left_of(self, a: Array, x: Array, y: Array) -> Array:
        return a - self._saddle.square @ x - self._saddle.columns @ y

    def _flat_part(self, a: Array) -> Array:
        """What no solve takes away."""
        for _ in range(3):
            x, y = self._saddle.solve(a, 0 * self._left)
            a = self._left_of(a, x, y * self._active) - self._top * x
        return a
