"""Factors of the KKT matrix, with inertia correction (Wächter and Biegler, section 3.1)."""

import numpy as np

from torchsfp.linalg.costs import TooDense
from torchsfp.linalg.primal_dual import Iterate, NewtonSystem, Residuals, Sides
from torchsfp.linalg.saddle import Array, Rows, Saddle, saddle_for, saddle_work

_FIRST_SHIFT, _LEAST_SHIFT, _MOST_SHIFT = 1e-4, 1e-20, 1e40
# These make the matrix quasi-definite, so that it has a factor in any order and at any rank.
# Iterative refinement takes them out of the step again.
_STATIC_PRIMAL, _STATIC_DUAL = 1e-10, 1e-9
_STATIC_DUAL_IF_PIVOTED = 1e-12
_USABLE_ERROR = 1e-4


class KKTMatrix:
    def __init__(self, sides: Sides, is_fixed: Array, *, dense: bool) -> None:
        self.sides, self._dense = sides, dense
        self._held = np.concatenate([is_fixed, np.zeros(len(sides.softness))])
        self._entries: tuple[int, int] | None = None
        self.saddle: Saddle

    def load(self, hessian: Rows, jacobian: Rows) -> None:
        if self._entries != (hessian.nnz, jacobian.nnz):
            if self._entries and not self._dense and saddle_work(hessian, jacobian) == np.inf:
                raise TooDense
            is_equation = self.sides.is_equation & (self.sides.softness == 0)
            self.saddle = saddle_for(hessian, jacobian, is_equation, dense=self._dense)
            self._entries = hessian.nnz, jacobian.nnz
        else:
            self.saddle.load(hessian, jacobian)

    def factored(self, at: Iterate, shift: float) -> NewtonSystem | None:
        """None unless the shifted Hessian is positive definite along the constraints."""
        system = NewtonSystem(self.sides, at, self._held + shift, 0.0)
        top = system.top + (0.0 if self._dense else _STATIC_PRIMAL)
        bottom = system.bottom + self._static_dual(at)
        return system if self.saddle.factor(top, bottom) and self.saddle.is_definite() else None

    def _static_dual(self, at: Iterate) -> Array:
        """Where the rows are nearly dependent the multipliers grow, and it must not stop them."""
        size = _STATIC_DUAL_IF_PIVOTED if self._dense else _STATIC_DUAL
        return size / max(1.0, abs(at.y).max(initial=0) / 1e3) * self.sides.is_equation

    def corrected(
        self, at: Iterate, residuals: Residuals, excess: Array, last_shift: float
    ) -> tuple[NewtonSystem, Iterate, float] | None:
        """Algorithm IC: the system with the least shift that serves, its step, and that shift."""
        shift = 0.0
        while shift < _MOST_SHIFT:
            if (system := self.factored(at, shift)) is not None:
                step, error = system.step(self.saddle, residuals, excess)
                if error < _USABLE_ERROR or self._is_sound(system, residuals, excess):
                    return system, step, shift
            if shift:
                shift *= 8 if last_shift else 100
            else:
                shift = max(_LEAST_SHIFT, last_shift / 3) if last_shift else _FIRST_SHIFT
        return None

    def _is_sound(self, system: NewtonSystem, residuals: Residuals, excess: Array) -> bool:
        """Whether the factor solves its own system. Then the linearised equations conflict."""
        bottom = system.bottom
        system.bottom = bottom + self._static_dual(system.at)
        error = system.step(self.saddle, residuals, excess)[1]
        system.bottom = bottom
        return error < _USABLE_ERROR

    def negative_curvature(self, at: Iterate, size: float) -> Iterate | None:
        """A direction along the constraints in which the barrier function curves down, if any.

        `size` is that of the Hessian's entries. Inverse iteration finds the lowest eigenvector.
        """
        low = 1e-8 * size
        if not size or self.factored(at, low) is not None:
            return None
        high = 10 * low
        while self.factored(at, high) is None:
            if (high := 10 * (low := high)) > 1e10 * size:
                return None
        for _ in range(5):
            middle = (low * high) ** 0.5
            low, high = (middle, high) if self.factored(at, middle) is None else (low, middle)
        if (system := self.factored(at, 1.01 * high)) is None:
            return None
        values = np.sin(1.0 + np.arange(len(at.values)) ** 2)
        for _ in range(8):
            right = Residuals(-values / np.linalg.norm(values), 0 * at.y, 0 * at.z)
            step = system.step(self.saddle, right, 0 * at.z)[0]
            values = step.values
        return step if np.isfinite(values).all() and values.any() else None
