"""Mehrotra's predictor-corrector steps along the central path of a convex quadratic program.

Its Newton model is exact, so it needs no line search, and the iterates may leave the bounds on the
way (Mehrotra, 1992). Each step is also one of the proximal method of multipliers (Friedlander and
Orban, 2012), which makes its system quasi-definite whatever the rank of the rows.
"""

import copy
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from torchsfp.linalg.by_item import (
    Array,
    PerItem,
    each,
    for_all,
    inner,
    largest,
    merged,
    some,
    taken,
)
from torchsfp.linalg.item_matrices import AnyRows, ItemMatrices, largest_in_rows, rescaled
from torchsfp.linalg.item_saddles import Spares
from torchsfp.linalg.primal_dual import Iterate, NewtonSystem, Residuals, Sides
from torchsfp.linalg.saddle import equilibrate
from torchsfp.linalg.saddle_choice import saddle_for

_MOST_STEPS = 200
_FRUITLESS_STEPS = 20
_USABLE_ERROR, _ROUNDING = 1e-6, 1e-11
# Regularization holds back each step. Soft rows regularise the system, and can do with less.
_LEAST_REGULARIZATION, _LEAST_IF_SOFT = 1e-14, 1e-22


class QuadraticProgram(NamedTuple):
    """Minimise `½ xᵀ square x + linear · x` with `(x, rows x)` between `lower` and `upper`."""

    square: AnyRows | None
    linear: Array
    rows: AnyRows
    lower: Array
    upper: Array
    softness: Array


@dataclass(frozen=True)
class PathState:
    iterate: Iterate
    error: PerItem
    """The largest of the relative primal and dual residuals and the gap."""
    barrier: PerItem
    step_size: PerItem
    steps: PerItem
    regularization: PerItem
    least_regularization: PerItem
    least_distance: PerItem
    fruitless: PerItem

    @property
    def has_ended(self) -> PerItem:
        """Whether the steps have ceased to improve."""
        is_spent = (self.steps >= _MOST_STEPS) | (self.fruitless >= _FRUITLESS_STEPS)
        return is_spent | (self.least_regularization >= 1e-2)


class CentralPath:
    """The states are of the balanced program. `x` and `multipliers` give the original's."""

    def __init__(
        self, program: QuadraticProgram, *, dense: bool, spares: Spares | None = None
    ) -> None:
        self._program, self._units, self._dual_units = _balanced(program)
        self.sides, self._dense, self._spares = Sides(*self._program[3:]), dense, spares
        self._is_soft = len(program.softness) > 0 and program.softness.all()
        self._measured: tuple[Iterate, Residuals] | None = None

    @functools.cached_property
    def _saddle(self) -> Any:
        square, _, rows = self._program[:3]
        is_equation = self.sides.is_equation
        if isinstance(rows, ItemMatrices):
            is_equation = self.sides.is_hard_equation
        return saddle_for(square, rows, is_equation, dense=self._dense, spares=self._spares)

    def for_items(self, index: Array) -> "CentralPath":
        other, (square, _, rows) = copy.copy(self), self._program[:3]
        other._program = taken(self._program, index)._replace(
            square=square and square.for_items(index), rows=rows.for_items(index)
        )
        other._units, other._dual_units = self._units[:, index], self._dual_units[:, index]
        other.sides, other._measured = self.sides.for_items(index), None
        vars(other).pop("_saddle", None)
        return other

    def x(self, at: Iterate) -> Array:
        return (at.values * self._units)[: self.sides.width]

    def multipliers(self, at: Iterate) -> Array:
        return self.sides.multipliers(at) * self._dual_units

    def binding(self, state: PathState, items: PerItem) -> Array:
        """The multipliers, and zero where a bound does not bind."""
        system, items = self._factored(state, items)
        binds = system.binding_sides(self._saddle, items)
        return self.sides.multipliers(state.iterate) * self._dual_units * ~self.sides.is_free(binds)

    def __iter__(self) -> Iterator[PathState]:
        """For a lone item."""
        state = self.origin()
        while not state.has_ended:
            steps, state = state.steps, self.step(state)
            if state.steps > steps:
                yield state

    def origin(self) -> PathState:
        """Its step is to the first iterate, which is near `x = 0`."""
        values = np.zeros(self._units.shape).clip(self.sides.lower, self.sides.upper)
        slack = self.sides.room(values) + 1  # a distant bound must not draw the start to itself
        at = Iterate(values, np.zeros(self.sides.softness.shape), slack, 1 / slack)
        firsts = (math.inf, math.inf, 1.0, 0, 1e-8, 0.0, math.inf, 0)
        return PathState(at, *(each(first, values) for first in firsts))

    def step(self, state: PathState) -> PathState:
        """Where rounding has ruined a factor, the item stays, and is regularised more."""
        is_new = state.steps == 0
        is_due = is_new if some(is_new) else ~is_new
        with np.errstate(all="ignore"):
            system, is_sound = self._factored(state, is_due)
            following = state
            if some(is_sound):
                following, error = (self._start if some(is_new) else self._corrected)(state, system)
                is_sound = is_sound & (error < _USABLE_ERROR)
            if some(is_sound):
                following = self._judged(following, state)
        if is_sound.all():
            return following
        raised = 30 * state.regularization
        spoilt = replace(state, regularization=raised, least_regularization=raised)
        return merged(is_sound, following, merged(is_due, spoilt, state))

    def _factored(self, state: PathState, items: PerItem) -> tuple[NewtonSystem, PerItem]:
        system = NewtonSystem(self.sides, state.iterate, *[state.regularization] * 2)
        system.bottom[self._saddle.exact_rows] = 0
        return system, items & self._saddle.factor(system.top, system.bottom, items)

    def _start(self, state: PathState, system: NewtonSystem) -> tuple[PathState, PerItem]:
        """Mehrotra's start: a least-squares point, with slacks and `z` moved well above 0."""
        at = state.iterate
        step, error = self._direction(system, at.slack * at.z)
        at = at.moved(step, 1, 1, 1)
        lift, push = (np.fmax(10.0, -1.5 * v.min(0, initial=0)) for v in (at.slack, at.z))
        slack = at.slack + lift
        z = (at.z + push) * np.minimum(1, 1e3 * lift / slack)
        return replace(state, iterate=Iterate(at.values, at.y, slack, z)), error

    def _corrected(self, state: PathState, system: NewtonSystem) -> tuple[PathState, PerItem]:
        at = state.iterate
        products = at.slack * at.z
        step, error = self._direction(system, products)
        if len(products) and some(error < _USABLE_ERROR):
            primal, dual = at.step_lengths(step, 1.0)
            gap = inner(at.slack + primal * step.slack, at.z + dual * step.z)
            barrier = state.barrier * np.fmin(1.0, gap / products.sum(0)) ** 3
            step, second = self._direction(system, products + step.slack * step.z - barrier)
            error = np.maximum(error, second)
        primal, dual = at.step_lengths(step, 0.99)
        is_held_back = (state.fruitless > 1) | (state.regularization < _LEAST_REGULARIZATION)
        least = np.where(is_held_back & self._is_soft, _LEAST_IF_SOFT, _LEAST_REGULARIZATION)
        least = np.maximum(least, state.least_regularization / 2)
        following = replace(
            state,
            iterate=at.moved(step, primal, dual, dual),
            step_size=primal,
            regularization=np.maximum(least, state.regularization / 5),
            least_regularization=least,
        )
        return following, error

    def _judged(self, state: PathState, before: PathState) -> PathState:
        at = state.iterate
        residuals, curved, transposed = self._residuals(at)
        self._measured, x = (at, residuals), at.values[: self.sides.width]
        primal = np.maximum(largest(residuals.primal), largest(residuals.sides / (1 + at.slack)))
        dual, gap = largest(residuals.dual), inner(at.slack, at.z)
        barrier = gap / max(1, len(at.slack))
        cost = abs(inner(x, curved)) + abs(inner(x, self._program.linear))
        cost = cost + inner(at.y**2, self.sides.softness)
        gap = gap + abs(inner(at.y, residuals.primal)) + abs(inner(at.values, residuals.dual))
        error = np.maximum(primal / (1 + largest(x)), dual / (1 + largest(transposed)))
        # The cost of soft rows alone is positive, and may be of any size.
        error = np.maximum(error, gap / (cost + (1e-30 if self._is_soft else 1e-6)))
        # Unequal step lengths may hold one residual up while the others fall, which a product still
        # shows. With soft rows that stall must show, since it lowers the regularisation.
        parts = (
            np.maximum(primal, _ROUNDING)
            * np.maximum(dual, _ROUNDING)
            * np.maximum(barrier, _ROUNDING / 1e3)
        )
        distance = primal + dual + barrier if self._is_soft else np.cbrt(parts)
        improves = distance < 0.9 * state.least_distance
        judged = replace(
            state,
            error=error,
            barrier=barrier,
            steps=state.steps + 1,
            least_distance=np.where(improves, distance, state.least_distance),
            fruitless=(state.fruitless + 1) * ~improves,
        )
        if (is_finite := np.isfinite(distance)).all():
            return judged
        lost = replace(before, fruitless=before.fruitless + _FRUITLESS_STEPS)
        return merged(is_finite, judged, lost)

    def _residuals(self, at: Iterate) -> tuple[Residuals, Array, Array]:
        saddle, x = self._saddle, at.values[: self.sides.width]
        curved = 0 * x if saddle.square is None else saddle.square @ x
        transposed = saddle.columns @ at.y
        gradient = curved + self._program.linear + transposed
        return self.sides.residuals(at, gradient, saddle.rows @ x), curved, transposed

    def _direction(self, system: NewtonSystem, excess: Array) -> tuple[Iterate, PerItem]:
        rtol = 1e-12 if excess.ndim == 1 else _USABLE_ERROR / 10  # refining a few would cost all
        if self._measured is None or self._measured[0] is not system.at:
            self._measured = system.at, self._residuals(system.at)[0]
        return system.step(self._saddle, self._measured[1], excess, rtol=rtol)


def _balanced(program: QuadraticProgram) -> tuple[QuadraticProgram, Array, Array]:
    """The program with entries, bounds and costs near 1, and its values' and multipliers' units."""
    left, right = _equilibrated(program.rows, program.linear)
    lower, upper = (b * np.concatenate([1 / right, left]) for b in (program.lower, program.upper))
    # What the bounds force on x says more of its size than what they allow, unless it is rounding.
    allowed = _typical(np.concatenate([lower, upper]), 0.5, 1.0)
    size = _typical(np.zeros(lower.shape).clip(lower, upper), 0.9, 0.0)
    size = _shared_if_close(np.where(size > 1e-10 * allowed, size, allowed))
    x_unit, square, softness = right * size, program.square, program.softness
    linear = program.linear * x_unit
    stiffness = np.divide((size / left) ** 2, softness, where=softness > 0, out=0 * softness)
    curvature = linear[:0] if square is None else square.diagonal() * x_unit**2
    cost = _shared_if_close(_typical(np.concatenate([linear, curvature, stiffness]), 0.9, 1.0))
    root = x_unit / np.sqrt(cost)
    balanced = QuadraticProgram(
        square=None if square is None else rescaled(square, root, root),
        linear=linear / cost,
        rows=rescaled(program.rows, left * np.sqrt(cost) / size, root),
        lower=lower / size,
        upper=upper / size,
        softness=softness * cost * (left / size) ** 2,
    )
    units = np.concatenate([x_unit, size / left])
    return balanced, units, cost / units


def _equilibrated(rows: AnyRows, like: Array) -> tuple[Array, Array]:
    """Items share the factors of the columns."""
    if not isinstance(rows, ItemMatrices):
        return equilibrate(None, rows)
    left, right = (for_all(v, like) for v in equilibrate(None, rows.stacked()))
    if len(rows.values):
        sizes = largest_in_rows(rows.scaled(left, right))
        left = left / np.where(sizes > 0, sizes, 1.0)
        right = right + 0 * like
    return left, right


def _shared_if_close(sizes: PerItem) -> PerItem:
    """Items of like sizes need no scaling of their own, which would cost in every product."""
    if not np.ndim(sizes) or sizes.max() > 10 * sizes.min():
        return sizes
    return np.full(len(sizes), np.median(sizes))


def _typical(values: Array, share: float, otherwise: float) -> PerItem:
    """A quantile of the sizes, but for those that stand for zero or infinity."""
    sizes = np.where(abs(values) < 1e19, abs(values), 0.0)
    is_counted = sizes > 1e-10 * sizes.max(0)
    count, sizes = is_counted.sum(0), np.sort(np.where(is_counted, sizes, math.inf), 0)
    place = (share * np.maximum(count - 1, 0) + 0.5).astype(int)
    return np.where(count > 0, np.take_along_axis(sizes, place[None], 0)[0], otherwise)
