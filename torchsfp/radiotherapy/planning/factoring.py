"""Small cases, whose objectives `minimize` can settle as linear or quadratic programs."""

from collections.abc import Callable, Sequence

from torch import Tensor

from torchsfp.drivers.minimize import minimize
from torchsfp.linalg.costs import MOST_MATRIX_ENTRIES, dense_work
from torchsfp.linalg.sharded import Sharded
from torchsfp.maps.linear import Linear
from torchsfp.methods.interior_point.method import InteriorPoint
from torchsfp.problem.statement import Constraint, Problem
from torchsfp.radiotherapy.planning.dose_bounds import DoseBound
from torchsfp.radiotherapy.planning.stacking import Preference, Stack
from torchsfp.radiotherapy.planning.stages import Stages

_MOST_WORK = 7e8  # of one factor
_MARGIN, _MOST_PASSES = 1e-6, 5


def is_small(stages: Stages, held: Sequence[DoseBound], more_rows: int) -> bool:
    x, is_linear = stages.x, all(isinstance(bound.map, Linear) for bound in held)
    if (
        not is_linear
        or stages.influence.model is not None
        or isinstance(stages.influence.matrix, Sharded)
        or dense_work(0, len(x)) > _MOST_WORK
    ):
        return False
    return _fits([bound.on_fewer_voxels(x, True, [x]) for bound in held], more_rows, len(x))


def exactly_lowest(
    stages: Stages,
    held: Sequence[DoseBound],
    objective: Callable[[Tensor], Tensor],
    start: Tensor,
    preferences: Sequence[Preference] = (),
) -> Tensor | None:
    """As `lowest`, but exempt voxels stay so. Each pass adds the rows that the last one neared."""
    margin, tried = _MARGIN * stages.scale, [start]
    for _ in range(_MOST_PASSES):
        stated = [bound.on_fewer_voxels(start, True, tried) for bound in held]
        if not _fits(stated, 0, len(start)):
            break
        constraints = Stack(stages.influence, stated, margin, preferences).constraints
        problem = Problem(constraints or Constraint(stages.domain), stages.domain)
        result = minimize(
            objective, problem, start, tol=margin / 2, method=InteriorPoint(), **stages.options()
        )
        if not result.optimal:
            break
        if not any(stages.shortfalls(held, result.x)):
            return result.x
        tried.append(result.x)
    return None


def _fits(bounds: Sequence[DoseBound], more_rows: int, width: int) -> bool:
    rows = more_rows + sum(bound.size for bound in bounds)
    return rows * width <= MOST_MATRIX_ENTRIES and dense_work(rows, width) <= _MOST_WORK
