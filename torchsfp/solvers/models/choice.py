"""Choosing how to solve a model, by the work and the memory that each way needs."""

import math
from typing import NamedTuple

from torchsfp.linalg.matrix import Matrix
from torchsfp.linalg.solves import DENSE_SPEED_UP
from torchsfp.linalg.sparse import Sparse
from torchsfp.maps.jacobians import FunctionMap, IdentityMap, Jacobian, MatrixMap
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.models.base import Model
from torchsfp.solvers.models.dense import Direct, Woodbury
from torchsfp.solvers.models.iterative import Iterative
from torchsfp.solvers.models.spectral import Spectral

MODELS: dict[str, type[Model]] = {"direct": Direct, "woodbury": Woodbury, "cg": Iterative}

# Work is counted in the multiplications of a sparse factorization.
# Python's share of an iteration, and a rough price of a function for each entry that it handles.
_OVERHEAD, _PER_ENTRY = 3e5, 20
# Conjugate gradients often fall short even after their 200 steps, so a factor is worth more.
_PRODUCTS_FOR_CG = 3000
_MOST_SPECTRAL_WORK = 3e6
_MOST_ENTRIES_TO_ORDER = 2**23

_LARGEST_DENSE_JACOBIAN = 2**25
_LARGEST_FACTOR_USED_ONCE = 600
_LARGEST_CACHED_FACTOR = 5000


class Choice(NamedTuple):
    kind: str
    work: float
    """Of one step, in evaluations of the proximity and its gradient."""


def is_constant(point: Evaluation) -> bool:
    """Whether MM's model has the same Hessian at every point."""
    divergences = (term.divergence for term in point.problem.terms)
    return point.problem.is_linear and all(d is None or d.is_quadratic for d in divergences)


def choose(point: Evaluation) -> str:
    """The linear solve that suits the sizes of MM's model."""
    problem, unknowns = point.problem, point.x.shape[-1]
    outputs = sum(jacobian.shape[0] for jacobian, _ in Model(point).parts)
    limit = _LARGEST_CACHED_FACTOR if is_constant(point) else _LARGEST_FACTOR_USED_ONCE
    fits = outputs * unknowns <= _LARGEST_DENSE_JACOBIAN
    if outputs < unknowns and outputs <= limit and fits:
        return "woodbury"
    return "direct" if unknowns <= limit and (fits or problem.is_linear) else "cg"


def binding_model(point: Evaluation, bend: Jacobian | None = None) -> Model:
    """The model of the rows that bind."""
    kind = binding_choice(point, bend).kind
    if kind == "sparse":
        from torchsfp.solvers.models.sparse import SparseFactor

        model = SparseFactor(point, binding=True, bend=bend)
        # A pattern can grow as the solve goes on, until its factor no longer pays or fits.
        if model.is_usable and _sparse_work(point, model) < _PRODUCTS_FOR_CG * evaluation_work(
            point
        ):
            return model
        kind = _dense_choice(point, bend).kind
    return {**MODELS, "spectral": Spectral}[kind](point, binding=True, bend=bend)


def binding_choice(point: Evaluation, bend: Jacobian | None = None) -> Choice:
    def cheapest() -> Choice:
        if is_small(point, bend is not None):
            return Choice("spectral", 3.0)
        return min(_dense_choice(point, bend), _sparse_choice(point, bend), key=lambda c: c.work)

    return point.problem.remember(("binding model", bend is None), cheapest, lasting=True)


def is_small(point: Evaluation, is_bent: bool = False) -> bool:
    unknowns = point.x.shape[-1]
    outputs = sum(y.shape[-1] for y in point.images) + unknowns * is_bent
    work = outputs * unknowns * (min(outputs, unknowns) + 1)
    return work <= _MOST_SPECTRAL_WORK


def evaluation_work(point: Evaluation) -> float:
    """Every rank of a sharded matrix must reach the same figure, so its entries do not count."""
    work = _OVERHEAD + _PER_ENTRY * (point.x.shape[-1] + _outputs(point))
    matrices = (source.matrix for source in point.problem.maps if isinstance(source, MatrixMap))
    return work + (0 if point.problem.is_sharded else sum(m.work for m in matrices))


def _outputs(point: Evaluation) -> int:
    pairs = zip(point.problem.terms, point.images, strict=True)
    maps = point.problem.maps
    return sum(y.shape[-1] for t, y in pairs if not isinstance(maps[t.source], IdentityMap))


def _dense_choice(point: Evaluation, bend: Jacobian | None) -> Choice:
    """The cheapest way that needs no pattern."""
    parts, unknowns = Model(point, binding=True).parts, point.x.shape[-1]
    outputs, unit = sum(jacobian.shape[0] for jacobian, _ in parts), evaluation_work(point)
    items = len(point.x) if point.x.ndim == 2 else 1
    # A matrix gives its Gram matrix in blocks. All other rows are held whole.
    whole = sum(j.shape[0] for j, c in parts if not isinstance(j, Matrix) or c.full)
    passes = min(whole, unknowns) + (0 if bend is None else unknowns)
    probing = passes * _PER_ENTRY * (unknowns + outputs)
    choices = [Choice("cg", _PRODUCTS_FOR_CG)]
    if items * (whole + 2 * unknowns) * unknowns <= 2 * _LARGEST_DENSE_JACOBIAN:
        work = (outputs * unknowns**2 + unknowns**3 / 6) / DENSE_SPEED_UP + 10 * unknowns**2
        choices.append(Choice("direct", 3 + (probing + work) / unit))
    if bend is None and items * outputs * unknowns <= _LARGEST_DENSE_JACOBIAN:
        work = (outputs**2 * unknowns + outputs**3 / 6) / DENSE_SPEED_UP + 20 * outputs * unknowns
        choices.append(Choice("woodbury", 3 + (probing + work) / unit))
    return min(choices, key=lambda choice: choice.work)


def _sparse_choice(point: Evaluation, bend: Jacobian | None) -> Choice:
    matrices = [source.matrix for source in point.problem.maps if isinstance(source, MatrixMap)]
    dense = sum(m.entries for m in matrices if type(m) is not Sparse)
    too_many = sum(m.entries for m in matrices) > _MOST_ENTRIES_TO_ORDER
    if point.problem.is_sharded or too_many or dense > _MOST_ENTRIES_TO_ORDER / 8:
        return Choice("sparse", math.inf)
    from torchsfp.solvers.models.sparse import SparseFactor

    model = SparseFactor(point, binding=True, bend=bend)
    if not model.is_usable:
        return Choice("sparse", math.inf)
    passes = sum(m.sparsity.passes for m in point.problem.maps if isinstance(m, FunctionMap))
    return Choice("sparse", 3 + passes / 4 + _sparse_work(point, model) / evaluation_work(point))


def _sparse_work(point: Evaluation, model: Model) -> float:
    from torchsfp.linalg.saddle import sparse_work
    from torchsfp.solvers.models.sparse import SparseFactor

    assert isinstance(model, SparseFactor)
    square, rows = model.square(0), model.rows[0]
    key = ("sparse work", rows.shape, rows.nnz, None if square is None else square.nnz)
    return point.problem.remember(key, lambda: sparse_work(square, rows), lasting=True)
