"""The filter line-search algorithm of Wächter and Biegler (2006), in their words and symbols.

`θ` is the violation of the equations that tie the rows to their values, and `φ` the barrier
function. A step must lower one of them, and improve on every pair in the filter.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from torchsfp.linalg.primal_dual import Iterate, NewtonSystem, Residuals
from torchsfp.linalg.saddle import Array
from torchsfp.methods.interior_point.inertia import KKTMatrix
from torchsfp.methods.interior_point.method import InteriorPoint
from torchsfp.methods.interior_point.restoration import restoring_steps
from torchsfp.methods.interior_point.scaled import Scaled, Trial
from torchsfp.methods.interior_point.survey import Survey, inside
from torchsfp.methods.progress import Unsuitable
from torchsfp.problem.program import Derivatives

_KAPPA_EPSILON, _KAPPA_SIGMA, _KAPPA_DAMPING, _KAPPA_CORRECTION = 10.0, 1e10, 1e-5, 0.99
_GAMMA_THETA, _GAMMA_PHI, _GAMMA_ALPHA, _ETA_PHI = 1e-5, 1e-8, 0.05, 1e-8
_S_THETA, _S_PHI, _S_MAX = 1.1, 2.3, 100.0
_MOST_FIRST_MULTIPLIER = 1e3


@dataclass(frozen=True)
class FilterState:
    iterate: Iterate
    barrier: float
    filter: Array
    """A row `(θ, φ)` for each corner."""
    first_theta: float
    error: float = math.inf
    """The scaled KKT error `E₀`."""
    shift: float = 0.0
    """The last one that the Hessian needed."""
    step_size: float = 0.0


class _Point(NamedTuple):
    """An iterate with its values and derivatives."""

    iterate: Iterate
    trial: Trial
    derivatives: Derivatives
    gradient: Array
    """Of the Lagrangian, but for the bounds."""
    residuals: Residuals


class FilterPath:
    def __init__(self, method: InteriorPoint, survey: Survey) -> None:
        self.method, program = method, survey.program
        box = program.lower[: program.width], program.upper[: program.width]
        self._start = program.at(inside(program.start, *box, method.bound_push))
        first = program.derivatives(self._start, 1.0, np.zeros(len(program.softness)))
        if first is None or not math.isfinite(self._start.objective + self._start.rows.sum()):
            raise Unsuitable("a function or its derivative is NaN or infinite at the start")
        self.scaled = Scaled(program, first, method.max_gradient)
        self.sides, self._first = self.scaled.sides, self.scaled.of(first)
        self._matrix = KKTMatrix(self.sides, self.scaled.is_fixed, dense=survey.factor[0])
        self._eps = torch.finfo(program.point.x.dtype).eps
        is_alone = self.sides.summed(np.ones(len(self.sides.sign)))[self.sides.entry] == 1
        self._damping = _KAPPA_DAMPING * is_alone  # keeps an unknown from fleeing its only bound
        self._latest: _Point | None = None

    def x(self, at: Iterate) -> Array:
        return self.scaled.x(at.values)

    def objective(self, state: FilterState) -> float:
        return self._point(state.iterate).trial.values.objective

    def multipliers(self, at: Iterate) -> Array:
        """Signed, for each value of the original program."""
        signed = self.scaled.original_multipliers(self.sides.multipliers(at))
        if (is_fixed := self.scaled.is_fixed).any():
            gradient = self.scaled.program.gradient(
                self._point(at).trial.values, signed[len(is_fixed) :]
            )
            signed[: len(is_fixed)][is_fixed] = -gradient[is_fixed]
        return signed

    # ---- starts ----

    def cold_start(self) -> FilterState:
        """Section 3.6. The rows' multipliers are a least-squares estimate."""
        trial, sides, first = self.scaled.trial(self._start), self.sides, self._first
        at = self._placed(trial, self.method.bound_push)
        if len(at.y):
            self._matrix.load(first.hessian * 0, first.jacobian)
            unit = at._replace(z=1e-20 * at.slack)
            if (system := self._matrix.factored(unit, 1.0)) is not None:
                dual = sides.residuals(at, first.gradient, trial.rows).dual
                y = system.step(self._matrix.saddle, Residuals(dual, 0 * at.y, 0 * at.z), 0 * at.z)[
                    0
                ].y
                y = y * (sides.softness == 0)
                at = at._replace(y=y) if abs(y).max() <= _MOST_FIRST_MULTIPLIER else at
        return self._begun(at, trial, self.method.barrier)

    def warm_start(self, x: Array, y: Array) -> FilterState:
        """The barrier is as small as the KKT error of `x` and the rows' multipliers `y` allows."""
        sides, scaled = self.sides, self.scaled
        trial = scaled.at(
            inside(scaled.unknowns(x), sides.lower[: len(x)], sides.upper[: len(x)], 1e-9)
        )
        y = y * scaled.factor / scaled.row_factors
        at = self._placed(trial, 0.0)._replace(y=y)
        if (found := scaled.derivatives(trial, y)) is None:
            return self.cold_start()
        signed = np.concatenate([-(found.gradient + y @ found.jacobian), y])
        z = np.maximum(sides.sign * signed[sides.entry], 0)
        residuals = sides.residuals(at._replace(z=z), -signed[: len(x)], trial.rows)
        error = max(abs(residuals.primal).max(initial=0), np.minimum(z, at.slack).max(initial=0))
        error = max(error, abs(residuals.dual).max())
        barrier = float(np.clip(error**2, 1e-9, self.method.barrier))
        # Each side gets about the product μ, by raising the smaller of its slack and multiplier.
        room = np.minimum(
            barrier / np.maximum(z, barrier**0.5), (sides.upper - sides.lower)[sides.entry] / 4
        )
        values = at.values - sides.summed(sides.sign * np.maximum(room - at.slack, 0))
        slack = np.maximum(sides.room(values), room)
        at = Iterate(values, y, slack, np.maximum(z, barrier / slack))
        return self._begun(at, scaled.at(values), barrier)

    def _placed(self, trial: Trial, push: float) -> Iterate:
        """The rows' values are the rows themselves, but inside their bounds."""
        sides, width = self.sides, self.sides.width
        rows = inside(trial.rows, sides.lower[width:], sides.upper[width:], push)
        values = np.concatenate([self.scaled.unknowns(trial.values.x), rows])
        return Iterate(values, np.zeros(len(rows)), sides.room(values), np.ones(len(sides.sign)))

    def _begun(self, at: Iterate, trial: Trial, barrier: float) -> FilterState:
        if (point := self._differentiated(at, trial)) is None:
            raise Unsuitable("a derivative is NaN or infinite at the start")
        first_theta = max(1.0, self._theta(at, trial))
        return FilterState(at, barrier, np.zeros((0, 2)), first_theta, self._error(point, 0.0))

    # ---- one iteration ----

    def step(self, state: FilterState, tol: float) -> FilterState | None:
        """None if neither a step nor restoration gets further. `μ` falls to a tenth of `tol`."""
        here = self._point(state.iterate)
        while self._error(here, state.barrier) <= _KAPPA_EPSILON * state.barrier > tol:
            state = self._with_lower_barrier(state, tol)
        at, barrier = here.iterate, state.barrier
        self._matrix.load(here.derivatives.hessian, here.derivatives.jacobian)
        damping = self.sides.summed(-self.sides.sign * self._damping * barrier)
        residuals = here.residuals._replace(dual=here.residuals.dual + damping)
        found = self._matrix.corrected(at, residuals, at.slack * at.z - barrier, state.shift)
        if found is not None:
            system, step, shift = found
            state = replace(state, shift=shift or state.shift)
            if (moved := self._line_search(state, here, system, residuals, step)) is not None:
                is_tiny = (abs(step.values) <= 10 * self._eps * abs(at.values)).all()
                if is_tiny and _KAPPA_EPSILON * barrier <= tol and moved.error >= state.error:
                    return None
                return self._with_lower_barrier(moved, tol) if is_tiny else moved
        return self._restored(state, here)

    def _with_lower_barrier(self, state: FilterState, tol: float) -> FilterState:
        method, barrier = self.method, state.barrier
        lower = max(tol / 11, min(method.barrier_factor * barrier, barrier**method.barrier_power))
        return replace(state, barrier=min(barrier, lower), filter=np.zeros((0, 2)))

    def _line_search(
        self,
        state: FilterState,
        here: _Point,
        system: NewtonSystem,
        residuals: Residuals,
        step: Iterate,
    ) -> FilterState | None:
        """Steps A-5 to A-8."""
        at, barrier, sides = here.iterate, state.barrier, self.sides
        theta, phi = self._theta(at, here.trial), self._phi(at, here.trial, barrier)
        slope = float(
            here.derivatives.gradient @ step.values[: sides.width]
            + (sides.softness * at.y) @ step.y
            + barrier * (self._damping - 1 / at.slack) @ step.slack
        )
        share = max(self.method.boundary_fraction, 1 - max(barrier, 1e-12))
        is_nearly_feasible = theta <= 1e-4 * state.first_theta
        # Beyond this step size the predicted decrease of φ counts for more than θ: equation (19).
        switch = (
            theta**_S_THETA / max(min(-slope, 1e100) ** _S_PHI, 1e-300) if slope < 0 else math.inf
        )
        least = min(_GAMMA_THETA, _GAMMA_PHI * theta / -slope) if slope < 0 else _GAMMA_THETA
        least = max(_GAMMA_ALPHA * (min(least, switch) if is_nearly_feasible else least), 1e-14)
        rounding = 10 * self._eps * abs(phi)
        is_tiny = (abs(step.values) <= 10 * self._eps * abs(at.values)).all()
        alpha = longest = at.step_lengths(step, share)[0]

        def tried(step: Iterate, size: float) -> tuple[FilterState | None, Array, float]:
            """The new state if the trial is accepted; and its residuals and `θ`."""
            new = at.moved(step, size, at.step_lengths(step, share)[1], size)
            trial = self.scaled.at(new.values)
            left = trial.rows - new.values[sides.width :] - sides.softness * new.y
            new_theta, new_phi = float(abs(left).sum()), self._phi(new, trial, barrier)
            by_armijo = alpha > switch and new_phi - phi <= _ETA_PHI * alpha * slope + rounding
            is_better = new_theta <= (1 - _GAMMA_THETA) * theta and theta > 0
            is_better |= new_phi - phi <= -_GAMMA_PHI * theta + rounding
            accepted = by_armijo if is_nearly_feasible and alpha > switch else is_better
            accepted = is_tiny or (accepted and self._passes(state, new_theta, new_phi - rounding))
            if not (accepted and math.isfinite(new_theta + new_phi)):
                return None, left, new_theta
            central = barrier / new.slack  # equation (16)
            new = new._replace(z=new.z.clip(central / _KAPPA_SIGMA, central * _KAPPA_SIGMA))
            if (point := self._differentiated(new, trial)) is None:
                return None, left, math.nan
            corners = state.filter if by_armijo else _with_corner(state.filter, theta, phi)
            error = self._error(point, 0.0)
            return replace(state, iterate=new, filter=corners, error=error, step_size=size), left, 0

        while alpha >= least or alpha == longest:
            moved, left, new_theta = tried(step, alpha)
            # Second-order corrections, against the Maratos effect: section 2.4.
            primal, size, earlier = residuals.primal, alpha, math.inf
            for _ in range(
                self.method.corrections if alpha == longest and new_theta >= theta else 0
            ):
                if moved is not None or not 0 < new_theta < _KAPPA_CORRECTION * earlier:
                    break
                primal, earlier = size * primal + left, new_theta
                corrected = residuals._replace(primal=primal)
                other = system.step(self._matrix.saddle, corrected, at.slack * at.z - barrier)[0]
                if not np.isfinite(other.values).all():
                    break
                size = at.step_lengths(other, share)[0]
                moved, left, new_theta = tried(other, size)
            if moved is not None:
                return moved
            alpha /= 2
        return None

    def _restored(self, state: FilterState, here: _Point) -> FilterState | None:
        """Section 3.3: a point with less violation, which the filter accepts."""
        at, sides, barrier = here.iterate, self.sides, state.barrier
        theta = self._theta(at, here.trial)
        if theta <= 100 * self._eps * abs(here.trial.rows).sum():
            return None
        corners = _with_corner(state.filter, theta, self._phi(at, here.trial, barrier))
        state, found = replace(state, filter=corners, step_size=0.0), None
        push = min(self.method.bound_push, max(barrier, 1e-8), theta / (10 * len(at.values)))
        bounds = (inside(far, sides.lower, sides.upper, push) for far in (sides.lower, sides.upper))
        for x in restoring_steps(self.scaled, here.trial.values.x, *bounds):
            trial = self.scaled.trial(self.scaled.program.at(x))
            new = self._placed(trial, push)
            new = new._replace(z=np.minimum(barrier / new.slack, 1e3))
            new_theta, new_phi = self._theta(new, trial), self._phi(new, trial, barrier)
            if new_theta <= 0.9 * theta and self._passes(state, new_theta, new_phi):
                found = new, trial
                if new_theta <= 0.1 * theta:
                    break
        if found is None or (point := self._differentiated(*found)) is None:
            return None
        return replace(state, iterate=found[0], error=self._error(point, 0.0))

    def way_down(self, state: FilterState) -> FilterState | None:
        """A lower point along negative curvature, if a KKT point has that."""
        here, sides = self._point(state.iterate), self.sides
        at, hessian = here.iterate, here.derivatives.hessian
        self._matrix.load(hessian, here.derivatives.jacobian)
        step = self._matrix.negative_curvature(at, abs(hessian.data).max(initial=0))
        if step is None:
            return None
        move, x = step.values[: sides.width], at.values[: sides.width]
        curvature = float(move @ (hessian @ move))

        def lagrangian(trial: Trial, values: Array) -> float:
            return trial.objective + at.y @ (trial.rows - values[sides.width :])

        before, first = lagrangian(here.trial, at.values), max(1, abs(x).max()) / abs(move).max()
        for size in first * np.outer(0.25 ** np.arange(12), [1, -1]).ravel():
            new = at.moved(step, size, 0, 0)
            if curvature < 0 and (new.slack > 0.01 * at.slack).all():
                trial = self.scaled.at(new.values)
                fall = float(before - lagrangian(trial, new.values))
                if fall > max(-curvature * size**2 / 4, 1e3 * self._eps * abs(before)):
                    barrier = max(
                        state.barrier, min(self.method.barrier, fall / 100 / max(1, len(at.z)))
                    )
                    new = new._replace(z=np.maximum(new.z, barrier / new.slack))
                    return self._begun(new, trial, barrier)
        return None

    # ---- measures ----

    def _point(self, at: Iterate) -> _Point:
        if self._latest is None or self._latest.iterate.values is not at.values:
            self._differentiated(at, self.scaled.at(at.values))
        assert self._latest is not None
        return self._latest

    def _differentiated(self, at: Iterate, trial: Trial) -> _Point | None:
        if (found := self.scaled.derivatives(trial, at.y)) is None:
            return None
        gradient = found.gradient + at.y @ found.jacobian
        residuals = self.sides.residuals(at, gradient, trial.rows)._replace(sides=0 * at.z)
        self._latest = _Point(at, trial, found, gradient, residuals)
        return self._latest

    def _theta(self, at: Iterate, trial: Trial) -> float:
        return float(
            abs(trial.rows - at.values[self.sides.width :] - self.sides.softness * at.y).sum()
        )

    def _phi(self, at: Iterate, trial: Trial, barrier: float) -> float:
        logs = (self._damping * at.slack - np.log(at.slack)).sum()
        return float(trial.objective + self.sides.softness @ at.y**2 / 2 + barrier * logs)

    def _passes(self, state: FilterState, theta: float, phi: float) -> bool:
        is_dominated = ((theta >= state.filter[:, 0]) & (phi >= state.filter[:, 1])).any()
        return theta <= 1e4 * state.first_theta and not is_dominated

    def _error(self, point: _Point, barrier: float) -> float:
        """`E_μ`, equation (5)."""
        (_, y, slack, z), residuals = point.iterate, point.residuals
        of_dual = max(_S_MAX, (abs(y).sum() + z.sum()) / max(1, len(y) + len(z))) / _S_MAX
        of_products = max(_S_MAX, z.sum() / max(1, len(z))) / _S_MAX
        products = abs(slack * z - barrier).max(initial=0) / of_products
        return float(
            max(abs(residuals.dual).max() / of_dual, abs(residuals.primal).max(initial=0), products)
        )


def _with_corner(corners: Array, theta: float, phi: float) -> Array:
    return np.vstack([corners, [(1 - _GAMMA_THETA) * theta, phi - _GAMMA_PHI * theta]])
