"""Factors of the KKT matrix, with inertia correction (Wächter and Biegler, section 3.1).

`items` marks those of a batch that a method is to serve. The others keep their factors.
"""

import copy
from typing import Any

import numpy as np

from torchsfp.linalg.by_item import Array, PerItem, for_all, inner, largest, merged, zeros
from torchsfp.linalg.costs import TooDense
from torchsfp.linalg.item_matrices import AnyRows, ItemMatrices
from torchsfp.linalg.item_saddles import Spares
from torchsfp.linalg.primal_dual import Iterate, NewtonSystem, Residuals, Sides
from torchsfp.linalg.saddle import saddle_work
from torchsfp.linalg.saddle_choice import saddle_for

_FIRST_SHIFT, _LEAST_SHIFT = 1e-4, 1e-20
_MOST_SHIFT = 1e80  # so that an exponential can fall until it counts as unbounded
# These make the matrix quasi-definite, so that it has a factor in any order and at any rank.
# Iterative refinement takes them out of the step again.
_STATIC, _STATIC_IF_PIVOTED = (1e-7, 1e-9), (0.0, 1e-12)  # primal and dual
# An active inequality ends as stiff as an equation. It needs less, and more would stall refinement.
_OF_INEQUALITIES = 1e-4
_BOOST, _MOST_BOOST = 30, 900
_USABLE_ERROR = 1e-4


class KKTMatrix:
    """`diagonal` is added to the Hessian."""

    def __init__(self, sides: Sides, diagonal: Array, spares: Spares, *, dense: bool) -> None:
        self.sides, self._dense, self._spares = sides, dense, spares
        self._diagonal = np.concatenate([diagonal, zeros(len(sides.softness), diagonal)])
        self._entries: tuple[int, int, bool] | None = None
        self._loaded: Any = None
        self._boost: PerItem = 1
        self.saddle: Any

    def load(self, hessian: AnyRows, jacobian: AnyRows) -> None:
        self._boost = 1
        if self._loaded is hessian:
            return
        is_batch = isinstance(jacobian, ItemMatrices)
        entries = hessian.nnz, jacobian.nnz, is_batch and not len(hessian.values)
        if self._entries != entries:
            patterns = (m.stacked() if is_batch else m for m in (hessian, jacobian))
            if self._entries and not self._dense and saddle_work(*patterns) == np.inf:
                raise TooDense
            options: Any = {"dense": self._dense, "spares": self._spares}
            self.saddle = None  # its factors may serve the next
            self.saddle = saddle_for(hessian, jacobian, self.sides.is_hard_equation, **options)
        else:
            self.saddle.load(hessian, jacobian)
        self._entries, self._loaded = entries, hessian

    def factored(self, at: Iterate, shift: PerItem, items: PerItem) -> tuple[NewtonSystem, PerItem]:
        """And where the shifted Hessian is positive definite along the constraints."""
        system = NewtonSystem(self.sides, at, self._diagonal + shift, 0.0)
        is_usable = items & self.saddle.factor(*self._regularised(system), items)
        return system, is_usable & self.saddle.is_definite() if is_usable.any() else is_usable

    def _regularised(self, system: NewtonSystem) -> tuple[Array, Array]:
        """Where the rows are nearly dependent the multipliers grow, and it must not stop them."""
        y, (primal, dual) = system.at.y, _STATIC_IF_PIVOTED if self._dense else _STATIC
        shares = for_all(np.where(self.sides.is_equation, 1.0, _OF_INEQUALITIES), y)
        dual = dual * self._boost / np.maximum(1.0, largest(y) / 1e3)
        return system.top + primal, system.bottom + dual * shares

    def corrected(
        self, at: Iterate, residuals: Residuals, excess: Array, last: PerItem, items: PerItem
    ) -> tuple[NewtonSystem, Iterate, PerItem, PerItem]:
        """Algorithm IC: the system with the least shift that serves, its step, that shift, and the
        items that have one. `last` is the latest shift that was needed.

        A sparse factor that rounding has ruined tells nothing of the inertia, and first gets more
        regularisation. That lasts until the next `load`.
        """
        shift, unfactored, unsolved, step = 0 * last, items, items, at
        while unsolved.any():
            system, is_definite = self.factored(at, shift, unfactored)
            unfactored = unfactored & ~is_definite
            may_boost = (self._boost < _MOST_BOOST) & (not self._dense)
            if unfactored.any():
                is_ruined = self._ruined(
                    system, residuals, excess, unfactored & may_boost & (shift == 0)
                )
            else:
                found, error = system.step(self.saddle, residuals, excess, unsolved)
                step = merged(unsolved, found, step)
                is_ruined = self._ruined(
                    system, residuals, excess, unsolved & ~(error < _USABLE_ERROR)
                )
                unfactored = unsolved = is_ruined
            self._boost = np.where(is_ruined & may_boost, _BOOST * self._boost, self._boost)
            if (lacks_shift := unfactored & ~(is_ruined & may_boost)).any():
                first = np.where(last > 0, np.maximum(_LEAST_SHIFT, last / 3), _FIRST_SHIFT)
                more = np.where(shift > 0, shift * np.where(last > 0, 8, 100), first)
                shift = np.where(lacks_shift, more, shift)
                items = items & (shift < _MOST_SHIFT)
                unfactored, unsolved = unfactored & items, unsolved & items
        return system, step, shift, items

    def _ruined(
        self, system: NewtonSystem, residuals: Residuals, excess: Array, items: PerItem
    ) -> PerItem:
        """The items whose factor fails to solve its own system. If a sound one gives a poor step,
        the linearised equations conflict."""
        if not items.any():
            return items
        own = copy.copy(system)
        own.top, own.bottom = self._regularised(system)
        error = own.step(self.saddle, residuals, excess, items, _USABLE_ERROR)[1]
        return items & ~(error < _USABLE_ERROR)

    def negative_curvature(
        self, at: Iterate, size: PerItem, items: PerItem
    ) -> tuple[Iterate, PerItem]:
        """A direction along the constraints in which the barrier function curves down, and the
        items that have one.

        `size` is that of the Hessian's entries. Inverse iteration finds the lowest eigenvector.
        """
        low = high = 1e-8 * size
        items = items & (size > 0)
        if not items.any() or not (items := items & ~self.factored(at, low, items)[1]).any():
            return at, items
        is_low = items
        while is_low.any():
            low, high = np.where(is_low, high, low), np.where(is_low, 10 * high, high)
            items = items & (high <= 1e10 * size)
            is_low = is_low & items & ~self.factored(at, high, is_low)[1]
        for _ in range(5):
            middle = (low * high) ** 0.5
            is_definite = self.factored(at, middle, items)[1]
            low, high = np.where(is_definite, low, middle), np.where(is_definite, middle, high)
        system, items = self.factored(at, 1.01 * high, items)
        if not items.any():
            return at, items
        values = for_all(np.sin(1.0 + np.arange(len(at.values)) ** 2), at.y) + zeros(1, at.y)
        for _ in range(8):
            right = Residuals(-values / np.sqrt(inner(values, values)), 0 * at.y, 0 * at.z)
            step = system.step(self.saddle, right, 0 * at.z, items)[0]
            values = step.values
        return step, items & np.isfinite(values).all(0) & values.any(0)
