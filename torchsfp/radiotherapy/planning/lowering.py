"""Lowering an objective by `minimize`, while bounds hold."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from torchsfp.drivers.minimize import minimize
from torchsfp.drivers.multipliers.rounds import Accuracy
from torchsfp.problem.statement import Constraint, Problem
from torchsfp.radiotherapy.planning.dose_bounds import DoseBound
from torchsfp.radiotherapy.planning.stacking import Preference, stacked
from torchsfp.radiotherapy.planning.stages import Stages
from torchsfp.solvers.lbfgs import LBFGS
from torchsfp.solvers.working_set import WorkingSet
import os
P = lambda n, d: float(os.environ.get(n, d))

_SOLVER = WorkingSet(LBFGS(int(P("MEM", 10))), steps=int(P("WS", 20)))
_MOST_ROUNDS, _ATTEMPTS = 300, 3
_NEAR = 0.8


class Aim(NamedTuple):
    """`margin` is how far inside the limits the method aims, in Gy, which it pays for."""

    objective: Callable[[Tensor], Tensor]
    accuracy: Accuracy
    margin: float
    preferences: Sequence[Preference] = ()
    keeps_cool: bool = False
    """Whether the objective itself keeps tissue that is now well below its limits from them."""


def lowest(stages: Stages, held: Sequence[DoseBound], aim: Aim, start: Tensor) -> Tensor | None:
    """Weights under which `held` holds, or None. The caller must `stop_if_cut_short`."""
    margin = min([aim.margin, *(bound.room / 2 for bound in held)])
    stated = [_near_rows_of(bound, start) for bound in held] if aim.keeps_cool else held
    for _ in range(_ATTEMPTS):
        constraints = stacked(stages.influence, stated, margin, aim.preferences)
        result = minimize(
            aim.objective,
            Problem(constraints or Constraint(stages.domain), stages.domain),
            start,
            _SOLVER,
            accuracy=aim.accuracy,
            # Being within a bound's margin means meeting its goal.
            tol=0.99 * min([margin, *(bound.own_margin(margin) for bound in held)]),
            max_iter=_MOST_ROUNDS,
            **stages.options(),
        )
        if not any(stages.shortfalls(held, result.x)) and result.status == "feasible":
            return result.x
        if stages.cut_short is not None:
            break
        if result.status == "feasible":
            stated, start = held, result.x
        else:  # tight goals leave no room for a wide margin
            margin /= 8
    return None


def _near_rows_of(bound: DoseBound, x: Tensor) -> DoseBound:
    """A limit on the whole body is most of the matrix, and binds in few places."""
    if not (bound.by_voxel and bound.upper) or len(bound.voxels) < 4 * len(x):
        return bound
    voxels = bound.voxels[(bound.map(x) >= _NEAR * bound.limit).numpy(force=True)]
    return replace(bound, voxels=voxels, allowed=min(bound.allowed, len(voxels)))
