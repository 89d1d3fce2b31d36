"""Algorithm A of Wächter and Biegler (2006): Newton steps on a sequence of barrier problems.

Two things are added for starts that are far from feasible, where the bounds block step after step.
The barrier parameter may then rise again, and after a run of such steps restoration begins early.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from torchsfp.linalg.primal_dual import Iterate
from torchsfp.linalg.saddle import Array
from torchsfp.methods.interior_point import starts
from torchsfp.methods.interior_point.barrier import BarrierProblem, Point, Trial, units_for
from torchsfp.methods.interior_point.inertia import KKTMatrix
from torchsfp.methods.interior_point.line_search import Filter, LineSearch
from torchsfp.methods.interior_point.method import InteriorPoint
from torchsfp.methods.interior_point.survey import Survey, inside
from torchsfp.methods.progress import Unsuitable

_KAPPA_EPSILON = 10.0
_JAMMED = 0.01
_BLOCKED, _MOST_BLOCKED_STEPS = 0.1, 8
# Restoration aims at this share of θ, and accepts the paper's 0.9.
_RESTORED, _SOFTNESS, _RESTORING_STEPS = 1e-3, 1e-4, 60


@dataclass(frozen=True)
class FilterState:
    iterate: Iterate
    barrier: float
    filter: Filter
    error: float
    """`E₀`."""
    shift: float = 0.0
    """The last one that the Hessian needed."""
    step_size: float = 0.0
    blocked_steps: int = 0
    is_jammed: bool = False
    """Whether the line search cut the last step to a sliver, as it does on a kink."""


class FilterPath:
    """It keeps the derivatives of the latest iterate, and can find them again from any state."""

    def __init__(self, method: InteriorPoint, problem: BarrierProblem, *, dense: bool) -> None:
        self.method, self.problem, self._dense = method, problem, dense
        self._matrix = KKTMatrix(problem.sides, problem.is_fixed, dense=dense)
        self._latest: Point | None = None
        self._first: Point

    @classmethod
    def surveyed(cls, method: InteriorPoint, survey: Survey) -> "FilterPath":
        program = survey.program
        lower, upper = program.box
        units = units_for(program.start)
        values = program.at(
            units * inside(program.start / units, lower / units, upper / units, method.bound_push)
        )
        first = program.derivatives(values, 1.0, np.zeros(len(program.softness)))
        if first is None or not math.isfinite(values.objective + values.rows.sum()):
            raise Unsuitable("a function or its derivative is NaN or infinite at the start")
        problem = BarrierProblem(program, first, method.max_gradient)
        path, trial = cls(method, problem, dense=survey.factor[0]), problem.trial(values)
        path._first = problem.point(problem.placed(trial, method.bound_push), trial, first)
        return path

    def point(self, state: FilterState) -> Point:
        if self._latest is None or self._latest.iterate.values is not state.iterate.values:
            trial = self.problem.at(state.iterate.values)
            self._latest = self.problem.differentiated(state.iterate, trial)
        assert self._latest is not None
        return self._latest

    def start(self, y: Array | None = None) -> FilterState:
        """Given the rows' multipliers `y`, it is a warm start."""
        warm = None if y is None else starts.warm(self.problem, y, self.method.barrier)
        if warm is not None and (
            state := self._begun(warm[0], self.problem.at(warm[0].values), warm[1])
        ):
            return state
        at = starts.with_least_squares_multipliers(self._first, self._matrix)
        if (state := self._begun(at, self._first.trial, self.method.barrier)) is None:
            raise Unsuitable("a second derivative is NaN or infinite at the start")
        return state

    def way_down(self, state: FilterState) -> FilterState | None:
        """A new start below the KKT point of `state`, if that is a saddle or a maximum."""
        if (found := starts.below_saddle(self.problem, self.point(state), self._matrix)) is None:
            return None
        at, trial, fall = found
        barrier = min(self.method.barrier, max(state.barrier, fall / 100 / max(1, len(at.z))))
        return self._begun(at._replace(z=np.maximum(at.z, barrier / at.slack)), trial, barrier)

    def _begun(self, at: Iterate, trial: Trial, barrier: float) -> FilterState | None:
        if (point := self.problem.differentiated(at, trial)) is None:
            return None
        self._latest, first_theta = point, max(1.0, self.problem.theta(at, trial))
        return FilterState(at, barrier, Filter(first_theta), self.problem.error(point))

    def step(self, state: FilterState, tol: float) -> FilterState | None:
        """None if neither a step nor restoration gets further. `μ` falls to a tenth of `tol`."""
        here = self.point(state)
        if state.blocked_steps >= _MOST_BLOCKED_STEPS:
            state = replace(state, blocked_steps=0)
            if (restored := self._restored(state, here)) is not None:
                return restored
        return self._newton_step(state, here, tol) or self._restored(state, here)

    def _newton_step(self, state: FilterState, here: Point, tol: float) -> FilterState | None:
        problem, at, matrix = self.problem, here.iterate, self._matrix
        while problem.error(here, state.barrier) <= _KAPPA_EPSILON * state.barrier > tol:
            state = self._with_lower_barrier(state, tol)
        matrix.load(here.derivatives.hessian, here.derivatives.jacobian)
        residuals, products = problem.damped(here, state.barrier), at.slack * at.z
        found = matrix.corrected(at, residuals, products - state.barrier, state.shift)
        if found is None:
            return None
        system, step, shift = found
        is_blocked = at.step_lengths(step, 1.0)[0] < _BLOCKED
        if is_blocked and (central := float(products.mean()) / 2) > state.barrier:
            state = replace(state, barrier=central, filter=state.filter.cleared())
            residuals = problem.damped(here, central)
            step = system.step(matrix.saddle, residuals, products - central)[0]

        def corrected(violations: Array) -> Iterate:
            other = residuals._replace(primal=violations)
            return system.step(matrix.saddle, other, products - state.barrier)[0]

        tau = max(self.method.boundary_fraction, 1 - max(state.barrier, 1e-12))
        search = LineSearch(problem, here, step, state.barrier, tau, state.filter)
        if (taken := search.run(corrected, self.method.corrections)) is None:
            return None
        self._latest, error = taken.point, problem.error(taken.point)
        if search.is_tiny and _KAPPA_EPSILON * state.barrier <= tol and error >= state.error:
            return None
        blocked_steps = (
            state.blocked_steps + 1 if is_blocked and not search.is_nearly_feasible else 0
        )
        state = FilterState(
            taken.point.iterate,
            state.barrier,
            taken.filter,
            error,
            shift or state.shift,
            taken.step_size,
            blocked_steps,
            taken.step_size < _JAMMED * at.step_lengths(step, tau)[0],
        )
        return self._with_lower_barrier(state, tol) if search.is_tiny else state

    def _with_lower_barrier(self, state: FilterState, tol: float) -> FilterState:
        """Equation (7)."""
        method, barrier = self.method, state.barrier
        lower = min(method.barrier_factor * barrier, barrier**method.barrier_power)
        lower = tol / 11 if lower < 10 * tol else lower  # so close a stop would waste an iteration
        return replace(state, barrier=min(barrier, lower), filter=state.filter.cleared())

    def _restored(self, state: FilterState, here: Point) -> FilterState | None:
        """Section 3.3: steps on the squared violation alone, to a point that the filter accepts."""
        problem, at = self.problem, here.iterate
        theta = problem.theta(at, here.trial)
        if theta <= 100 * problem.eps * abs(here.trial.rows).sum():
            return None
        filter = state.filter.augmented(theta, problem.phi(at, here.trial, state.barrier))
        size = min(1.0, abs(here.residuals.primal).max())
        barrier = min(self.method.barrier, max(state.barrier, size))
        push, found = min(self.method.bound_push, barrier), None
        path = FilterPath(self.method, problem.elastic(_SOFTNESS * size), dense=self._dense)
        trial = path.problem.at(inside(at.values, problem.sides.lower, problem.sides.upper, push))
        inner = path._begun(path.problem.placed(trial, push), trial, barrier)
        for _ in range(_RESTORING_STEPS):
            if (
                inner is None
                or (inner := path._newton_step(inner, path.point(inner), 1e-12)) is None
            ):
                break
            new, trial = (
                inner.iterate._replace(y=0 * at.y),
                problem.trial(path.point(inner).trial.values),
            )
            left = problem.theta(new, trial)
            if left <= 0.9 * theta and filter.accepts(left, problem.phi(new, trial, state.barrier)):
                found = new._replace(z=np.minimum(state.barrier / new.slack, 1e3)), trial
            if (found and left <= _RESTORED * theta) or inner.error < 1e-11:
                break
        begun = found and self._begun(*found, state.barrier)
        return begun and replace(begun, filter=filter, shift=state.shift, is_jammed=True)
