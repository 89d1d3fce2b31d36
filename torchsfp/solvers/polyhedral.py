"""The least proximity of linear maps under intervals in a box, which is a quadratic program."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsfp.linalg.costs import MOST_MATRIX_ENTRIES
from torchsfp.problem.binding import BoundProblem
from torchsfp.problem.evaluation import Evaluation
from torchsfp.sets.base import Set
from torchsfp.sets.boxes import Box, Intervals

if TYPE_CHECKING:
    from torchsfp.linalg.central_path import QuadraticProgram
    from torchsfp.problem.program import Program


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


def least_proximity(point: Evaluation, *, dense: bool) -> Evaluation:
    """A feasible point if the path finds one; otherwise the compromise that the weights define."""
    from torchsfp.linalg.central_path import CentralPath
    from torchsfp.problem.program import Program

    if point.x.ndim == 2:
        ends = [least_proximity(item, dense=dense).x for item in point.items()]
        return Evaluation(point.problem, torch.stack(ends))
    program, best = Program(point, None), point
    hard = program.quadratic()
    for path in (CentralPath(q, dense=dense) for q in (hard, _softened(program, hard))):
        for state in path:
            trial = point.at(point.x + program.tensor(path.x(state.iterate)))
            best = trial if trial.proximity < best.proximity else best
            if max(best.distances) <= point.problem.tol / 2 and best.proximity < point.proximity:
                return best
            if state.error < 1e-15:
                break
    return best


def is_least(point: Evaluation, share: float, *, dense: bool) -> Tensor:
    """Whether the duality gap of the central path shows that no more than `share` can be gained."""
    from torchsfp.linalg.central_path import CentralPath
    from torchsfp.problem.program import Program

    if point.x.ndim == 2:
        return torch.stack([is_least(item, share, dense=dense) for item in point.items()])
    program = Program(point, None)
    path = CentralPath(_softened(program, program.quadratic()), dense=dense)
    for state in path:
        if state.error <= share / 10:
            least = point.at(point.x + program.tensor(path.x(state.iterate))).proximity
            return (point.proximity - least).abs() <= share * point.proximity
    return torch.zeros_like(point.proximity, dtype=torch.bool)


def _softened(program: "Program", hard: "QuadraticProgram") -> "QuadraticProgram":
    return hard._replace(
        softness=program.of_rows([1 / t.weight for t in program.point.problem.terms])
    )
