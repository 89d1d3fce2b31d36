"""The same goals on other doses: this plan's on the CT's finer grid, and another plan's."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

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
        doses = self.reference_dose[voxels]
        return replace(self.outcome, voxels=voxels, voxel_doses=doses, before_sparing=None)

    @cached_property
    def on_ct(self) -> tuple[Verdict | None, ...]:
        """For each goal, if the CT is finer than the dose grid, its verdict there.

        It is None for a goal that cannot be read there, as on more volume than the structure has.
        """
        anatomy, grid = self.outcome.case.anatomy, self.outcome.case.grid
        if anatomy is None or grid is None:
            return ()
        fine = anatomy.grid
        if math.prod(fine.voxel_size_mm) >= 0.99 * math.prod(grid.voxel_size_mm):
            return ()
        no_matrix = scipy.sparse.coo_array((fine.size, 1))
        case = Case(no_matrix, {}, grid_shape=fine.shape, voxel_size_mm=fine.voxel_size_mm)
        case.structures = {name: anatomy.voxels(name) for name in anatomy.runs}  # sorted already
        dose = _dose_on(self.outcome, grid, fine)
        return tuple(_judged(goal, case, dose) for goal in self.goals)

    @property
    def disagreements(self) -> list[tuple[Verdict, Verdict]]:
        """The verdicts on the dose grid and on the CT's, where they differ."""
        return [
            (own, fine)
            for own, fine in zip(self.outcome.verdicts, self.on_ct, strict=False)
            if fine and (own.met, own.within_variation) != (fine.met, fine.within_variation)
        ]


def _dose_on(outcome: Outcome, grid: Grid, fine: Grid) -> np.ndarray:
    """From the voxels that have a dose computed, or the air's zeros would make the skin cold."""
    known = np.zeros(grid.size)
    for voxels in (outcome.voxels, *outcome.case.structures.values()):
        known[voxels] = 1
    dose, share = (
        interpolated(values.reshape(grid.shape), grid.axes, fine.axes).ravel()
        for values in (outcome.dose, known)
    )
    return np.divide(dose, share, out=dose, where=share > 0)


def _judged(goal: Goal, case: Case, dose: np.ndarray) -> Verdict | None:
    try:
        resolved = criterion_or_check(goal, case)
    except GoalError:
        return None
    doses = dose[resolved.voxels]
    return resolved.judge(doses, dose) if isinstance(resolved, Check) else resolved.judge(doses)
