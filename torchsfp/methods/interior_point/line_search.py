"""The filter line search, with second-order correction (Wächter and Biegler, sections 2.3, 2.4).

A step must lower `θ` or `φ`, and may not be dominated by any corner `(θ, φ)` of the filter.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchsfp.linalg.primal_dual import Iterate
from torchsfp.linalg.saddle import Array
from torchsfp.methods.interior_point.barrier import BarrierProblem, Point, Trial

_GAMMA_THETA, _GAMMA_PHI, _GAMMA_ALPHA, _ETA_PHI = 1e-5, 1e-8, 0.05, 1e-8
_S_THETA, _S_PHI, _KAPPA_SIGMA, _KAPPA_CORRECTION = 1.1, 2.3, 1e10, 0.99
_THETA_MIN, _THETA_MAX = 1e-4, 1e4


class Filter(NamedTuple):
    first_theta: float
    corners: Array = np.zeros((0, 2))

    def accepts(self, theta: float, phi: float) -> bool:
        is_dominated = ((theta >= self.corners[:, 0]) & (phi >= self.corners[:, 1])).any()
        return theta <= _THETA_MAX * self.first_theta and math.isfinite(phi) and not is_dominated

    def augmented(self, theta: float, phi: float) -> "Filter":
        corner = (1 - _GAMMA_THETA) * theta, phi - _GAMMA_PHI * theta
        return Filter(self.first_theta, np.vstack([self.corners, corner]))

    def cleared(self) -> "Filter":
        return Filter(self.first_theta)


class Accepted(NamedTuple):
    point: Point
    filter: Filter
    step_size: float


class LineSearch:
    """Along `step` from `here`. No step takes more than the share `tau` of a slack."""

    def __init__(
        self,
        problem: BarrierProblem,
        here: Point,
        step: Iterate,
        barrier: float,
        tau: float,
        filter: Filter,
    ) -> None:
        self.problem, self.at, self.step = problem, here.iterate, step
        self.barrier, self.tau, self.filter = barrier, tau, filter
        self.violations = here.residuals.primal
        self.theta, self.phi = (
            problem.theta(self.at, here.trial),
            problem.phi(self.at, here.trial, barrier),
        )
        self.slope = problem.phi_slope(here, step, barrier)
        self.is_nearly_feasible = self.theta <= _THETA_MIN * filter.first_theta
        # Equation (19): beyond this step size, the predicted decrease of φ outweighs θ.
        self.switch = math.inf
        if self.slope < 0:
            self.switch = np.float64(self.theta) ** _S_THETA / np.float64(-self.slope) ** _S_PHI
        self.is_tiny = bool((abs(step.values) <= 10 * problem.eps * abs(self.at.values)).all())
        """Section 3.9: rounding hides what such a step does, so it is taken untested."""

    def run(self, corrected: Callable[[Array], Iterate], corrections: int) -> Accepted | None:
        """`corrected` gives the Newton step for other violations."""
        alpha = longest = self.at.step_lengths(self.step, self.tau)[0]
        while alpha == longest or alpha >= self._least_step():
            new, trial = self._moved(self.step, alpha)
            if (found := self._accepted(new, trial, alpha, alpha)) is not None:
                return found
            if alpha == longest and self.problem.theta(new, trial) >= self.theta:
                found = self._second_order(new, trial, alpha, corrected, corrections)
                if found is not None:
                    return found
            alpha /= 2
        return None

    def _least_step(self) -> float:
        """Equation (23)."""
        least = _GAMMA_THETA
        if self.slope < 0:
            least = min(least, _GAMMA_PHI * self.theta / -self.slope)
        return max(
            _GAMMA_ALPHA * (min(least, self.switch) if self.is_nearly_feasible else least), 1e-14
        )

    def _second_order(
        self,
        new: Iterate,
        trial: Trial,
        alpha: float,
        corrected: Callable[[Array], Iterate],
        most: int,
    ) -> Accepted | None:
        """The curvature of the rows may spoil a good step, which is the Maratos effect."""
        violations, size, earlier = self.violations, alpha, math.inf
        for _ in range(most):
            if not 0 < (theta := self.problem.theta(new, trial)) < _KAPPA_CORRECTION * earlier:
                break
            violations, earlier = (
                size * violations + self.problem.sides.violations(new, trial.rows),
                theta,
            )
            if not np.isfinite((step := corrected(violations)).values).all():
                break
            size = self.at.step_lengths(step, self.tau)[0]
            new, trial = self._moved(step, size)
            if (found := self._accepted(new, trial, alpha, size)) is not None:
                return found
        return None

    def _moved(self, step: Iterate, size: float) -> tuple[Iterate, Trial]:
        sides = self.problem.sides
        new = self.at.moved(step, size, self.at.step_lengths(step, self.tau)[1], size)
        # A slack follows its value, unless it is so small that rounding would lose it there.
        room = sides.room(new.values)
        slack = np.where(room > 1e-13 * abs(sides.bound), room, new.slack)
        central = self.barrier / slack  # equation (16)
        z = new.z.clip(central / _KAPPA_SIGMA, central * _KAPPA_SIGMA)
        return Iterate(new.values, new.y, slack, z), self.problem.at(new.values)

    def _accepted(self, new: Iterate, trial: Trial, alpha: float, size: float) -> Accepted | None:
        """A point where a function or its derivative is not finite is refused like any other."""
        theta = self.problem.theta(new, trial)
        phi = self.problem.phi(new, trial, self.barrier) - 10 * self.problem.eps * abs(self.phi)
        by_armijo = alpha > self.switch and phi - self.phi <= _ETA_PHI * alpha * self.slope
        if self.is_nearly_feasible and alpha > self.switch:
            is_better = by_armijo
        else:
            is_better = theta < (1 - _GAMMA_THETA) * self.theta
            is_better |= phi <= self.phi - _GAMMA_PHI * self.theta
        is_taken = self.is_tiny and math.isfinite(theta + phi)
        if not (is_taken or (is_better and self.filter.accepts(theta, phi))):
            return None
        if (point := self.problem.differentiated(new, trial)) is None:
            return None
        return Accepted(
            point, self.filter if by_armijo else self.filter.augmented(self.theta, self.phi), size
        )
