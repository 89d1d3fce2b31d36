"""The filter line search, with second-order correction (Wächter and Biegler, sections 2.3, 2.4).

A step must lower `θ` or `φ`, and may not be dominated by any corner `(θ, φ)` of the filter. Each
item of a batch has its own step size, and one call of the functions tries them all.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchsfp.linalg.by_item import Array, PerItem, largest, merged
from torchsfp.linalg.primal_dual import Iterate
from torchsfp.methods.interior_point.barrier import BarrierProblem, Point, Trial

_GAMMA_THETA, _GAMMA_PHI, _GAMMA_ALPHA, _ETA_PHI = 1e-5, 1e-8, 0.05, 1e-8
_S_THETA, _S_PHI, _KAPPA_SIGMA, _KAPPA_CORRECTION = 1.1, 2.3, 1e10, 0.99
_THETA_MIN, _THETA_MAX = 1e-4, 1e4

Correction = Callable[[Array, PerItem], Iterate]


class Filter(NamedTuple):
    """A corner that an item does not have is infinite."""

    first_theta: PerItem
    corners: Array

    @classmethod
    def empty(cls, first_theta: PerItem) -> "Filter":
        return cls(first_theta, np.zeros((0, 2, *np.shape(first_theta))))

    def is_small(self, theta: PerItem) -> PerItem:
        return theta <= _THETA_MIN * self.first_theta

    def accepts(self, theta: PerItem, phi: PerItem) -> PerItem:
        is_dominated = ((theta >= self.corners[:, 0]) & (phi >= self.corners[:, 1])).any(0)
        return (theta <= _THETA_MAX * self.first_theta) & np.isfinite(phi) & ~is_dominated

    def augmented(self, theta: PerItem, phi: PerItem, items: PerItem) -> "Filter":
        if not items.any():
            return self
        corner = np.where(items, [(1 - _GAMMA_THETA) * theta, phi - _GAMMA_PHI * theta], math.inf)
        return Filter(self.first_theta, np.concatenate([self.corners, corner[None]]))

    def cleared(self, items: PerItem) -> "Filter":
        corners = np.where(items, math.inf, self.corners)
        is_used = (corners < math.inf).any(tuple(range(1, corners.ndim)))
        return Filter(self.first_theta, corners[is_used])


class Accepted(NamedTuple):
    point: Point
    filter: Filter
    step_size: PerItem
    items: PerItem
    """Those that have taken a step. The others stay."""


class LineSearch:
    """Along `step` from `here`. No step takes more than the share `tau` of a slack."""

    def __init__(
        self,
        problem: BarrierProblem,
        here: Point,
        step: Iterate,
        barrier: PerItem,
        tau: PerItem,
        filter: Filter,
    ) -> None:
        self.problem, self.here, self.at, self.step = problem, here, here.iterate, step
        self.barrier, self.tau, self.filter = barrier, tau, filter
        self.theta = problem.theta(self.at, here.trial)
        self.phi = problem.phi(self.at, here.trial, barrier)
        self.slope = problem.phi_slope(here, step, barrier)
        self.is_nearly_feasible = filter.is_small(self.theta)
        # Equation (19): beyond this step size, the predicted decrease of φ outweighs θ.
        switch = self.theta**_S_THETA / abs(self.slope) ** _S_PHI
        self.switch = np.where(self.slope < 0, switch, math.inf)
        self.is_tiny = (abs(step.values) <= 10 * problem.eps * abs(self.at.values)).all(0)
        """Section 3.9: rounding hides what such a step does, so it is taken untested."""
        self.longest = self.at.step_lengths(step, tau)[0]
        # What has been accepted so far, and the latest trial.
        self._new, self._size, self._tried = self.at, 0 * self.theta, (self.at, here.trial)
        self._is_taken = self._by_armijo = self.theta < 0

    def keep_near(self, items: PerItem) -> None:
        """For steps whose model has no minimum, so that their length tells nothing."""
        if items.any():
            x, step = (
                largest(at.values[: self.problem.sides.width]) for at in (self.at, self.step)
            )
            self.longest = np.fmin(self.longest, np.where(items, np.maximum(1, x) / step, 1.0))

    def run(self, corrected: Correction, corrections: int, items: PerItem) -> Accepted:
        """`corrected` gives the Newton step for other violations, of some items."""
        alpha, searching = self.longest, items
        refused = self._try(self.step, alpha, alpha, searching)
        if refused.any():
            self._second_order(refused, corrected, corrections)
        while True:
            while (searching := items & ~self._is_taken).any():
                alpha = np.where(searching, alpha / 2, alpha)
                items = items & (self._is_taken | (alpha >= self._least_step()))
                self._try(self.step, alpha, alpha, searching & items)
            if not self._is_taken.any():
                return Accepted(self.here, self.filter, self._size, self._is_taken)
            new, trial = self._tried
            trial = trial if new is self._new else self.problem.at(self._new.values)
            point, is_finite = self.problem.differentiated(self._new, trial)
            # A point where a derivative is not finite is refused like any other.
            if point is not None and (is_finite | ~self._is_taken).all():
                filter = self.filter.augmented(
                    self.theta, self.phi, self._is_taken & ~self._by_armijo
                )
                return Accepted(point, filter, self._size, self._is_taken)
            self._is_taken = self._is_taken & is_finite
            self._new = merged(self._is_taken, self._new, self.at)

    def _least_step(self) -> PerItem:
        """Equation (23)."""
        least = np.fmin(_GAMMA_THETA, _GAMMA_PHI * self.theta / abs(self.slope))
        least = np.where(self.slope < 0, least, _GAMMA_THETA)
        least = np.where(self.is_nearly_feasible, np.fmin(least, self.switch), least)
        return np.maximum(_GAMMA_ALPHA * least, 1e-14)

    def _second_order(self, items: PerItem, corrected: Correction, most: int) -> None:
        """The curvature of the rows may spoil a good step, which is the Maratos effect."""
        violations, size, earlier = self.here.residuals.primal, self.longest, math.inf
        items = items & (self.problem.theta(*self._tried) >= self.theta)
        for _ in range(most):
            (new, trial), theta = self._tried, self.problem.theta(*self._tried)
            if not (items := items & (theta > 0) & (theta < _KAPPA_CORRECTION * earlier)).any():
                break
            violations = size * violations + self.problem.sides.violations(new, trial.rows)
            step, earlier = corrected(violations, items), theta
            size = self.at.step_lengths(step, self.tau)[0]
            items = self._try(step, self.longest, size, items & np.isfinite(step.values).all(0))

    def _try(self, step: Iterate, alpha: PerItem, size: PerItem, items: PerItem) -> PerItem:
        """Returns the items that are refused. `alpha` is the size that a correction stands for."""
        if not items.any():
            return items
        new = merged(items, self._moved(step, size), self._new)
        self._tried = new, trial = new, self.problem.at(new.values)
        is_good, by_armijo = self._accepts(new, trial, alpha)
        is_good = is_good & items
        self._new = new if (is_good == items).all() else merged(is_good, new, self._new)
        self._size, self._by_armijo = merged(
            is_good, (size, by_armijo), (self._size, self._by_armijo)
        )
        self._is_taken = self._is_taken | is_good
        return items & ~is_good

    def _moved(self, step: Iterate, size: PerItem) -> Iterate:
        sides = self.problem.sides
        new = self.at.moved(step, size, self.at.step_lengths(step, self.tau)[1], size)
        # A slack follows its value, unless it is so small that rounding would lose it there.
        room = sides.room(new.values)
        slack = np.where(room > 1e-13 * abs(sides.bound), room, new.slack)
        central = self.barrier / slack  # equation (16)
        z = new.z.clip(central / _KAPPA_SIGMA, central * _KAPPA_SIGMA)
        return Iterate(new.values, new.y, slack, z)

    def _accepts(self, new: Iterate, trial: Trial, alpha: PerItem) -> tuple[PerItem, PerItem]:
        """And whether that is by Armijo's rule."""
        theta = self.problem.theta(new, trial)
        phi = self.problem.phi(new, trial, self.barrier) - 10 * self.problem.eps * abs(self.phi)
        by_armijo = (alpha > self.switch) & (phi - self.phi <= _ETA_PHI * alpha * self.slope)
        is_better = theta < (1 - _GAMMA_THETA) * self.theta
        is_better |= phi <= self.phi - _GAMMA_PHI * self.theta
        is_better = np.where(self.is_nearly_feasible & (alpha > self.switch), by_armijo, is_better)
        is_untested = self.is_tiny & np.isfinite(theta + phi)
        return is_untested | is_better & self.filter.accepts(theta, phi), by_armijo
