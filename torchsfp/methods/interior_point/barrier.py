"""The barrier problem, in scaled units, and its measures in Wächter and Biegler's symbols.

`θ` is the violation of the equations that tie the rows to their values, `φ` the barrier function,
and `E_μ` the error in the KKT conditions.
"""

import copy
import math
from typing import NamedTuple

import numpy as np
import torch

from torchsfp.linalg.by_item import Array, PerItem, for_all, inner, largest, of_first
from torchsfp.linalg.item_matrices import largest_entry, largest_in_rows, rescaled, transposed_times
from torchsfp.linalg.primal_dual import Iterate, Residuals, Sides
from torchsfp.problem.program import Derivatives, Program, Values
from torchsfp.problem.rows import inside

_S_MAX, _KAPPA_DAMPING = 100.0, 1e-5


class Trial(NamedTuple):
    objective: PerItem
    rows: Array
    values: Values


class Point(NamedTuple):
    iterate: Iterate
    trial: Trial
    derivatives: Derivatives
    residuals: Residuals
    unscaled: Derivatives


class BarrierProblem:
    """Section 3.8 scales the functions by their gradients at the start.

    `x` is `units` times the scaled unknowns. One between equal bounds has no unit, and so stays.
    """

    _anchor: Array | None = None
    pull: PerItem = 0.0

    def __init__(self, program: Program, first: Derivatives, max_gradient: float) -> None:
        self.program = program
        self.eps = torch.finfo(program.point.x.dtype).eps
        self.is_fixed = of_first(program.box[0] == program.box[1])
        # A small entry may be of a curve that passes through zero, so all are raised alike.
        units = units_for(program.start)
        units = np.maximum(units, np.minimum(1, units_for(largest(program.start))))
        self.units = units * for_all(~self.is_fixed, units)
        # A gradient may be small by chance, but not if its change is small too.
        curvature = largest_entry(rescaled(first.hessian, self.units, self.units))
        slope = largest(first.gradient * self.units)
        self.factor = _factors(slope, np.maximum(slope, curvature), max_gradient)
        slopes = largest_in_rows(
            rescaled(first.jacobian, np.ones_like(program.softness), self.units)
        )
        self.row_factors = _factors(slopes, 1.0, max_gradient)
        self._to_values = np.concatenate([1 / units, self.row_factors])
        is_free = for_all(np.concatenate([self.is_fixed, np.zeros(len(slopes), bool)]), units)
        self.sides = sides = Sides(
            np.where(is_free, -math.inf, program.lower * self._to_values),
            np.where(is_free, math.inf, program.upper * self._to_values),
            program.softness * self.row_factors**2 / self.factor,
        )
        # Section 3.7: this keeps a value from fleeing its only bound.
        is_alone = np.bincount(sides.entry)[sides.entry] == 1
        self.damping = for_all(_KAPPA_DAMPING * is_alone, units)

    def for_items(self, index: Array) -> "BarrierProblem":
        other = copy.copy(self)
        for name in ("units", "factor", "row_factors", "_to_values"):
            setattr(other, name, getattr(self, name)[..., index])
        other.program, other.sides = self.program.for_items(index), self.sides.for_items(index)
        return other

    def elastic(self, softness: PerItem, near: Iterate, zeta: PerItem) -> "BarrierProblem":
        """The problem of the least squared violation: no objective, and every row is soft.

        As in equation (29), a pull of weight `zeta` keeps the barrier from driving `x` far away.
        """
        other, sides, anchor = copy.copy(self), self.sides, near.values[: len(self.units)]
        other.factor, other._anchor = 0.0, anchor
        other.pull = zeta / np.maximum(1, abs(anchor)) ** 2
        other.sides = Sides(sides.lower, sides.upper, softness + sides.softness / self.eps)
        return other

    def x(self, values: Array) -> Array:
        return (self.units * values[: len(self.units)]).clip(*self.program.box)

    def unknowns(self, x: Array) -> Array:
        return x * self._to_values[: len(x)] * for_all(~self.is_fixed, x)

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
        objective = self.factor * found.objective
        if self._anchor is not None:
            away = self.unknowns(found.x) - self._anchor
            objective = objective + inner(self.pull * away, away) / 2
        return Trial(objective, self.row_factors * found.rows, found)

    def placed(self, trial: Trial, push: PerItem) -> Iterate:
        """An iterate whose rows have their own values, but inside their bounds."""
        sides, width = self.sides, self.sides.width
        rows = inside(trial.rows, sides.lower[width:], sides.upper[width:], push)
        values = np.concatenate([self.unknowns(trial.values.x), rows])
        return Iterate(values, np.zeros(rows.shape), sides.room(values), np.ones(sides.bound.shape))

    def differentiated(self, at: Iterate, trial: Trial) -> tuple[Point | None, PerItem]:
        """And for which items the derivatives are finite. There is no point if none are."""
        found = self.program.derivatives(trial.values, self.factor, self.row_factors * at.y)
        return self.point(at, trial, found) if found.is_finite.any() else None, found.is_finite

    def point(self, at: Iterate, trial: Trial, found: Derivatives) -> Point:
        slope = self.factor * self.units * found.gradient
        if self._anchor is not None:
            slope = slope + self.pull * (at.values[: len(slope)] - self._anchor)
        own = Derivatives(
            slope,
            rescaled(found.jacobian, self.row_factors, self.units),
            rescaled(found.hessian, self.units, self.units),
            found.is_finite,
        )
        gradient = own.gradient + transposed_times(own.jacobian, at.y)
        residuals = self.sides.residuals(at, gradient, trial.rows)
        return Point(at, trial, own, residuals._replace(sides=0 * at.z), found)

    # ---- measures ----

    def theta(self, at: Iterate, trial: Trial) -> PerItem:
        return abs(self.sides.violations(at, trial.rows)).sum(0)

    def phi(self, at: Iterate, trial: Trial, barrier: PerItem) -> PerItem:
        logs = (self.damping * at.slack - np.log(at.slack)).sum(0)
        return trial.objective + inner(self.sides.softness, at.y**2) / 2 + barrier * logs

    def phi_slope(self, point: Point, step: Iterate, barrier: PerItem) -> PerItem:
        at, sides = point.iterate, self.sides
        own = inner(point.derivatives.gradient, step.values[: sides.width])
        own += inner(sides.softness * at.y, step.y)
        return own + barrier * inner(self.damping - 1 / at.slack, step.slack)

    def error(self, point: Point, barrier: PerItem = 0.0) -> PerItem:
        """`E_μ`, equation (5)."""
        (_, y, slack, z), (dual, primal, _) = point.iterate, point.residuals
        of_dual = np.maximum(1, (abs(y).sum(0) + z.sum(0)) / max(1, len(y) + len(z)) / _S_MAX)
        of_products = np.maximum(1, z.sum(0) / max(1, len(z)) / _S_MAX)
        products = largest(slack * z - barrier) / of_products
        return np.maximum(np.maximum(largest(dual) / of_dual, largest(primal)), products)

    def damped(self, point: Point, barrier: PerItem) -> Residuals:
        """The residuals that a Newton step on the barrier problem removes."""
        damping = self.sides.summed(self.sides.sign * self.damping * barrier)
        return point.residuals._replace(dual=point.residuals.dual - damping)


def units_for(start: Array) -> Array:
    """They bring each unknown within a factor of 10 of 1. A tiny start may only stand for zero."""
    sizes = np.where(start != 0, abs(start), 1.0)
    return (sizes / sizes.clip(0.1, 10)).clip(1e-3)


def _factors(slopes: Array, sizes: PerItem, most: float) -> PerItem:
    """They bring `slopes` down to `most`, and `sizes` up to 1."""
    sizes = np.where(np.asarray(sizes) > 0, sizes, 1.0)
    return np.minimum(most / np.maximum(slopes, 1e-300), np.maximum(1.0, 1 / sizes))
