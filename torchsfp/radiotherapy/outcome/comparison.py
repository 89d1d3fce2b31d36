"""The same goals on other doses: this plan's on the CT's finer grid, and another plan's."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import scipy.sparse

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.grid import Grid, interpolated
from torchsfp.radiotherapy.goals.checks import Check, criterion_or_check
from torchsfp.radiotherapy.goals.errors import GoalError
from torchsfp.radiotherapy.goals.goal import Goal, Verdict
from torchsfp.radiotherapy.outcome.outcome import Outcome


@dataclass(frozen=True, eq=False)
class Comparison:
    """`reference_dose` is another plan's dose in each row of the case."""

    outcome: Outcome
    reference_dose: np.ndarray | None = None

    @property
    def goals(self) -> list[Goal]:
        """The goal of each of the outcome's verdicts."""
        return [each.goal for each in self.outcome.criteria] + [
            each.goal for each in self.outcome.checks
        ]

    @cached_property
    def reference(self) -> Outcome | None:
        """The other plan, judged alike. Its weights are not known, so these are this plan's."""
        if self.reference_dose is None:
            return None
        voxels = np.flatnonzero(self.reference_dose)
        return self.outcome.with_doses(voxels, self.reference_dose[voxels])

    @property
    def reference_verdicts(self) -> tuple[Verdict | None, ...]:
        """None for a robust goal, since the other plan's dose is known in one scenario only."""
        pairs = zip(self.goals, self.reference.verdicts if self.reference else (), strict=False)
        return tuple(None if goal.robust else verdict for goal, verdict in pairs)

    @cached_property
    def on_ct(self) -> tuple[Verdict | None, ...]:
        """For each goal, if the CT is finer than the dose grid, its verdict there.

        It is None for a goal that cannot be read there, as on more volume than the structure has,
        and for a user's metric, which may count on the dose grid's voxels.
        """
        anatomy, grid = self.outcome.case.anatomy, self.outcome.case.grid
        if anatomy is None or grid is None:
            return ()
        fine = anatomy.grid
        if math.prod(fine.voxel_size_mm) >= 0.99 * math.prod(grid.voxel_size_mm):
            return ()
        no_matrix = scipy.sparse.coo_array((fine.size, 1))
        case = Case(no_matrix, {}, grid_shape=fine.shape, voxel_size_mm=fine.voxel_size_mm)
        case.fractions = self.outcome.case.fractions
        case.structures = {name: anatomy.voxels(name) for name in anatomy.runs}  # sorted already
        outcome, everywhere = self.outcome, np.arange(grid.size)

        @cache
        def dose(hottest: bool | None) -> np.ndarray:
            own = outcome.dose if hottest is None else outcome.worst_dose_in(everywhere, hottest)
            return _dose_on(outcome, own, grid, fine)

        sides = [each.upper if each.robust else None for each in outcome.criteria]
        pairs = itertools.zip_longest(self.goals, sides)
        return tuple(_judged(goal, case, dose(side)) for goal, side in pairs)

    @property
    def disagreements(self) -> list[tuple[Verdict, Verdict]]:
        """The verdicts on the dose grid and on the CT's, where they differ."""
        return [
            (own, fine)
            for own, fine in zip(self.outcome.verdicts, self.on_ct, strict=False)
            if fine and (own.met, own.within_variation) != (fine.met, fine.within_variation)
        ]


def _dose_on(outcome: Outcome, coarse: np.ndarray, grid: Grid, fine: Grid) -> np.ndarray:
    """From the voxels that have a dose computed, or the air's zeros would make the skin cold."""
    known = np.zeros(grid.size)
    for voxels in (outcome.voxels, *outcome.case.structures.values()):
        known[voxels] = 1
    dose, share = (
        interpolated(values.reshape(grid.shape), grid.axes, fine.axes).ravel()
        for values in (coarse, known)
    )
    return np.divide(dose, share, out=dose, where=share > 0)


def _judged(goal: Goal, case: Case, dose: np.ndarray) -> Verdict | None:
    try:
        resolved = criterion_or_check(replace(goal, robust=False), case)
    except GoalError:
        return None
    doses = dose[resolved.voxels]
    verdict = resolved.judge(doses, dose) if isinstance(resolved, Check) else resolved.judge(doses)
    return replace(verdict, text=verdict.text + ", robust" * goal.robust)
