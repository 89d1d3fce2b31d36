"""Feasibility restoration, by Gauss-Newton steps on the scaled rows."""

from collections.abc import Iterator

import numpy as np
import torch

from torchsfp.derivatives.jacobians import FunctionMap, MatrixMap
from torchsfp.linalg.convert import as_matrix
from torchsfp.linalg.saddle import Array, scaled
from torchsfp.methods.interior_point.scaled import Scaled
from torchsfp.methods.restoring import NearbyNewton
from torchsfp.problem.binding import BoundMap, BoundProblem, Term
from torchsfp.problem.evaluation import Evaluation
from torchsfp.sets.boxes import Box

_MOST_STEPS = 60


def restoring_steps(problem: Scaled, x: Array, lower: Array, upper: Array) -> Iterator[Array]:
    """Points that come ever closer to having their scaled values between `lower` and `upper`."""
    program, like = problem.program, problem.program.point.x

    def tensor(array: Array) -> torch.Tensor:
        return torch.from_numpy(array).to(like)

    def box(low: Array, high: Array) -> Box:
        return Box(tensor(low), tensor(high)).cast_like(like)

    width, count = program.width, program.matrix.shape[0]
    is_soft = program.softness > 0
    rows = np.where(is_soft, -np.inf, lower[width:]), np.where(is_soft, np.inf, upper[width:])

    def maps() -> list[BoundMap]:
        factors, found = tensor(problem.row_factors[count:]), []
        if count:
            matrix = scaled(program.matrix, problem.row_factors[:count], np.ones(width))
            found.append(MatrixMap(as_matrix(matrix).to(like.device).like(like)))
        if len(factors):
            functions = program.lagrangian.functions
            found.append(FunctionMap(lambda v: factors * functions(v[: program.size])[1], "rows"))
        return found

    sources = program.point.problem.remember("restoration's maps", maps)
    parts = [part for part in (slice(count), slice(count, None)) if len(rows[0][part])]
    terms = [
        Term("rows", None, box(rows[0][part], rows[1][part]), k, 1.0, None)
        for k, part in enumerate(parts)
    ]
    bound = BoundProblem(terms, sources, box(problem.x(lower), problem.x(upper)))
    solver = NearbyNewton()
    state = solver.init(Evaluation(bound, bound.into_domain(tensor(x))))
    for _ in range(_MOST_STEPS):
        before, state = state.point, solver.step(state)
        yield state.point.x.numpy(force=True).astype(float)
        if state.settled or not state.point.proximity < before.proximity:
            return
