"""A short cut for linear and convex quadratic programs: the central path."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.drivers.multipliers.penalties import Penalized
from torchsfp.drivers.multipliers.shifting import Blocks
from torchsfp.linalg.solves import DENSE_SPEED_UP
from torchsfp.linalg.vectors import norm, probe
from torchsfp.maps.linear import LargestEntry
from torchsfp.objectives.envelope import Envelope, Kinked
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.models.choice import is_small
from torchsfp.solvers.polyhedral import as_program, is_polyhedral, on_host

if TYPE_CHECKING:
    from torchsfp.linalg.interior import Program

_MOST_DENSE_ENTRIES = 2**24
# For one factor. A stated quadratic program is worth ten times as much.
_MOST_WORK = 1e9
# Items take the path in turn, while rounds serve a whole batch at once.
_MOST_SMALL_ITEMS = 8
_CLOSE_ENOUGH = 1e-12


def end_of_path(objective: Kinked, point: Evaluation) -> tuple[Tensor, Blocks] | None:
    """The point and its multipliers; None if there is no such path.

    An objective with a `hessian`, a SciPy matrix, vouches that it is convex and quadratic.
    """
    is_plain = isinstance(objective.value, LargestEntry) or not objective.size
    if not is_plain or not is_polyhedral(_with_boxes(point).problem):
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
    from torchsfp.linalg.interior import central_path
    from torchsfp.linalg.saddle import sparse_work

    program = (_under_a_ceiling if objective.size else _quadratic)(objective, point)
    if program is None:
        return None
    count, width = program.rows.shape
    kept = (
        np.isfinite(program.lower) | np.isfinite(program.upper) | (np.arange(width + count) < width)
    )
    program = program._replace(
        rows=program.rows[kept[width:]],
        lower=program.lower[kept],
        upper=program.upper[kept],
        softness=program.softness[kept[width:]],
    )
    height = program.rows.shape[0]
    dense = (height * width**2 + width**3 / 6) / DENSE_SPEED_UP + 30 * (height + width) * width
    dense = dense if (height + width) * width <= _MOST_DENSE_ENTRIES else np.inf
    is_full = 10 * program.rows.nnz > height * width > 10**5
    sparse = np.inf if is_full and dense < np.inf else sparse_work(program.square, program.rows)
    if min(dense, sparse) > _MOST_WORK * (10 if hasattr(objective.value, "hessian") else 1):
        return None
    best = None
    # Squaring the rows costs digits, which only a clear gain in time is worth.
    for iterate in central_path(program, dense=sparse > max(1e6, 3 * dense)):
        best = iterate if best is None or iterate.error < best.error else best
        if iterate.error < _CLOSE_ENOUGH or 1e3 * best.error < min(iterate.error, 1e-5):
            break
    if best is None:
        return None
    multipliers = np.zeros(count)
    multipliers[kept[width:]] = best.multipliers
    step, y = (torch.from_numpy(v).to(point.x) for v in (best.x[: len(point.x)], multipliers))
    return point.x + step, y.split([*map(len, point.images), objective.size])


def _with_boxes(point: Evaluation) -> Evaluation:
    terms = [
        replace(t, set=t.set.box) if isinstance(t.set, Penalized) else t
        for t in point.problem.terms
    ]
    return Evaluation(point.problem.variant(terms, None), point.x).assuming(
        linearized=point.linearized
    )


def _constraints(point: Evaluation) -> "Program":
    softness = [
        on_host(1 / term.set.weights if isinstance(term.set, Penalized) else 0 * y, y)
        for term, y in zip(point.problem.terms, point.images, strict=True)
    ]
    return as_program(_with_boxes(point))._replace(softness=np.concatenate(softness))


def _quadratic(objective: Kinked, point: Evaluation) -> "Program | None":
    plain = Envelope(objective, point.x[:0], point.x[:0])
    smooth = Evaluation(point.problem.variant(point.problem.terms, plain), point.x)
    square = getattr(objective.value, "hessian", None)
    square = _constant_hessian(smooth) if square is None else square
    if square is None or not smooth.objective_gradient.isfinite().all():
        return None
    slope = on_host(smooth.objective_gradient, point.x)
    return _constraints(point)._replace(square=square if square.nnz else None, linear=slope)


def _under_a_ceiling(objective: Kinked, point: Evaluation) -> "Program | None":
    """The largest entry is the least value of one more unknown, which lies above them all."""
    import scipy.sparse

    assert isinstance(objective.value, LargestEntry)
    linear, size = objective.value.linear, len(point.x)
    if not linear.matrix.has_kernels or linear.matrix.entries > _MOST_DENSE_ENTRIES:
        return None
    program, entries = _constraints(point), linear(point.x)
    gaps, minus_ones = on_host(entries.max() - entries, entries), -np.ones((len(entries), 1))
    blocks = [[program.rows, None], [linear.matrix.host_rows()[0], minus_ones]]
    return program._replace(
        linear=np.append(program.linear, 1.0),
        rows=scipy.sparse.block_array(blocks, format="csr"),
        lower=np.append(np.insert(program.lower, size, -np.inf), np.inf * minus_ones),
        upper=np.append(np.insert(program.upper, size, np.inf), gaps),
        softness=np.append(program.softness, 0 * gaps),
    )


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
