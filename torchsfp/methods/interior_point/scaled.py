"""The program in units that suit a barrier (Wächter and Biegler, section 3.8)."""

import math
from typing import NamedTuple

import numpy as np

from torchsfp.linalg.primal_dual import Sides
from torchsfp.linalg.saddle import Array, Rows, scaled
from torchsfp.problem.program import Derivatives, Program, Values


class Trial(NamedTuple):
    objective: float
    rows: Array
    values: Values


class Scaled:
    """`x = units · u`. An unknown between equal bounds has a unit of zero, and so stays."""

    def __init__(self, program: Program, first: Derivatives, max_gradient: float) -> None:
        self.program, width = program, program.width
        self._box = lower, upper = program.lower[:width], program.upper[:width]
        self.is_fixed = lower == upper
        self.units = 1.0 * ~self.is_fixed
        self.factor = float(_factors(abs(first.gradient * self.units).max(), max_gradient))
        self.row_factors = _factors(_largest_in_rows(first.jacobian, self.units), max_gradient)
        self._to_values = np.concatenate([np.ones(width), self.row_factors])
        is_free = np.concatenate([self.is_fixed, np.zeros(len(self.row_factors), bool)])
        self.sides = Sides(
            np.where(is_free, -math.inf, program.lower * self._to_values),
            np.where(is_free, math.inf, program.upper * self._to_values),
            program.softness * self.row_factors**2 / self.factor,
        )

    def x(self, values: Array) -> Array:
        return (self.units * np.where(self.is_fixed, 0.0, values[: len(self.units)])).clip(
            *self._box
        )

    def unknowns(self, x: Array) -> Array:
        return x * self.units

    def at(self, values: Array) -> Trial:
        return self.trial(self.program.at(self.x(values)))

    def trial(self, found: Values) -> Trial:
        return Trial(self.factor * found.objective, self.row_factors * found.rows, found)

    def derivatives(self, at: Trial, y: Array) -> Derivatives | None:
        found = self.program.derivatives(at.values, self.factor, self.row_factors * y)
        return None if found is None else self.of(found)

    def of(self, found: Derivatives) -> Derivatives:
        return Derivatives(
            self.factor * self.units * found.gradient,
            scaled(found.jacobian, self.row_factors, self.units),
            scaled(found.hessian, self.units, self.units),
        )

    def original_multipliers(self, signed: Array) -> Array:
        return signed * self._to_values / self.factor


def _factors(sizes: Array, most: float) -> Array:
    return np.minimum(1.0, most / np.maximum(sizes, 1e-300)).clip(1e-8)


def _largest_in_rows(matrix: Rows, units: Array) -> Array:
    largest = np.zeros(matrix.shape[0])
    rows = np.repeat(np.arange(len(largest)), np.diff(matrix.indptr))
    np.maximum.at(largest, rows, abs(matrix.data * units[matrix.indices]))
    return largest
