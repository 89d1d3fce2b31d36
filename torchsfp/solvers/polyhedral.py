"""The least proximity of linear maps under intervals in a box, which is a quadratic program."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsfp.linalg.costs import MOST_MATRIX_ENTRIES
from torchsfp.problem.binding import BoundProblem
from torchsfp.problem.evaluation import Evaluation
from torchsfp.problem.feasibility import is_well_inside
from torchsfp.sets.base import Set
from torchsfp.sets.boxes import Box, Intervals

if TYPE_CHECKING:
    from torchsfp.linalg.central_path import PathState, QuadraticProgram
    from torchsfp.problem.program import Program

_DIVERGING, _EXACT_ENOUGH = 100, 1e-9


def is_polyhedral(problem: BoundProblem) -> bool:
    return (
        problem.is_linear
        and not problem.divergences
        and isinstance(problem.domain, Box | None)
        and all(isinstance(term.set, Intervals) for term in problem.terms)
        and not problem.is_sharded
        and problem.matrix_entries <= MOST_MATRIX_ENTRIES
    )


def has_only_equations(problem: BoundProblem, x: Tensor) -> bool:
    def is_equation(region: Set) -> bool:
        return isinstance(region, Intervals) and bool(torch.eq(*region.bounds_like(x)).all())

    return problem.domain is None and all(is_equation(term.set) for term in problem.terms)


def least_proximity(point: Evaluation) -> Evaluation:
    """A feasible point if the path finds one; otherwise the compromise that the weights define."""
    from torchsfp.problem.program import Program

    if point.x.ndim == 2:
        ends = [least_proximity(item).x for item in point.items()]
        return Evaluation(point.problem, torch.stack(ends))
    program, best = Program(point, None), point
    for trial in itertools.chain(_hard_path(program), _soft_path(program)):
        best = trial if trial.proximity < best.proximity else best
        if is_well_inside(best) and best.proximity < point.proximity:
            break
    return best


def is_least(point: Evaluation, share: float) -> Tensor:
    """Whether the duality gap of the central path shows that no more than `share` can be gained."""
    from torchsfp.problem.program import Program

    if point.x.ndim == 2:
        return torch.stack([is_least(item, share) for item in point.items()])
    known = _known_least(point)
    if known.error > share / 10:
        for _ in _soft_path(Program(point, None)):
            if known.error <= share / 10:
                break
        else:
            return torch.zeros_like(point.proximity, dtype=torch.bool)
    return (point.proximity - known.proximity).abs() <= share * point.proximity


@dataclass
class _Least:
    """The least proximity, from the iterate with the smallest relative KKT error so far."""

    proximity: float = math.inf
    error: float = math.inf


def _known_least(point: Evaluation) -> _Least:
    return point.problem.remember("least proximity", _Least)


def _hard_path(program: "Program") -> Iterator[Evaluation]:
    least_barrier = math.inf
    for state, trial in _along(program, program.quadratic()):
        yield trial
        least_barrier = min(least_barrier, state.barrier)
        # In an empty region the multipliers grow without bound.
        if state.error < 1e-15 or state.barrier > _DIVERGING * least_barrier:
            return


def _soft_path(program: "Program") -> Iterator[Evaluation]:
    softness = program.softness_of_weights()
    known = _known_least(program.point)
    for state, trial in _along(program, program.quadratic()._replace(softness=softness)):
        if state.error < known.error:
            known.proximity, known.error = float(trial.proximity), state.error
        yield trial
        if state.error < _EXACT_ENOUGH:
            return


def _along(
    program: "Program", quadratic: "QuadraticProgram"
) -> Iterator[tuple["PathState", Evaluation]]:
    from torchsfp.linalg.central_path import CentralPath
    from torchsfp.linalg.saddle_choice import cheapest_saddle

    dense = cheapest_saddle(None, quadratic.rows, program.is_equation)[0]
    path = CentralPath(quadratic, dense=dense)
    for state in path:
        step = program.tensor(path.x(state.iterate))
        yield state, program.point.at(program.point.x + step)
