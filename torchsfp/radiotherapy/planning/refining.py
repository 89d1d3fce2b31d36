"""Improving a plan that meets its goals: lowering an objective, and smoothing."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchsfp.drivers.minimize import minimize
from torchsfp.linalg.vectors import norm
from torchsfp.radiotherapy.planning.dose_bounds import DoseBound
from torchsfp.radiotherapy.planning.meeting import MARGINS, meet
from torchsfp.radiotherapy.planning.stages import Stages
from torchsfp.result import Status
from torchsfp.run.run import Run
from torchsfp.solvers.base import Solver
from torchsfp.solvers.superiorized import Superiorized

_MOST_SMOOTHING = 150  # iterations; under tight goals the total variation never settles
_WORTH_MENDING = 0.98


def lower(stages: Stages, held: Sequence[DoseBound], objective: DoseBound) -> DoseBound:
    """The level-set scheme. Returns the objective as a goal that keeps what was gained."""

    def value(x: Tensor) -> Tensor:
        return objective.deciding_dose(objective.map(x))

    decrement = 2 * MARGINS[1] * stages.scale
    driver = functools.partial(
        minimize, objective.map, decrement=decrement, weight=objective.weight
    )
    for share in MARGINS[1:4]:  # tight goals leave no room for the first level's margin
        if _improve(stages, held, value, share, stages.method.solver, driver=driver):
            break
    return replace(objective, limit=float(value(stages.x)) + 2 * MARGINS[0] * stages.scale)


def smooth(
    stages: Stages, held: Sequence[DoseBound], roughness: Callable[[Tensor], Tensor]
) -> None:
    """Superiorization, with steps that are a share of the weights' own size."""
    size, latest = float(norm(stages.x)), [stages.x]
    if not size:
        return

    def follow(run: Run) -> None:
        latest[0] = run.x

    solver = Superiorized(
        stages.method.solver,
        roughness,
        kernel=0.95,
        scale=0.05 * size,
        perturbations=10,
        restart_every=10,
        objective_rtol=1e-3,
    )
    _improve(
        stages, held, roughness, MARGINS[0], solver, callbacks=[follow], max_iter=_MOST_SMOOTHING
    )
    if roughness(latest[0]) < _WORTH_MENDING * roughness(stages.x):
        # Under tight goals the smooth iterates stay just outside, and plain steps bring them in.
        # Aiming at a wide margin would carry them far, and make them rough again.
        safe, stages.x, met = stages.x, latest[0], False
        try:
            met = meet(stages, held, MARGINS[2:])
        finally:
            stages.x = min(safe, stages.x, key=lambda x: float(roughness(x))) if met else safe


def _improve(
    stages: Stages,
    held: Sequence[DoseBound],
    value: Callable[[Tensor], Tensor],
    share: float,
    solver: Solver,
    **options: Any,
) -> bool:
    """Whether the solve was feasible. Being within a bound's margin means meeting its goal."""
    margin = share * stages.scale
    tol = 0.99 * min(bound.own_margin(margin) for bound in held)
    result = stages.run(held, margin, solver, tol=tol, **options)
    if not any(stages.shortfalls(held, result.x)) and value(result.x) < value(stages.x):
        stages.x = result.x
    stages.stop_if_cut_short()
    return result.status is Status.FEASIBLE
