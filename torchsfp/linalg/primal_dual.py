"""The Newton system of a primal-dual interior-point method (Nocedal and Wright, section 19.3).

The program is `min f(x)` with `(x, c(x))` between bounds. `values` holds `x`, and then the value
that each row is to have. Each finite bound on one of them is a side, with a slack and a multiplier
`z`, both positive. A row with `softness` may leave its bounds, at a cost of its squared distance
over twice that. The KKT conditions, for a barrier parameter `μ`, are

    dual:    ∇f + Jᵀ y + Σ sign · z = 0 on x,  and  −y + Σ sign · z = 0 on the rows' values
    primal:  c(x) − values − softness · y = 0
    sides:   sign · (value − bound) + slack = 0
    slack · z = μ

Eliminating the sides and the rows' values leaves a saddle-point system in `x` and `y`. Arrays may
hold a batch, as in `by_item.py`.
"""

from typing import Any, NamedTuple

import numpy as np

from torchsfp.linalg.by_item import (
    Array,
    Index,
    PerItem,
    as_slice,
    for_all,
    merged,
    of_first,
    zeros,
)
from torchsfp.linalg.saddle import refined_solve


class Iterate(NamedTuple):
    """A step has the same parts."""

    values: Array
    y: Array
    slack: Array
    z: Array

    def moved(self, step: "Iterate", primal: PerItem, dual: PerItem, of_y: PerItem) -> "Iterate":
        return Iterate(
            self.values + primal * step.values,
            self.y + of_y * step.y,
            self.slack + primal * step.slack,
            self.z + dual * step.z,
        )

    def step_lengths(self, step: "Iterate", share: PerItem) -> tuple[PerItem, PerItem]:
        """The fraction-to-the-boundary rule: the longest primal and dual steps, up to 1."""
        primal = share / np.fmax(share, -(step.slack / self.slack).min(0, initial=0))
        return primal, share / np.fmax(share, -(step.z / self.z).min(0, initial=0))


class Residuals(NamedTuple):
    dual: Array
    primal: Array
    sides: Array


class Sides:
    """The finite bounds, each with its `entry` of the values and a `sign`: 1 for an upper one.

    The items of a batch have the same sides and the same equations.
    """

    def __init__(self, lower: Array, upper: Array, softness: Array) -> None:
        self.lower, self.upper, self.softness = lower, upper, softness
        self.width = len(lower) - len(softness)
        least, most = of_first(lower), of_first(upper)
        self.is_equation = (least == most)[self.width :]
        self.is_hard_equation = self.is_equation & (of_first(softness) == 0)
        has_sides = np.concatenate([np.ones(self.width, bool), ~self.is_equation])
        below, above = (np.flatnonzero(np.isfinite(b) & has_sides) for b in (least, most))
        self.entry = np.concatenate([below, above])
        self.sign = for_all(np.repeat([-1.0, 1.0], [len(below), len(above)]), lower)
        self.bound = np.concatenate([lower[below], upper[above]])
        self._below, self._above, self._lowers = as_slice(below), as_slice(above), len(below)

    def for_items(self, index: Index) -> "Sides":
        return Sides(self.lower[:, index], self.upper[:, index], self.softness[:, index])

    def summed(self, by_side: Array) -> Array:
        """From a number for each side to their sum for each value."""
        if by_side.ndim == 1:
            return np.bincount(self.entry, by_side, len(self.lower)).astype(float, copy=False)
        sums = zeros(len(self.lower), by_side)
        sums[self._below] = by_side[: self._lowers]
        sums[self._above] += by_side[self._lowers :]
        return sums

    def room(self, values: Array) -> Array:
        return self.sign * (self.bound - values[self.entry])

    def violations(self, at: Iterate, rows: Array) -> Array:
        return rows - at.values[self.width :] - self.softness * at.y

    def residuals(self, at: Iterate, gradient: Array, rows: Array) -> Residuals:
        """`gradient` is `∇f + Jᵀ y`, and `rows` is `c(x)`."""
        dual = np.concatenate([gradient, -at.y]) + self.summed(self.sign * at.z)
        dual[self.width :][self.is_equation] = 0
        return Residuals(dual, self.violations(at, rows), at.slack - self.room(at.values))

    def multipliers(self, at: Iterate) -> Array:
        """One for each value: positive at an upper bound and negative at a lower one."""
        signed = self.summed(self.sign * at.z)
        signed[self.width :][self.is_equation] = at.y[self.is_equation]
        return signed

    def is_free(self, binds: Array) -> Array:
        """For each value, whether it has sides and none of them `binds`."""
        return (self.summed(np.ones(binds.shape)) > 0) & ~(self.summed(binds) > 0)


class NewtonSystem:
    """The system at one iterate. `primal` regularises the values, and `dual` the multipliers."""

    def __init__(self, sides: Sides, at: Iterate, primal: PerItem, dual: PerItem) -> None:
        self.sides, self.at = sides, at
        self._spread = at.slack + dual * at.z
        diagonal = sides.summed(at.z / self._spread) + primal
        self._inverse = 1 / np.where(
            for_all(sides.is_equation, diagonal), np.inf, diagonal[sides.width :]
        )
        self.top, self.bottom = diagonal[: sides.width], self._inverse + sides.softness + dual

    def step(
        self,
        saddle: Any,
        residuals: Residuals,
        excess: Array,
        items: PerItem = np.True_,
        rtol: float = 1e-12,
    ) -> tuple[Iterate, PerItem]:
        """The step that removes the residuals, and `excess` of each slack times `z`; and the
        relative error of its solve. `saddle` holds a factor for about `top` and `bottom`."""
        sides, at = self.sides, self.at
        free_z = (at.z * residuals.sides - excess) / self._spread
        right = -residuals.dual - sides.summed(sides.sign * free_z)
        on_x, on_rows = right[: sides.width], right[sides.width :]
        below = self._inverse * on_rows - residuals.primal
        x, y, error = refined_solve(saddle, self.top, self.bottom, on_x, below, rtol, items)
        values = np.concatenate([x, self._inverse * (on_rows + y)])
        z = free_z + at.z / self._spread * sides.sign * values[sides.entry]
        return Iterate(values, y, -(excess + at.slack * z) / at.z, z), error

    def binding_sides(self, saddle: Any, items: PerItem) -> Array:
        """Near an optimum, by Tapia's indicator, which needs no units: a step to `μ = 0` ends a
        side's slack or else its `z`. Only `items` have a factor; the others compare the two."""
        at = self.at
        if not items.any():
            return at.z > at.slack
        none = Residuals(0 * at.values, 0 * at.y, 0 * at.z)
        step, error = self.step(saddle, none, at.slack * at.z, items, rtol=1e-3)
        return merged(items & (error < 0.1), step.slack < -at.slack / 2, at.z > at.slack)
