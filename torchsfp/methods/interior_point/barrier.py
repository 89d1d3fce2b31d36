"""The barrier problem, in scaled units, and its measures in Wächter and Biegler's symbols.

`θ` is the violation of the equations that tie the rows to their values, `φ` the barrier function,
and `E_μ` the error in the KKT conditions.
"""

import copy
import math
from typing import NamedTuple

import numpy as np
import torch

from torchsfp.linalg.primal_dual import Iterate, Residuals, Sides
from torchsfp.linalg.saddle import Array, Rows, inner, scaled
from torchsfp.methods.interior_point.survey import inside
from torchsfp.problem.program import Derivatives, Program, Values

_S_MAX, _KAPPA_DAMPING = 100.0, 1e-5


class Trial(NamedTuple):
    objective: float
    rows: Array
    values: Values


class Point(NamedTuple):
    iterate: Iterate
    trial: Trial
    derivatives: Derivatives
    residuals: Residuals


class BarrierProblem:
    """Section 3.8 scales the functions by their gradients at the start.

    `x` is `units` times the scaled unknowns. One between equal bounds has no unit, and so stays.
    """

    def __init__(self, program: Program, first: Derivatives, max_gradient: float) -> None:
        self.program = program
        self.eps = torch.finfo(program.point.x.dtype).eps
        lower, upper = program.box
        self.is_fixed = lower == upper
        units = units_for(program.start)
        self.units = units * ~self.is_fixed
        # A gradient may be small by chance, but not if its change is small too.
        curvature = abs(scaled(first.hessian, self.units, self.units).data).max(initial=0)
        slope = abs(first.gradient * self.units).max()
        self.factor = float(_factors(slope, max(slope, curvature), max_gradient))
        slopes = _largest_in_rows(first.jacobian, self.units)
        self.row_factors = _factors(slopes, 1.0, max_gradient)
        self._to_values = np.concatenate([1 / units, self.row_factors])
        is_free = np.concatenate([self.is_fixed, np.zeros(len(self.row_factors), bool)])
        self.sides = sides = Sides(
            np.where(is_free, -math.inf, program.lower * self._to_values),
            np.where(is_free, math.inf, program.upper * self._to_values),
            program.softness * self.row_factors**2 / self.factor,
        )
        # Section 3.7: this keeps a value from fleeing its only bound.
        self.damping = _KAPPA_DAMPING * (sides.summed(1 + 0 * sides.sign)[sides.entry] == 1)

    def elastic(self, softness: float) -> "BarrierProblem":
        """The problem of the least squared violation: no objective, and every row is soft."""
        other, sides = copy.copy(self), self.sides
        other.factor = 0.0
        other.sides = Sides(sides.lower, sides.upper, softness + sides.softness / self.eps)
        return other

    def x(self, values: Array) -> Array:
        return (self.units * values[: len(self.units)]).clip(*self.program.box)

    def unknowns(self, x: Array) -> Array:
        return x * self._to_values[: len(x)] * ~self.is_fixed

    def multipliers(self, point: Point, *, with_fixed: bool = True) -> Array:
        """Signed, for each value of the original program. Fixed unknowns' cost a backward pass."""
        width = len(self.units)
        signed = self.sides.multipliers(point.iterate) * self._to_values / self.factor
        if with_fixed and self.is_fixed.any():
            gradient = self.program.gradient(point.trial.values, signed[width:])
            signed[:width][self.is_fixed] = -gradient[self.is_fixed]
        return signed

    # ---- values and derivatives ----

    def at(self, values: Array) -> Trial:
        return self.trial(self.program.at(self.x(values)))

    def trial(self, found: Values) -> Trial:
        return Trial(self.factor * found.objective, self.row_factors * found.rows, found)

    def placed(self, trial: Trial, push: float) -> Iterate:
        """An iterate whose rows have their own values, but inside their bounds."""
        sides, width = self.sides, self.sides.width
        rows = inside(trial.rows, sides.lower[width:], sides.upper[width:], push)
        values = np.concatenate([self.unknowns(trial.values.x), rows])
        return Iterate(values, np.zeros(len(rows)), sides.room(values), np.ones(len(sides.sign)))

    def differentiated(self, at: Iterate, trial: Trial) -> Point | None:
        """None if a derivative is not finite."""
        found = self.program.derivatives(trial.values, self.factor, self.row_factors * at.y)
        return None if found is None else self.point(at, trial, found)

    def point(self, at: Iterate, trial: Trial, found: Derivatives) -> Point:
        own = Derivatives(
            self.factor * self.units * found.gradient,
            scaled(found.jacobian, self.row_factors, self.units),
            scaled(found.hessian, self.units, self.units),
        )
        gradient = own.gradient + transposed_times(own.jacobian, at.y)
        residuals = self.sides.residuals(at, gradient, trial.rows)
        return Point(at, trial, own, residuals._replace(sides=0 * at.z))

    # ---- measures ----

    def theta(self, at: Iterate, trial: Trial) -> float:
        return float(abs(self.sides.violations(at, trial.rows)).sum())

    def phi(self, at: Iterate, trial: Trial, barrier: float) -> float:
        logs = (self.damping * at.slack - np.log(at.slack)).sum()
        return float(trial.objective + inner(self.sides.softness, at.y**2) / 2 + barrier * logs)

    def phi_slope(self, point: Point, step: Iterate, barrier: float) -> float:
        at, sides = point.iterate, self.sides
        own = inner(point.derivatives.gradient, step.values[: sides.width])
        own += inner(sides.softness * at.y, step.y)
        return own + barrier * inner(self.damping - 1 / at.slack, step.slack)

    def error(self, point: Point, barrier: float = 0.0) -> float:
        """`E_μ`, equation (5)."""
        (_, y, slack, z), (dual, primal, _) = point.iterate, point.residuals
        of_dual = max(_S_MAX, (abs(y).sum() + z.sum()) / max(1, len(y) + len(z))) / _S_MAX
        of_products = max(_S_MAX, z.sum() / max(1, len(z))) / _S_MAX
        products = abs(slack * z - barrier).max(initial=0) / of_products
        return float(max(abs(dual).max() / of_dual, abs(primal).max(initial=0), products))

    def damped(self, point: Point, barrier: float) -> Residuals:
        """The residuals that a Newton step on the barrier problem removes."""
        damping = self.sides.summed(self.sides.sign * self.damping) * barrier
        return point.residuals._replace(dual=point.residuals.dual - damping)


def units_for(start: Array) -> Array:
    """They bring each unknown within a factor of 10 of 1. A tiny start may only stand for zero."""
    sizes = np.where(start != 0, abs(start), 1.0)
    return (sizes / sizes.clip(0.1, 10)).clip(1e-3)


def transposed_times(matrix: Rows, y: Array) -> Array:
    terms = matrix.data * np.repeat(y, np.diff(matrix.indptr))
    return np.bincount(matrix.indices, terms, matrix.shape[1])


def _factors(slopes: Array, sizes: Array | float, most: float) -> Array:
    """They bring `slopes` down to `most`, and `sizes` up to 1."""
    sizes = np.where(np.asarray(sizes) > 0, sizes, 1.0)
    return np.minimum(most / np.maximum(slopes, 1e-300), np.maximum(1.0, 1 / sizes))


def _largest_in_rows(matrix: Rows, units: Array) -> Array:
    largest = np.zeros(matrix.shape[0])
    rows = np.repeat(np.arange(len(largest)), np.diff(matrix.indptr))
    np.maximum.at(largest, rows, abs(matrix.data * units[matrix.indices]))
    return largest
