"""Newton steps along the central path of a convex quadratic program, on the host.

Where thousands of linear inequalities compete, a guess of the rows that bind changes with each
step. Here every row binds a little, by the ratio of its multiplier to its slack, and those ratios
sharpen together (Mehrotra, 1992). Each step is also a step of the proximal method of multipliers
(Friedlander and Orban, 2012), which makes its system quasi-definite whatever the rank of the rows.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchsfp.linalg.saddle import (
    Array,
    DenseSaddle,
    Rows,
    SparseSaddle,
    equilibrate,
    refined_solve,
    scaled,
)

_MOST_STEPS = 200
_FRUITLESS_STEPS = 20
_LEAST_REGULARIZATION = 1e-14


class Program(NamedTuple):
    """Minimise `½ xᵀ square x + linear · x` with `(x, rows x)` between `lower` and `upper`.

    A row with `softness` may leave its bounds, at a cost of its squared distance over twice that.
    """

    square: Rows | None
    linear: Array
    rows: Rows
    lower: Array
    upper: Array
    softness: Array


class Iterate(NamedTuple):
    x: Array
    multipliers: Array
    error: float
    """The largest of the relative primal and dual residuals and the gap."""


def central_path(program: Program, *, dense: bool) -> Iterator[Iterate]:
    """The iterates from near `x = 0`, for as long as they improve. They may leave the bounds."""
    program, x_unit, y_unit = _balanced(program)
    path, least, fruitless = _Path(program, dense), math.inf, 0
    for _ in range(_MOST_STEPS):
        with np.errstate(all="ignore"):
            if not path.advance():
                return
        yield Iterate(path.x * x_unit, path.y * y_unit, path.error)
        fruitless = 0 if path.distance < 0.9 * least else fruitless + 1
        least = min(least, path.distance) if not fruitless else least
        if fruitless == _FRUITLESS_STEPS:
            return


def _balanced(program: Program) -> tuple[Program, Array, Array]:
    """The program with entries, bounds and costs near 1, and the units of `x` and multipliers."""
    left, right = equilibrate(None, program.rows)
    lower, upper = (b * np.concatenate([1 / right, left]) for b in (program.lower, program.upper))
    # What the bounds force on x says more of its size than what they allow, unless it is rounding.
    allowed = _typical(np.append(lower, upper), 0.5) or 1.0
    size = _typical(np.zeros(len(lower)).clip(lower, upper), 0.9)
    size = size if size > 1e-10 * allowed else allowed
    x_unit = right * size
    linear = program.linear * x_unit
    square = None if program.square is None else scaled(program.square, x_unit, x_unit)
    stiffness = np.divide(
        (size / left) ** 2, program.softness, where=program.softness > 0, out=0 * left
    )
    cost = (
        _typical(
            np.concatenate([linear, () if square is None else square.diagonal(), stiffness]), 0.9
        )
        or 1.0
    )
    balanced = Program(
        square=None if square is None else square / cost,
        linear=linear / cost,
        rows=scaled(program.rows, left, right),
        lower=lower / size,
        upper=upper / size,
        softness=program.softness * cost * (left / size) ** 2,
    )
    return balanced, x_unit, left * cost / size


def _typical(values: Array, share: float) -> float:
    """A quantile of the sizes, but for those that stand for zero or infinity."""
    sizes = abs(values[abs(values) < 1e19])
    sizes = np.sort(sizes[sizes > 1e-10 * sizes.max(initial=0)])
    return float(sizes[int(share * (len(sizes) - 1) + 0.5)]) if len(sizes) else 0.0


class _Path:
    """`values` is `x` and then the value that each row is to have.

    Each finite bound on one of them is a side: `sign · (values[entry] − bound) + slack = 0`.
    """

    def __init__(self, program: Program, dense: bool) -> None:
        self.program, self.width = program, program.rows.shape[1]
        self.saddle = (DenseSaddle if dense else SparseSaddle)(program.square, program.rows)
        lower, upper = program.lower, program.upper
        self.is_equation = (lower == upper)[self.width :]
        has_sides = np.concatenate([np.ones(self.width, bool), ~self.is_equation])
        below, above = (np.flatnonzero(np.isfinite(b) & has_sides) for b in (lower, upper))
        self.entry = np.concatenate([below, above])
        self.sign = np.repeat([-1.0, 1.0], [len(below), len(above)])
        self.bound = np.concatenate([lower[below], upper[above]])
        self.values, self.y = (
            np.zeros(len(lower)).clip(lower, upper),
            np.zeros(len(self.is_equation)),
        )
        self.slack, self.force = np.ones((2, len(self.entry)))
        self.regularization, self.floor = 1e-8, _LEAST_REGULARIZATION
        self.has_begun = False

    @property
    def x(self) -> Array:
        return self.values[: self.width]

    def _on_entries(self, by_side: Array) -> Array:
        return np.bincount(self.entry, by_side, len(self.values)).astype(float, copy=False)

    def _measure(self) -> None:
        program, saddle, x = self.program, self.saddle, self.x
        bend = 0 * x if saddle.square is None else saddle.square @ x
        image, pull = saddle.rows @ x, saddle.columns @ self.y
        self.dual = np.concatenate([bend + program.linear + pull, -self.y])
        self.dual += self._on_entries(self.sign * self.force)
        self.dual[self.width :][self.is_equation] = 0
        self.primal = image - self.values[self.width :] - program.softness * self.y
        self.sides = self.sign * (self.values[self.entry] - self.bound) + self.slack
        gap = float(self.slack @ self.force)
        self.mean_gap = gap / max(1, len(self.slack))
        primal = max(
            abs(self.primal).max(initial=0), abs(self.sides / (1 + self.slack)).max(initial=0)
        )
        dual = abs(self.dual).max()
        cost = abs(x @ bend) + abs(x @ program.linear) + self.y**2 @ program.softness
        gap += abs(self.y @ self.primal) + abs(self.values @ self.dual)
        self.distance = primal + dual + self.mean_gap
        self.error = max(
            primal / (1 + abs(x).max()), dual / (1 + abs(pull).max()), gap / (cost + 1e-6)
        )

    def advance(self) -> bool:
        """One step, unless no regularization gives a usable factor."""
        while self.floor < 1e-2:
            try:
                self._step() if self.has_begun else self._begin()
            except _Spoilt:
                self.floor = self.regularization = 30 * self.regularization
            else:
                self._measure()
                return math.isfinite(self.distance)
        return False

    def _begin(self) -> None:
        """Mehrotra's start: a least-squares point, with slacks and forces moved well above 0."""
        room = self.sign * (self.bound - self.values[self.entry])
        # A distant bound must not pull the start towards itself.
        self.slack = room + 1
        self.force = 1 / self.slack
        self._measure()
        self._factor()
        values, y, slack, force = self._direction(self.slack * self.force)
        self.values, self.y = self.values + values, self.y + y
        slack, force = self.slack + slack, self.force + force
        lift, push = (max(10.0, -1.5 * v.min(initial=0)) for v in (slack, force))
        self.slack = slack + lift
        self.force = (force + push) * np.minimum(1, 1e3 * lift / self.slack)
        self.has_begun = True

    def _step(self) -> None:
        self._factor()
        products = self.slack * self.force
        values, y, slack, force = self._direction(products)
        primal = dual = 1.0
        if len(products):
            primal, dual = self._reach(slack, force, 1.0)
            gap = (self.slack + primal * slack) @ (self.force + dual * force)
            target = self.mean_gap * min(1.0, gap / products.sum()) ** 3
            values, y, slack, force = self._direction(products + slack * force - target)
            primal, dual = self._reach(slack, force, 0.99)
        self.values, self.slack = self.values + primal * values, self.slack + primal * slack
        self.y, self.force = self.y + dual * y, self.force + dual * force
        self.floor = max(_LEAST_REGULARIZATION, self.floor / 2)
        self.regularization = max(self.floor, self.regularization / 5)

    def _reach(self, slack: Array, force: Array, share: float) -> tuple[float, float]:
        """The primal and dual step lengths that keep slacks and forces positive."""
        primal, dual = (
            share / max(share, -(change / now).min())
            for change, now in ((slack, self.slack), (force, self.force))
        )
        return primal, dual

    def _factor(self) -> None:
        self.give = self.slack + self.regularization * self.force
        stiffness = self._on_entries(self.force / self.give) + self.regularization
        self.top = stiffness[: self.width]
        self.yielding = ~self.is_equation / stiffness[self.width :]
        self.bottom = self.yielding + self.program.softness + self.regularization
        if not self.saddle.factor(self.top, self.bottom):
            raise _Spoilt

    def _direction(self, excess: Array) -> tuple[Array, Array, Array, Array]:
        """The Newton step that removes the residuals, and `excess` of each slack times force."""
        free_force = (self.force * self.sides - excess) / self.give
        pull = -self.dual - self._on_entries(self.sign * free_force)
        on_x, on_rows = pull[: self.width], pull[self.width :]
        x, y, error = refined_solve(
            self.saddle, self.top, self.bottom, on_x, self.yielding * on_rows - self.primal, 1e-12
        )
        if not error < 1e-6:
            raise _Spoilt
        values = np.concatenate([x, self.yielding * (on_rows + y)])
        force = free_force + self.force / self.give * self.sign * values[self.entry]
        return values, y, -(excess + self.slack * force) / self.force, force


class _Spoilt(Exception):
    """Rounding has ruined a factor."""
