"""Algorithm A of Wächter and Biegler (2006): Newton steps on a sequence of barrier problems.

Some things are added for starts that are far from feasible. Where the bounds block step after step,
the barrier parameter may rise again, and after a run of such steps restoration begins early. The
Hessian's shift also damps the steps, and multipliers that run away with it are estimated afresh.
Each item of a batch makes its own choices; `items` marks those that a method is to serve.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchsfp.linalg.by_item import Array, PerItem, each, for_all, largest, merged, placed, taken
from torchsfp.linalg.primal_dual import Iterate
from torchsfp.methods.interior_point import starts
from torchsfp.methods.interior_point.barrier import BarrierProblem, Point, Trial, units_for
from torchsfp.methods.interior_point.inertia import KKTMatrix
from torchsfp.methods.interior_point.line_search import Filter, LineSearch
from torchsfp.methods.interior_point.method import InteriorPoint
from torchsfp.methods.progress import Unsuitable
from torchsfp.problem.program import Derivatives, Program
from torchsfp.problem.rows import inside

_KAPPA_EPSILON, _MOST_FIRST_Y = 10.0, 1e3
_JAMMED = 0.01
_BLOCKED, _MOST_BLOCKED_STEPS = 0.1, 8
# Far from feasible, a shift raises the multipliers, whose Hessian then needs a larger shift.
_RUNAWAY_SHIFT = 1e6
# Restoration aims at this share of θ, and accepts the paper's 0.9.
_RESTORED, _SOFTNESS, _RESTORING_STEPS = 1e-3, 1e-4, 60
_RESTORING_TOL = 1e-8


class UnusableStart(Unsuitable):
    def __init__(self, items: PerItem) -> None:
        super().__init__("a function or its derivative is NaN or infinite at the start")
        self.items = items


@dataclass(frozen=True)
class FilterState:
    iterate: Iterate
    barrier: PerItem
    filter: Filter
    error: PerItem
    """`E₀`."""
    shift: PerItem
    """The last one that the Hessian needed, or more if its step was too long."""
    step_size: PerItem
    blocked_steps: PerItem
    is_jammed: PerItem
    """Whether the line search cut the last step to a sliver, as it does on a kink."""
    least_theta: PerItem
    """Where restoration last converged short of its aim, or zero once it has done so in vain."""


class FilterPath:
    """It keeps the derivatives of the latest iterate, and can find them again from any state."""

    def __init__(self, method: InteriorPoint, problem: BarrierProblem, *, dense: bool) -> None:
        self.method, self.problem, self._dense = method, problem, dense
        diagonal = for_all(problem.is_fixed, problem.units) + problem.pull
        self._matrix = KKTMatrix(problem.sides, diagonal, problem.program.spares, dense=dense)
        self._latest: Point | None = None
        self._inherited: tuple[Iterate, Derivatives] | None = None
        self._first: Point

    @classmethod
    def scaled_at_start(
        cls, method: InteriorPoint, program: Program, *, dense: bool
    ) -> "FilterPath":
        (lower, upper), units = program.box, units_for(program.start)
        values = program.at(
            units * inside(program.start / units, lower / units, upper / units, method.bound_push)
        )
        first = program.derivatives(values, 1.0, np.zeros(program.softness.shape))
        if not (is_usable := first.is_finite & values.is_finite).all():
            raise UnusableStart(~is_usable)
        problem = BarrierProblem(program, first, method.max_gradient)
        path, trial = cls(method, problem, dense=dense), problem.trial(values)
        path._first = problem.point(problem.placed(trial, method.bound_push), trial, first)
        return path

    def for_items(self, index: Array) -> "FilterPath":
        other = FilterPath(self.method, self.problem.for_items(index), dense=self._dense)
        if (latest := self._latest) is not None:
            other._inherited = taken(latest.iterate, index), latest.unscaled.for_items(index)
        return other

    def point(self, state: FilterState) -> Point:
        if self._latest is None or self._latest.iterate.values is not state.iterate.values:
            at, trial = state.iterate, self.problem.at(state.iterate.values)
            if self._inherited and all(map(np.array_equal, at, self._inherited[0])):
                self._latest = self.problem.point(at, trial, self._inherited[1])
            else:
                self._latest = self.problem.differentiated(at, trial)[0]
        assert self._latest is not None
        return self._latest

    def start(self, y: Array | None = None) -> FilterState:
        """Given the rows' multipliers `y`, it is a warm start."""
        warm = None if y is None else starts.warm(self.problem, y, self.method.barrier)
        if warm is not None:
            state, is_usable = self._begun(warm[0], self.problem.at(warm[0].values), warm[1])
            if is_usable.all():
                return state
        everyone = each(True, self._first.iterate.y)
        at = starts.with_least_squares_multipliers(
            self._first, self._matrix, everyone, _MOST_FIRST_Y
        )
        state, is_usable = self._begun(at, self._first.trial, each(self.method.barrier, at.y))
        if not is_usable.all():
            raise UnusableStart(~is_usable)
        return state

    def way_down(self, state: FilterState, items: PerItem) -> tuple[FilterState, PerItem]:
        """A new start below the KKT point of `state`, for the items at a saddle or a maximum."""
        at, fall = starts.below_saddle(self.problem, self.point(state), self._matrix, items)
        if not (items := fall > 0).any():
            return state, items
        barrier = np.maximum(state.barrier, fall / 100 / max(1, len(at.z)))
        barrier = np.minimum(self.method.barrier, barrier)
        at = merged(items, at._replace(z=np.maximum(at.z, barrier / at.slack)), state.iterate)
        lower, is_usable = self._begun(at, self.problem.at(at.values), barrier)
        return merged(items & is_usable, lower, state), items & is_usable

    def binding(self, state: FilterState, items: PerItem) -> Array:
        """The multipliers, and zero where a bound does not bind."""
        here, matrix = self.point(state), self._matrix
        matrix.load(here.derivatives.hessian, here.derivatives.jacobian)
        system, items = matrix.factored(state.iterate, 0 * state.shift, items)
        binds = system.binding_sides(matrix.saddle, items)
        return self.problem.multipliers(here) * ~self.problem.sides.is_free(binds)

    def _begun(self, at: Iterate, trial: Trial, barrier: PerItem) -> tuple[Any, PerItem]:
        """A state, and the items whose derivatives are finite there."""
        point, is_finite = self.problem.differentiated(at, trial)
        if point is None:
            return None, is_finite
        self._latest, filter = point, Filter.empty(np.fmax(1.0, self.problem.theta(at, trial)))
        blanks = (each(blank, at.y) for blank in (0.0, 0.0, 0, False, np.inf))
        return FilterState(at, barrier, filter, self.problem.error(point), *blanks), is_finite

    def step(self, state: FilterState, tol: PerItem) -> tuple[FilterState, PerItem]:
        """And the items that neither a step nor restoration takes further.

        `μ` falls to a tenth of `tol`.
        """
        if (has_run_away := state.shift > _RUNAWAY_SHIFT).any():
            theta = self.problem.theta(*self.point(state)[:2])
            state = self._with_fresh_multipliers(
                state, has_run_away & ~state.filter.is_small(theta)
            )
        has_moved = state.blocked_steps >= _MOST_BLOCKED_STEPS
        if has_moved.any():
            state = replace(state, blocked_steps=state.blocked_steps * ~has_moved)
            state, has_moved = self._restored(state, has_moved)
        if (items := ~has_moved & (state.least_theta > 0)).any():
            state, has_stepped = self._newton_step(state, tol, items)
            has_moved, items = has_moved | has_stepped, items & ~has_stepped
        if items.any():
            state, is_restored = self._restored(state, items)
            has_moved = has_moved | is_restored
        return state, ~has_moved

    def _with_fresh_multipliers(self, state: FilterState, items: PerItem) -> FilterState:
        if not items.any():
            return state
        here = self.point(state)
        at = starts.with_least_squares_multipliers(here, self._matrix, items)
        point, is_finite = self.problem.differentiated(at, here.trial)
        if point is None or not is_finite.all():
            return state
        self._latest = point
        return replace(state, iterate=at, shift=state.shift * ~items)

    def _newton_step(
        self, before: FilterState, tol: PerItem, items: PerItem
    ) -> tuple[FilterState, PerItem]:
        problem, matrix, here, state = self.problem, self._matrix, self.point(before), before
        at, is_solved = here.iterate, items
        while is_solved.any():
            reach = _KAPPA_EPSILON * state.barrier
            is_solved = is_solved & (problem.error(here, state.barrier) <= reach) & (reach > tol)
            state = self._with_lower_barrier(state, tol, is_solved)
        matrix.load(here.derivatives.hessian, here.derivatives.jacobian)
        residuals, products = problem.damped(here, state.barrier), at.slack * at.z
        excess = products - state.barrier
        system, step, shift, items = matrix.corrected(at, residuals, excess, state.shift, items)
        if not items.any():
            return before, items
        is_blocked = items & (at.step_lengths(step, 1.0)[0] < _BLOCKED)
        if (
            is_blocked.any()
            and (rises := is_blocked & (products.mean(0) / 2 > state.barrier)).any()
        ):
            barrier = np.where(rises, products.mean(0) / 2, state.barrier)
            state = replace(state, barrier=barrier, filter=state.filter.cleared(rises))
            residuals, excess = problem.damped(here, barrier), products - barrier
            step = merged(rises, system.step(matrix.saddle, residuals, excess, rises)[0], step)

        def corrected(violations: Array, items: PerItem) -> Iterate:
            return system.step(matrix.saddle, residuals._replace(primal=violations), excess, items)[
                0
            ]

        tau = np.maximum(self.method.boundary_fraction, 1 - np.maximum(state.barrier, 1e-12))
        search = LineSearch(problem, here, step, state.barrier, tau, state.filter)
        allowed = search.longest
        search.keep_near(shift > 0)
        point, filter, size, items = search.run(corrected, self.method.corrections, items)
        self._latest, error = point, problem.error(point)
        damped = shift * np.fmin(100, allowed / size)  # as Marquardt's, after a step that was cut
        is_spent = (
            items
            & search.is_tiny
            & (_KAPPA_EPSILON * state.barrier <= tol)
            & (error >= state.error)
        )
        state = FilterState(
            point.iterate,
            state.barrier,
            filter,
            error,
            np.where(shift > 0, damped, state.shift),
            size,
            (state.blocked_steps + 1) * (is_blocked & ~search.is_nearly_feasible),
            size < _JAMMED * search.longest,
            state.least_theta,
        )
        items = items & ~is_spent
        state = merged(items, self._with_lower_barrier(state, tol, search.is_tiny), before)
        # Items that took no step have not moved in `point` either.
        return state if is_spent.any() else replace(state, iterate=point.iterate), items

    def _with_lower_barrier(self, state: FilterState, tol: PerItem, items: PerItem) -> FilterState:
        """Equation (7)."""
        if not items.any():
            return state
        method, barrier = self.method, state.barrier
        lower = np.minimum(method.barrier_factor * barrier, barrier**method.barrier_power)
        lower = np.where(lower < 10 * tol, tol / 11, lower)  # so close a stop would waste a step
        barrier = np.where(items, np.minimum(barrier, lower), barrier)
        return replace(state, barrier=barrier, filter=state.filter.cleared(items))

    def _restored(self, state: FilterState, items: PerItem) -> tuple[FilterState, PerItem]:
        """Section 3.3: steps on the squared violation alone, to a point that the filter accepts."""
        problem, here = self.problem, self.point(state)
        theta = problem.theta(here.iterate, here.trial)
        items = items & (theta > 100 * problem.eps * abs(here.trial.rows).sum(0))
        if not items.any():
            return state, items
        if not items.all():
            index = np.flatnonzero(items)
            part = self.for_items(index)._restored(taken(state, index), items[index])
            return placed((state, items), index, part)
        phi = problem.phi(here.iterate, here.trial, state.barrier)
        filter = state.filter.augmented(theta, phi, items)
        at, items, least = self._less_violated(replace(state, filter=filter), here)
        # A second end at much the same violation shows that no feasible point is near.
        is_cornered = np.isfinite(least) & (2 * least > state.least_theta)
        state = replace(
            state, least_theta=np.where(is_cornered, 0.0, np.minimum(least, state.least_theta))
        )
        items = items & ~is_cornered
        if not items.any():
            return state, items
        begun, is_usable = self._begun(at, problem.at(at.values), state.barrier)
        if not (items := items & is_usable).any():
            return state, items
        state = merged(
            items,
            replace(begun, filter=filter, is_jammed=items, least_theta=state.least_theta),
            state,
        )
        return self._with_fresh_multipliers(state, items), items

    def _less_violated(self, state: FilterState, here: Point) -> tuple[Iterate, PerItem, PerItem]:
        """A point, the items that have one, and `θ` for those that converged short of the aim."""
        problem, sides, at = self.problem, self.problem.sides, here.iterate
        theta, size = problem.theta(at, here.trial), np.minimum(1.0, largest(here.residuals.primal))
        barrier = np.minimum(self.method.barrier, np.maximum(state.barrier, size))
        push, found, is_found = np.minimum(self.method.bound_push, barrier), at, theta < 0
        elastic = problem.elastic(_SOFTNESS * size, at, np.sqrt(barrier))
        path = FilterPath(self.method, elastic, dense=self._dense)
        trial = path.problem.at(inside(at.values, sides.lower, sides.upper, push))
        inner, going = path._begun(path.problem.placed(trial, push), trial, barrier)
        least = each(np.inf, at.y)
        for _ in range(_RESTORING_STEPS):
            if not going.any():
                break
            inner = path._with_fresh_multipliers(inner, inner.shift > _RUNAWAY_SHIFT)
            inner, going = path._newton_step(inner, 1e-12, going)
            new = inner.iterate._replace(y=0 * at.y)
            trial = problem.trial(path.point(inner).trial.values)
            left, phi = problem.theta(new, trial), problem.phi(new, trial, state.barrier)
            is_good = going & (left <= 0.9 * theta) & state.filter.accepts(left, phi)
            new = new._replace(z=np.minimum(state.barrier / new.slack, 1e3))
            found, is_found = merged(is_good, new, found), is_found | is_good
            going = going & ~(is_found & (left <= _RESTORED * theta))
            has_converged = going & (inner.error < _RESTORING_TOL)
            least, going = np.where(has_converged, left, least), going & ~has_converged
        return found, is_found, least
