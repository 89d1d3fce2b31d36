"""Lowering a piecewise quadratic merit over apertures: by new ones, their weights and their leaves.

New apertures come from column generation: each is the one along which the merit falls fastest.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torchsfp.radiotherapy.delivery.collimator import Collimator, Segments
from torchsfp.radiotherapy.delivery.tiles import HEIGHT, Tiles

_NEWTON_STEPS, _HALVINGS, _RIDGE = 4, 12, 1e-5


class Hinge(NamedTuple):
    """Each unit² by which one of `rows` lies beyond its limit costs half of its weight."""

    rows: np.ndarray
    upper: bool
    limits: np.ndarray | float
    weights: np.ndarray | float


@dataclass
class Merit:
    """The hinges of `offsets + tiles @ fluence`, plus `prices @ fluence`, plus `weight_price` for
    each unit of the apertures' total weight."""

    tiles: Tiles
    offsets: np.ndarray
    hinges: np.ndarray
    prices: np.ndarray
    weight_price: float = 0.0


def packed(hinges: Iterable[Hinge], doses: np.ndarray, reach: float) -> np.ndarray:
    """For each row two lower limits, two upper ones, and their four weights. Of more, those are
    kept that would cost most if the row's dose moved by `reach` towards them."""
    table, scores = np.zeros((8, len(doses)), np.float32), np.full((4, len(doses)), -np.inf)
    for rows, upper, limits, weights in hinges:
        limits, weights = np.broadcast_arrays(limits, weights, rows)[:2]
        excess = (doses[rows] - limits) * (1 if upper else -1) + reach
        score = np.where(excess > 0, weights * excess**2, excess)
        slots = 2 * upper + (scores[2 * upper + 1, rows] < scores[2 * upper, rows])
        wins = score > scores[slots, rows]
        slots, rows = slots[wins], rows[wins]
        table[slots, rows], table[4 + slots, rows] = limits[wins], weights[wins]
        scores[slots, rows] = score[wins]
    return np.ascontiguousarray(table.reshape(8, -1, HEIGHT).swapaxes(0, 1))


class Search:
    """It changes `segments` in place, and never raises the merit but to obey the least weight."""

    def __init__(self, collimator: Collimator, segments: Segments, tiles: Tiles) -> None:
        self.collimator, self.segments, self.tiles = collimator, segments, tiles
        self.columns = self._columns_of(segments)

    def _columns_of(self, segments: Segments) -> np.ndarray:
        from torchsfp.radiotherapy.delivery.kernels import add_columns

        out = np.zeros((len(segments), self.tiles.table.shape[1], HEIGHT), np.float32)
        add_columns(self.tiles.values, self.tiles.table, *self.collimator.openings(segments), out)
        return out.reshape(len(segments), self.tiles.height)

    def image(self, weights: np.ndarray | None = None) -> np.ndarray:
        """`tiles @ fluence`."""
        return (self.segments.weights if weights is None else weights).astype("f4") @ self.columns

    def _doses(self, merit: Merit, weights: np.ndarray | None = None) -> np.ndarray:
        return (merit.offsets + self.image(weights)).astype("f4").reshape(-1, HEIGHT)

    def _at(self, merit: Merit, weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The hinges' cost, and its first and second derivative in each row."""
        from torchsfp.radiotherapy.delivery.kernels import evaluate

        doses = self._doses(merit, weights)
        costs, slopes, curvatures = np.empty(len(doses)), *np.empty((2, *doses.shape), "f4")
        evaluate(merit.hinges, doses, costs, slopes, curvatures)
        return costs.sum(), slopes, curvatures

    def add(self, merit: Merit, most: int) -> None:
        """At most one aperture for each beam, where it pays and the count allows."""
        from torchsfp.radiotherapy.delivery.kernels import adjoint, cheapest_tips

        collimator, gradient = self.collimator, merit.prices.copy()
        most = min(most, collimator.limits.count - len(self.segments))
        if most <= 0:
            return
        slopes = self._at(merit, self.segments.weights)[1]
        adjoint(self.tiles.values, self.tiles.table, slopes, gradient)
        new, crosses = (
            collimator.closed(np.arange(len(collimator.gaps))),
            collimator.limits.interdigitation,
        )
        beams = zip(collimator.beamlets, collimator.gaps, new.tips, strict=True)
        sums = np.array([cheapest_tips(gradient, b, gap, crosses, tips) for b, gap, tips in beams])
        best = np.argsort(sums, kind="stable")[:most]
        new = new.chosen(best[sums[best] + merit.weight_price < 0])
        self.segments = self.segments.joined(new)
        self.columns = np.concatenate([self.columns, self._columns_of(new)])

    def weigh(self, merit: Merit) -> None:
        """Newton steps on the weights. Apertures that are better left out are dropped."""
        least = self.collimator.limits.min_weight
        if least and (self.segments.weights <= least).any():
            self._descend(merit, 0.0)
            # One that is too faint is raised, and its leaves then close in.
            weights = self.segments.weights
            self._keep((weights > least / 8) | (weights == weights.max(initial=0)))
            self.segments.weights = self.segments.weights.clip(least)
        self._descend(merit, least)
        self._drop_idle()

    def _descend(self, merit: Merit, least: float) -> None:
        weights, (owners, beamlets) = self.segments.weights, self.collimator.openings(self.segments)
        prices = np.bincount(owners, merit.prices[beamlets], len(weights)) + merit.weight_price
        cost, slopes, curvatures = self._at(merit, weights)
        for _ in range(_NEWTON_STEPS if len(weights) else 0):
            active = np.flatnonzero(curvatures)
            columns = self.columns[:, active].astype(np.float64)
            gradient = columns @ slopes.ravel()[active] + prices
            columns *= np.sqrt(curvatures.ravel()[active])
            step = _newton_point(columns @ columns.T, gradient, weights - least) + least - weights
            before = cost + prices @ weights
            for halvings in range(_HALVINGS):
                trial = (weights + step / 2**halvings).clip(least)
                cost, slopes, curvatures = self._at(merit, trial)
                if cost + prices @ trial < before:
                    weights = trial
                    break
            if cost + prices @ trial > before - 1e-5 * abs(before):
                break
        self.segments.weights = weights

    def move_leaves(self, merit: Merit) -> None:
        from torchsfp.radiotherapy.delivery.kernels import move_leaves

        collimator, segments, doses = self.collimator, self.segments, self._doses(merit)
        move_leaves(
            self.tiles.values, self.tiles.table, merit.hinges, merit.prices, doses,
            self.columns.reshape(len(segments), *doses.shape), collimator.beamlets, collimator.gaps,
            collimator.limits.interdigitation, segments.beams, segments.tips, segments.weights,
        )  # fmt: skip
        self._drop_idle()

    def _drop_idle(self) -> None:
        weights = self.segments.weights
        is_open = np.diff(self.segments.tips).any((1, 2))
        self._keep(is_open & (weights > 1e-3 * weights.max(initial=0)))

    def _keep(self, kept: np.ndarray) -> None:
        if not kept.all():
            self.segments, self.columns = self.segments.chosen(kept), self.columns[kept]


def _newton_point(hessian: np.ndarray, gradient: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The least point, without negative entries, of the quadratic model at `x`."""
    import scipy.linalg
    import scipy.optimize

    ridge = _RIDGE * hessian.diagonal().mean() or abs(gradient).max() / (x.max() or 1) or 1.0
    factor = scipy.linalg.cholesky(hessian + ridge * np.eye(len(x)))
    wanted = factor @ x - scipy.linalg.solve_triangular(factor, gradient, trans="T")
    return scipy.optimize.nnls(factor, wanted, maxiter=50 * len(x))[0]
