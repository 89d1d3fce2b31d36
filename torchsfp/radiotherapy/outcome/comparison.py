"""The same goals on other doses: this plan's on the CT's finer grid, and another plan's."""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.grid import interpolated
from torchsfp.radiotherapy.goals.goal import GoalError, Verdict
from torchsfp.radiotherapy.outcome.outcome import Outcome


@dataclass(frozen=True, eq=False)
class Comparison:
    """
    Attributes:
        on_ct: A verdict for each goal, if the CT is finer than the dose grid. It is None for a
            goal that cannot be read there, such as one on more volume than the structure has.
        reference: Another plan's dose, judged alike. Its weights mean nothing.
    """

    on_ct: tuple[Verdict | None, ...] = ()
    reference: Outcome | None = None


def compare(outcome: Outcome, reference: np.ndarray | None = None) -> Comparison:
    """`reference` is a dose for each row of the case."""
    return Comparison(_on_ct(outcome), None if reference is None else _with(outcome, reference))


def _with(outcome: Outcome, dose: np.ndarray) -> Outcome:
    voxels = np.flatnonzero(dose)
    return Outcome(
        outcome.case, outcome.weights, voxels, dose[voxels], outcome.criteria, outcome.costs
    )


def _on_ct(outcome: Outcome) -> tuple[Verdict | None, ...]:
    anatomy, grid = outcome.case.anatomy, outcome.case.grid
    if anatomy is None or grid is None:
        return ()
    fine = anatomy.grid
    if math.prod(fine.voxel_size_mm) >= 0.99 * math.prod(grid.voxel_size_mm):
        return ()
    case = Case(
        scipy.sparse.coo_array((fine.size, 1)),
        {},
        grid_shape=fine.shape,
        voxel_size_mm=fine.voxel_size_mm,
    )
    case.structures = {name: anatomy.voxels(name) for name in anatomy.runs}
    dose = interpolated(outcome.dose.reshape(grid.shape), grid.axes, fine.axes).ravel()
    on_ct = replace(_with(outcome, dose), case=case)
    verdicts: list[Verdict | None] = [None] * len(outcome.criteria)
    for k, criterion in enumerate(outcome.criteria):
        with contextlib.suppress(GoalError):
            (verdicts[k],) = replace(on_ct, criteria=(criterion.goal.resolve(case),)).goals
    return tuple(verdicts)
