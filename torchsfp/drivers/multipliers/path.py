"""A short cut for a convex quadratic objective under linear inequalities: the central path."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.drivers.multipliers.shifting import Blocks
from torchsfp.linalg.solves import DENSE_SPEED_UP
from torchsfp.linalg.vectors import norm, probe
from torchsfp.objectives.envelope import Envelope, Kinked
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.models.choice import is_small
from torchsfp.solvers.polyhedral import as_program, is_polyhedral, on_host

_MOST_DENSE_ENTRIES = 2**24
_MOST_WORK = 2e10
# Items take the path in turn, while rounds serve a whole batch at once.
_MOST_SMALL_ITEMS = 8
_CLOSE_ENOUGH = 1e-12


def end_of_path(objective: Kinked, point: Evaluation) -> tuple[Tensor, Blocks] | None:
    """The point and its multipliers; None if there is no such path.

    An objective with a `hessian`, a SciPy matrix, vouches that it is convex and quadratic.
    """
    if objective.size or not is_polyhedral(point.problem):
        return None
    if point.x.ndim == 1:
        return _end_for_item(objective, point)
    if len(point.x) > _MOST_SMALL_ITEMS and is_small(point):
        return None
    ends = [end for item in point.items() if (end := _end_for_item(objective, item)) is not None]
    if len(ends) < len(point.x):
        return None
    xs, ys = zip(*ends, strict=True)
    return torch.stack(xs), tuple(map(torch.stack, zip(*ys, strict=True)))


def _end_for_item(objective: Kinked, point: Evaluation) -> tuple[Tensor, Blocks] | None:
    none = point.x[:0]
    smooth = Evaluation(
        point.problem.variant(point.problem.terms, Envelope(objective, none, none)), point.x
    )
    square = getattr(objective.value, "hessian", None)
    if square is None and (square := _constant_hessian(smooth)) is None:
        return None
    best = None
    for iterate in _iterates(smooth, square):
        best = iterate if best is None or iterate.error < best.error else best
        if iterate.error < _CLOSE_ENOUGH:
            break
    if best is None:
        return None
    step, y = (torch.from_numpy(v).to(point.x) for v in (best.x, best.multipliers))
    return point.x + step, (*y.split([len(image) for image in point.images]), none)


def _iterates(point: Evaluation, square: Any) -> Iterator[Any]:
    from torchsfp.linalg.interior import central_path
    from torchsfp.linalg.saddle import sparse_work

    slope = on_host(point.objective_gradient, point.x)
    program = as_program(point)._replace(square=square if square.nnz else None, linear=slope)
    height, width = program.rows.shape
    dense = (height * width**2 + width**3 / 6) / DENSE_SPEED_UP + 30 * (height + width) * width
    dense = dense if (height + width) * width <= _MOST_DENSE_ENTRIES else np.inf
    sparse = sparse_work(program.square, program.rows)
    if min(dense, sparse) <= _MOST_WORK and np.isfinite(slope).all():
        # Squaring the rows costs digits, which only a clear gain in time is worth.
        yield from central_path(program, dense=sparse > max(1e6, 3 * dense))


def _constant_hessian(point: Evaluation) -> Any:
    import scipy.sparse

    from torchsfp.linalg.saddle import is_semidefinite

    for salt in range(2):
        far = point.at(point.x + (1 + point.x.abs()) * probe(point.x, salt))
        here, there = point.objective_gradient, far.objective_gradient
        missed = there - here - point.bend.adjoint(far.x - point.x)
        if not norm(missed) <= torch.finfo(here.dtype).eps ** 0.75 * (norm(here) + norm(there)):
            return None
    size = len(point.x)
    if torch.equal(here, there):
        return scipy.sparse.csr_array((size, size))
    if size > 100 and (rows := point.bend.host_rows()) is not None:
        square = rows[0]
    elif size**2 <= _MOST_DENSE_ENTRIES:
        square = scipy.sparse.csr_array(point.bend.dense().double().numpy(force=True))
    else:
        return None
    square = ((square + square.T) / 2).tocsr()
    return square if is_semidefinite(square, 100 * torch.finfo(here.dtype).eps) else None
