"""The Newton system of a primal-dual interior-point method (Nocedal and Wright, section 19.3).

The program is `min f(x)` with `(x, c(x))` between bounds. `values` holds `x`, and then the value
that each row is to have. Each finite bound on one of them is a side, with a slack and a multiplier
`z`, both positive. A row with `softness` may leave its bounds, at a cost of its squared distance
over twice that. The KKT conditions, for a barrier parameter `μ`, are

    dual:    ∇f + Jᵀ y + Σ sign · z = 0 on x,  and  −y + Σ sign · z = 0 on the rows' values
    primal:  c(x) − values − softness · y = 0
    sides:   sign · (value − bound) + slack = 0
    slack · z = μ

Eliminating the sides and the rows' values leaves a saddle-point system in `x` and `y`.
"""

from typing import NamedTuple

import numpy as np

from torchsfp.linalg.saddle import Array, Saddle, refined_solve


class Iterate(NamedTuple):
    """A step has the same parts."""

    values: Array
    y: Array
    slack: Array
    z: Array

    def moved(self, step: "Iterate", primal: float, dual: float, of_y: float) -> "Iterate":
        return Iterate(
            self.values + primal * step.values,
            self.y + of_y * step.y,
            self.slack + primal * step.slack,
            self.z + dual * step.z,
        )

    def step_lengths(self, step: "Iterate", share: float) -> tuple[float, float]:
        """The fraction-to-the-boundary rule: the longest primal and dual steps, up to 1."""
        primal = share / max(share, -(step.slack / self.slack).min(initial=0))
        return float(primal), float(share / max(share, -(step.z / self.z).min(initial=0)))


class Residuals(NamedTuple):
    dual: Array
    primal: Array
    sides: Array


class Sides:
    """The finite bounds, each with its `entry` of the values and a `sign`: 1 for an upper one."""

    def __init__(self, lower: Array, upper: Array, softness: Array) -> None:
        self.lower, self.upper, self.softness = lower, upper, softness
        self.width = len(lower) - len(softness)
        self.is_equation = (lower == upper)[self.width :]
        has_sides = np.concatenate([np.ones(self.width, bool), ~self.is_equation])
        below, above = (np.flatnonzero(np.isfinite(b) & has_sides) for b in (lower, upper))
        self.entry = np.concatenate([below, above])
        self.sign = np.repeat([-1.0, 1.0], [len(below), len(above)])
        self.bound = np.concatenate([lower[below], upper[above]])

    def summed(self, by_side: Array) -> Array:
        """From a number for each side to their sum for each value."""
        return np.bincount(self.entry, by_side, len(self.lower)).astype(float, copy=False)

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


class NewtonSystem:
    """The system at one iterate. `primal` regularises the values, and `dual` the multipliers."""

    def __init__(self, sides: Sides, at: Iterate, primal: Array | float, dual: float) -> None:
        self.sides, self.at = sides, at
        self._spread = at.slack + dual * at.z
        diagonal = sides.summed(at.z / self._spread) + primal
        self._inverse = ~sides.is_equation / diagonal[sides.width :]
        self.top, self.bottom = diagonal[: sides.width], self._inverse + sides.softness + dual

    def step(self, saddle: Saddle, residuals: Residuals, excess: Array) -> tuple[Iterate, float]:
        """The step that removes the residuals, and `excess` of each slack times `z`; and the
        relative error of its solve. `saddle` holds a factor for about `top` and `bottom`."""
        sides, at = self.sides, self.at
        free_z = (at.z * residuals.sides - excess) / self._spread
        right = -residuals.dual - sides.summed(sides.sign * free_z)
        on_x, on_rows = right[: sides.width], right[sides.width :]
        below = self._inverse * on_rows - residuals.primal
        x, y, error = refined_solve(saddle, self.top, self.bottom, on_x, below, 1e-12)
        values = np.concatenate([x, self._inverse * (on_rows + y)])
        z = free_z + at.z / self._spread * sides.sign * values[sides.entry]
        return Iterate(values, y, -(excess + at.slack * z) / at.z, z), error
