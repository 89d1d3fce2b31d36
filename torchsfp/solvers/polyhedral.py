"""Linear maps under intervals in a box, as a program for the central path."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.maps.jacobians import MatrixMap
from torchsfp.problem.binding import BoundProblem
from torchsfp.problem.evaluation import Evaluation
from torchsfp.sets.boxes import Box, Intervals

if TYPE_CHECKING:
    from torchsfp.linalg.interior import Program

_MOST_ENTRIES = 2**23


def is_polyhedral(problem: BoundProblem) -> bool:
    entries = sum(m.matrix.entries for m in problem.maps if isinstance(m, MatrixMap))
    return (
        problem.is_linear
        and not problem.divergences
        and isinstance(problem.domain, Box | None)
        and all(isinstance(term.set, Intervals) for term in problem.terms)
        and not problem.is_sharded
        and entries <= _MOST_ENTRIES
    )


def has_only_equations(problem: BoundProblem, x: Tensor) -> bool:
    bounds = (t.set.bounds_like(x) for t in problem.terms if isinstance(t.set, Intervals))
    return problem.domain is None and all(bool((low == high).all()) for low, high in bounds)


def on_host(vector: Tensor, like: Tensor) -> np.ndarray:
    return np.broadcast_to(vector.numpy(force=True).astype(np.float64), like.shape)


def as_program(point: Evaluation) -> "Program":
    """The constraints on a step from `point`, which is one item, with no objective."""
    import scipy.sparse

    from torchsfp.linalg.interior import Program

    problem, x = point.problem, point.x
    blocks: list[Any] = [point.linearized[t.source][1].host_rows() for t in problem.terms]
    rows = blocks[0][0] if len(blocks) == 1 else scipy.sparse.vstack([b[0] for b in blocks], "csr")
    sets: list[Any] = [problem.domain or Box(-math.inf), *(term.set for term in problem.terms)]
    lower, upper = np.concatenate(
        [
            [on_host(bound, y) - on_host(y, y) for bound in region.bounds_like(y)]
            for region, y in zip(sets, [x, *point.images], strict=True)
        ],
        1,
    )
    return Program(None, np.zeros(len(x)), rows, lower, upper, np.zeros(rows.shape[0]))


def least_proximity(point: Evaluation, *, dense: bool) -> Evaluation:
    """A feasible point if the path finds one; otherwise the compromise that the weights define."""
    from torchsfp.linalg.interior import central_path

    if point.x.ndim == 2:
        ends = [least_proximity(item, dense=dense).x for item in point.items()]
        return Evaluation(point.problem, torch.stack(ends))
    program, best = as_program(point), point
    pairs = zip(point.problem.terms, point.images, strict=True)
    softness = np.concatenate([np.full(len(y), 1 / term.weight) for term, y in pairs])
    for program in (program, program._replace(softness=softness)):  # noqa: B020
        for iterate in central_path(program, dense=dense):
            trial = point.at(point.x + torch.from_numpy(iterate.x).to(point.x))
            best = trial if trial.proximity < best.proximity else best
            if max(best.distances) <= point.problem.tol / 2 and best.proximity < point.proximity:
                return best
            if iterate.error < 1e-15:
                break
    return best
