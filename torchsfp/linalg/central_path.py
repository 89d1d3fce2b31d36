"""Mehrotra's predictor-corrector steps along the central path of a convex quadratic program.

Its Newton model is exact, so it needs no line search, and the iterates may leave the bounds on the
way (Mehrotra, 1992). Each step is also one of the proximal method of multipliers (Friedlander and
Orban, 2012), which makes its system quasi-definite whatever the rank of the rows.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from torchsfp.linalg.primal_dual import Iterate, NewtonSystem, Residuals, Sides
from torchsfp.linalg.saddle import Array, Rows, equilibrate, inner, saddle_for, scaled

_MOST_STEPS = 200
_FRUITLESS_STEPS = 20
# Regularization holds back each step. Soft rows regularise the system, and can do with less.
_LEAST_REGULARIZATION, _LEAST_IF_SOFT = 1e-14, 1e-22


class QuadraticProgram(NamedTuple):
    """Minimise `½ xᵀ square x + linear · x` with `(x, rows x)` between `lower` and `upper`."""

    square: Rows | None
    linear: Array
    rows: Rows
    lower: Array
    upper: Array
    softness: Array


@dataclass(frozen=True)
class PathState:
    iterate: Iterate
    error: float = math.inf
    """The largest of the relative primal and dual residuals and the gap."""
    barrier: float = math.inf
    step_size: float = 1.0
    steps: int = 0
    regularization: float = 1e-8
    least_regularization: float = 0.0
    least_distance: float = math.inf
    fruitless: int = 0


class CentralPath:
    """The states are of the balanced program. `x` and `multipliers` give the original's."""

    def __init__(self, program: QuadraticProgram, *, dense: bool) -> None:
        program, self._units, self._dual_units = _balanced(program)
        self.sides = Sides(program.lower, program.upper, program.softness)
        self._linear = program.linear
        self._saddle = saddle_for(program.square, program.rows, self.sides.is_equation, dense=dense)
        self._is_soft = len(program.softness) > 0 and program.softness.all()
        self._measured: tuple[Iterate, Residuals] | None = None

    def x(self, at: Iterate) -> Array:
        return (at.values * self._units)[: self.sides.width]

    def multipliers(self, at: Iterate) -> Array:
        return self.sides.multipliers(at) * self._dual_units

    def __iter__(self) -> Iterator[PathState]:
        state = None
        while (state := self.step(state)) is not None:
            yield state

    def step(self, state: PathState | None) -> PathState | None:
        """The first state, near `x = 0`, or the next. None once they have ceased to improve."""
        state = state or PathState(self._origin())
        if state.steps == _MOST_STEPS or state.fruitless == _FRUITLESS_STEPS:
            return None
        while state.least_regularization < 1e-2:
            try:
                with np.errstate(all="ignore"):
                    return self._judged(
                        self._corrected(state) if state.steps else self._start(state)
                    )
            except _Spoilt:
                raised = 30 * state.regularization
                state = replace(state, regularization=raised, least_regularization=raised)
        return None

    def _origin(self) -> Iterate:
        values = np.zeros(len(self._units)).clip(self.sides.lower, self.sides.upper)
        slack = self.sides.room(values) + 1  # a distant bound must not draw the start to itself
        return Iterate(values, np.zeros(len(self.sides.softness)), slack, 1 / slack)

    def _start(self, state: PathState) -> PathState:
        """Mehrotra's start: a least-squares point, with slacks and `z` moved well above 0."""
        at = state.iterate
        at = at.moved(self._direction(self._factored(state), at.slack * at.z), 1, 1, 1)
        lift, push = (max(10.0, -1.5 * v.min(initial=0)) for v in (at.slack, at.z))
        slack = at.slack + lift
        z = (at.z + push) * np.minimum(1, 1e3 * lift / slack)
        return replace(state, iterate=Iterate(at.values, at.y, slack, z))

    def _corrected(self, state: PathState) -> PathState:
        at, system = state.iterate, self._factored(state)
        products = at.slack * at.z
        step = self._direction(system, products)
        if len(products):
            primal, dual = at.step_lengths(step, 1.0)
            gap = inner(at.slack + primal * step.slack, at.z + dual * step.z)
            barrier = state.barrier * min(1.0, gap / products.sum()) ** 3
            step = self._direction(system, products + step.slack * step.z - barrier)
        primal, dual = at.step_lengths(step, 0.99)
        is_held_back = self._is_soft and (
            state.fruitless > 1 or state.regularization < _LEAST_REGULARIZATION
        )
        least = _LEAST_IF_SOFT if is_held_back else _LEAST_REGULARIZATION
        least = max(least, state.least_regularization / 2)
        return replace(
            state,
            iterate=at.moved(step, primal, dual, dual),
            step_size=primal,
            regularization=max(least, state.regularization / 5),
            least_regularization=least,
        )

    def _judged(self, state: PathState) -> PathState | None:
        at = state.iterate
        residuals, curved, transposed = self._residuals(at)
        self._measured, x = (at, residuals), at.values[: self.sides.width]
        sides = residuals.sides / (1 + at.slack)
        primal = max(abs(residuals.primal).max(initial=0), abs(sides).max(initial=0))
        dual, gap = abs(residuals.dual).max(), inner(at.slack, at.z)
        barrier = float(gap / max(1, len(at.slack)))
        if not math.isfinite(distance := float(primal + dual + barrier)):
            return None
        cost = (
            abs(inner(x, curved))
            + abs(inner(x, self._linear))
            + inner(at.y**2, self.sides.softness)
        )
        gap += abs(inner(at.y, residuals.primal)) + abs(inner(at.values, residuals.dual))
        shares = (
            primal / (1 + abs(x).max()),
            dual / (1 + abs(transposed).max()),
            gap / (cost + 1e-6),
        )
        improves = distance < 0.9 * state.least_distance
        return replace(
            state,
            error=float(max(shares)),
            barrier=barrier,
            steps=state.steps + 1,
            least_distance=distance if improves else state.least_distance,
            fruitless=0 if improves else state.fruitless + 1,
        )

    def _residuals(self, at: Iterate) -> tuple[Residuals, Array, Array]:
        saddle, x = self._saddle, at.values[: self.sides.width]
        curved = 0 * x if saddle.square is None else saddle.square @ x
        transposed = saddle.columns @ at.y
        gradient = curved + self._linear + transposed
        return self.sides.residuals(at, gradient, saddle.rows @ x), curved, transposed

    def _factored(self, state: PathState) -> NewtonSystem:
        system = NewtonSystem(self.sides, state.iterate, state.regularization, state.regularization)
        if not self._saddle.factor(system.top, system.bottom):
            raise _Spoilt
        return system

    def _direction(self, system: NewtonSystem, excess: Array) -> Iterate:
        if self._measured is None or self._measured[0] is not system.at:
            self._measured = system.at, self._residuals(system.at)[0]
        step, error = system.step(self._saddle, self._measured[1], excess)
        if not error < 1e-6:
            raise _Spoilt
        return step


class _Spoilt(Exception):
    """Rounding has ruined a factor."""


def _balanced(program: QuadraticProgram) -> tuple[QuadraticProgram, Array, Array]:
    """The program with entries, bounds and costs near 1, and its values' and multipliers' units."""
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
    balanced = QuadraticProgram(
        square=None if square is None else square / cost,
        linear=linear / cost,
        rows=scaled(program.rows, left, right),
        lower=lower / size,
        upper=upper / size,
        softness=program.softness * cost * (left / size) ** 2,
    )
    units = np.concatenate([x_unit, size / left])
    return balanced, units, cost / units


def _typical(values: Array, share: float) -> float:
    """A quantile of the sizes, but for those that stand for zero or infinity."""
    sizes = abs(values[abs(values) < 1e19])
    sizes = np.sort(sizes[sizes > 1e-10 * sizes.max(initial=0)])
    return float(sizes[int(share * (len(sizes) - 1) + 0.5)]) if len(sizes) else 0.0
