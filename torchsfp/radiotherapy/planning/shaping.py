"""Direct aperture optimisation: the method of multipliers, around a search over apertures.

The free plan tells which goals can be met, what the objectives can reach, and which voxels matter.
The apertures are not fitted to its fluence: they grow from none, under the plan's own objective.
"""

import hashlib
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.delivery.apertures import leaf_limits
from torchsfp.radiotherapy.delivery.collimator import Collimator, Segments
from torchsfp.radiotherapy.delivery.saved import load_state, save_state
from torchsfp.radiotherapy.delivery.search import Hinge, Merit, Search, packed
from torchsfp.radiotherapy.delivery.sequencing import sequenced
from torchsfp.radiotherapy.outcome.outcome import Outcome, PlanStatus
from torchsfp.radiotherapy.planning.aperture_terms import Objective, Term, terms_of
from torchsfp.radiotherapy.planning.dose_bounds import DoseBound, images_of
from torchsfp.radiotherapy.planning.options import Options
from torchsfp.radiotherapy.planning.sparing import Sparing
from torchsfp.radiotherapy.planning.stages import Stages, Stopped
from torchsfp.radiotherapy.planning.watched_rows import WatchedRows
from torchsfp.radiotherapy.planning.weighted import WeightedSum
from torchsfp.sets.boxes import Box

_GROWING_ROUNDS, _SETTLING_ROUNDS, _ROUNDS_BEFORE_GIVING_WAY, _MOST_ROUNDS = 10, 8, 90, 110
_PASSES, _MOST_NEW_A_BEAM = 3, 4
# As shares of the dose scale: how near its limit a voxel is watched, and how far a move takes it.
_NEAR, _REACH = 0.1, 0.03
# The price of as much beam-on time as open fields would need.
_BEAM_ON_COST = 0.003
_CHECKPOINT, _CHECKPOINT_SECONDS = "solve-apertures.npz", 5.0


class Shaping:
    """`best` is the plan so far, which outlasts a stop."""

    def __init__(self, collimator: Collimator, grid_shape: tuple[int, ...] | None) -> None:
        self.collimator, self.grid_shape = collimator, grid_shape
        self.best: Segments | None = None
        self._rank: tuple[float, ...] = (math.inf,)

    def delivered(self, free: Outcome, judged: Callable[[Tensor], Outcome]) -> Outcome:
        """A run that was stopped before it had apertures gets those nearest to its fluence."""
        collimator, notes = self.collimator, []
        if self.best is None:
            self.best = sequenced(collimator, free.weights)
            notes.append("The apertures were only fitted to the fluence so far, and not optimised.")
        segments = collimator.in_order(self.best)
        outcome = judged(torch.from_numpy(collimator.fluence(segments)))
        pairs = zip(free.goals, outcome.goals, strict=True)
        if lost := [f"'{now.text}'" for before, now in pairs if before.met and not now.met]:
            notes.append(
                f"A free fluence meets {', '.join(lost)}. More apertures, or looser limits on the "
                "leaves, may do so too."
            )
        apertures = collimator.apertures(segments)
        return replace(outcome, apertures=apertures, free_fluence=free, notes=tuple(notes))

    def optimise(
        self,
        stages: Stages,
        held: Sequence[DoseBound],
        sparing: Sparing | None,
        weighted: WeightedSum | None,
    ) -> None:
        self.stages, self.terms = stages, terms_of(stages, held, sparing is not None)
        self.objective = Objective(stages, held, sparing, weighted)
        averages = [bound.map for bound in held if not bound.by_voxel]
        self.rows = WatchedRows(stages.influence, averages, stages.x, self.grid_shape)
        self.segments, self.round = self.collimator.closed(np.zeros(0, np.int64)), 0
        self._open_weight = float(stages.x.mean()) * len(self.collimator.gaps) or 1.0
        self._is_done = False
        if not self._resume():
            wanted = [each.voxels for each in self.objective.preferences]
            self._watch(self._images(stages.x), wanted)
        saved_at = time.perf_counter()
        while not self._is_done:
            if time.perf_counter() > stages.deadline:
                self._save()
                raise Stopped(PlanStatus.TIME_LIMIT)
            self._round()
            if self._is_done or time.perf_counter() > saved_at + _CHECKPOINT_SECONDS:
                self._save()
                saved_at = time.perf_counter()

    def _fluence(self) -> Tensor:
        return torch.from_numpy(self.collimator.fluence(self.segments)).to(self.stages.x.device)

    def _images(self, x: Tensor) -> list[Tensor]:
        return images_of((term.bound for term in self.terms), x)

    def _watch(self, images: Sequence[Tensor], more: Sequence[np.ndarray] = ()) -> None:
        """Once a voxel that is not watched passes its limit, all that are near theirs are added."""
        near, is_due = [np.zeros(0, np.int64), *more], not self.round
        for term, image in zip(self.terms, images, strict=True):
            if term.bound.by_voxel:
                excess = term.bound.sign * (image.numpy(force=True) - term.aim)
                near.append(term.places[excess > -_NEAR * self.stages.scale])
                is_due |= bool((self.rows.rows_of(term.places[excess > 0]) < 0).any())
        if is_due:
            self.rows.add(np.concatenate(near))

    def _merit(self, search: Search) -> Merit:
        self.segments, linear = search.segments, search.image()
        doses, hinges = self.rows.doses(self._fluence(), linear), []
        averages = iter(range(len(self.rows.averages)))
        for term in self.terms:
            is_average = not term.bound.by_voxel
            rows = np.array([next(averages)]) if is_average else self.rows.rows_of(term.places)
            own = np.where(rows >= 0, doses[rows], -term.bound.sign * math.inf)
            # Until the dose has a shape, the free plan tells better which voxels to exempt.
            hinges.append(term.hinge(rows, own if self.round > 1 else self._free_doses(term)))
        hinges += [
            Hinge(self.rows.rows_of(each.voxels), each.upper, each.limits, each.weights)
            for each in self.objective.preferences
        ]
        table = packed(hinges, doses, _REACH * self.stages.scale)
        price = _BEAM_ON_COST * self.stages.scale / self._open_weight
        return Merit(self.rows.tiles, doses - linear, table, self.objective.prices, price)

    def _free_doses(self, term: Term) -> np.ndarray:
        return term.bound.map(self.stages.x).numpy(force=True)

    def _round(self) -> None:
        count, beams = self.collimator.limits.count, len(self.collimator.gaps)
        search = Search(self.collimator, self.segments.copy(), self.rows.tiles)
        merit = self._merit(search)
        growth = min(-(-count // _GROWING_ROUNDS), _MOST_NEW_A_BEAM * beams)
        for _ in range(-(-growth // beams)):
            search.add(merit, growth)
            search.weigh(merit)
        # Late rounds mend a few voxels, and gain more from new multipliers than from more passes.
        for _ in range(_PASSES if self.round < _GROWING_ROUNDS + _SETTLING_ROUNDS else 1):
            search.move_leaves(merit)
            search.weigh(merit)
        self.segments, self.round = search.segments, self.round + 1
        if self.round >= _GROWING_ROUNDS // 2:
            self._judge()

    def _judge(self) -> None:
        """Keep the plan if it is the best, and update the multipliers."""
        x = self._fluence()
        images = self._images(x)
        pairs = list(zip(self.terms, images, strict=True))
        misses = {term: float(term.bound.shortfall(image)) for term, image in pairs}
        firm = [term for term in self.terms if term.is_firm]
        rank: list[float] = []
        for level in sorted({term.level for term in firm}):
            own = [misses[term] for term in firm if term.level == level]
            rank += [sum(miss != 0 for miss in own), sum(own)]
        # Of plans that meet the goals, the latest has had the most work on its objective.
        if tuple(rank) <= self._rank or self.best is None:
            self.best, self._rank = self.segments.copy(), tuple(rank)
        if self.stages.log is not None:
            weights = self.segments.weights
            self.stages.log.record(x, {"apertures": len(weights), "total_weight": weights.sum()})
        is_settled = self.round >= _GROWING_ROUNDS + _SETTLING_ROUNDS and not any(rank)
        self._is_done = is_settled or self.round >= _MOST_ROUNDS
        first_missed = min((t.level for t in firm if misses[t]), default=(True, math.inf))
        for term, image in pairs if self.round >= _GROWING_ROUNDS else ():
            is_lesser = term.is_firm and term.level > first_missed
            if self.round > _ROUNDS_BEFORE_GIVING_WAY and is_lesser:
                term.give_way()
            else:
                term.update(image.numpy(force=True), misses[term] != 0)
        if not self._is_done:
            self.rows.follow(x)
            self._watch(images)

    def _identity(self) -> str:
        settings = f"{self.stages.settings} {self.collimator.limits}".encode()
        return hashlib.sha256(settings + self.stages.x.numpy(force=True).tobytes()).hexdigest()

    def _save(self) -> None:
        if (folder := self.stages.journal.folder) is None:
            return
        state: dict[str, Any] = {
            "progress": [np.array([self.round, self._is_done]), np.array(self._rank)],
            "segments": list(vars(self.segments).values()),
            "best": [] if self.best is None else list(vars(self.best).values()),
            "multipliers": [term.multipliers for term in self.terms],
            "growth": [np.array([term.growth for term in self.terms])],
            "places": self.rows.batches,
            "slopes": self.rows.slopes,
        }
        save_state(folder / _CHECKPOINT, self._identity(), state)

    def _resume(self) -> bool:
        folder = self.stages.journal.folder
        if folder is None or not (state := load_state(folder / _CHECKPOINT, self._identity())):
            return False
        self.round, self._is_done = state["progress"][0].tolist()
        self._rank, self.segments = tuple(state["progress"][1]), Segments(*state["segments"])
        self.best = Segments(*state["best"]) if state["best"] else None
        saved = zip(self.terms, state["multipliers"], state["growth"][0], strict=True)
        for term, multipliers, growth in saved:
            term.multipliers, term.growth = multipliers, float(growth)
        self.rows.use_slopes(state["slopes"])
        for places in () if self._is_done else state["places"]:
            self.rows.add(places)
        return True


def shaping_for(
    case: Case, options: Options, domain: Box, min_spot: Tensor | None
) -> Shaping | None:
    limits = leaf_limits(
        options.apertures,
        options.min_aperture_weight,
        options.min_opening_mm,
        options.interdigitation,
    )
    if limits is None:
        return None
    collimator = Collimator(case, limits)
    lower, upper = domain.bounds_like(torch.zeros(case.shape[1], dtype=torch.float64))
    if lower.any() or upper.isfinite().any() or min_spot is not None:
        raise ValueError(
            "with apertures the leaves decide each beamlet's weight, so it can have no bounds of "
            "its own; give the apertures a least weight instead"
        )
    if options.smooth is not None:
        raise ValueError("smoothing changes single beamlets, so it cannot be used with apertures")
    if options.sharded:
        raise ValueError("apertures are optimised in one process, so the case cannot be sharded")
    return Shaping(collimator, case.grid_shape)
