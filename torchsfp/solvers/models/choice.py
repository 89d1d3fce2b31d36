"""Choosing how to solve a model, by the work and the memory that each way needs."""

import math
from typing import NamedTuple

from torchsfp.derivatives.jacobians import FunctionMap, IdentityMap, Jacobian, MatrixMap
from torchsfp.linalg.costs import (
    MOST_DENSE_ENTRIES,
    MOST_MATRIX_ENTRIES,
    OVERHEAD,
    PER_ENTRY,
    dense_work,
    transfer_work,
)
from torchsfp.linalg.curvature import Implicit
from torchsfp.linalg.matrix import Matrix
from torchsfp.linalg.sparse import Sparse
from torchsfp.linalg.threads import on_host
from torchsfp.problem.evaluation import Evaluation
from torchsfp.sets.base import RowwiseSet
from torchsfp.solvers.models.base import Model
from torchsfp.solvers.models.dense import Direct, Woodbury
from torchsfp.solvers.models.iterative import Iterative
from torchsfp.solvers.models.spectral import Spectral

MODELS: dict[str, type[Model]] = {"direct": Direct, "woodbury": Woodbury, "cg": Iterative}

# Conjugate gradients often fall short even after their 200 steps. MM's next step makes up for
# that, but to Newton's method a factor is worth more.
_CG_FOR_MM, _CG_FOR_NEWTON = 200, 3000
# The product of a projection's derivative costs a fraction of the projection itself.
_CG_ON_SETS, _MOST_TO_FORM, _MOST_COLUMNS = 50, 256, 1000
_USES_OF_A_KEPT_FACTOR = 100
_MOST_SPECTRAL_WORK = 3e6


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
    uses = _USES_OF_A_KEPT_FACTOR if is_constant(point) else 1
    return _dense_choice(point, Model(point), _CG_FOR_MM, uses).kind


def binding_model(point: Evaluation, second_order: Jacobian | None = None) -> Model:
    """The model of the rows that bind."""
    kind = binding_choice(point, second_order).kind
    if kind == "sparse":
        from torchsfp.solvers.models.sparse import SparseFactor

        model = SparseFactor(point, binding=True, second_order=second_order)
        # A pattern can grow as the solve goes on, until its factor no longer pays or fits.
        if model.is_usable and _sparse_work(point, model) < _CG_FOR_NEWTON * evaluation_work(point):
            return model
        kind = _dense_choice(point, model).kind
    return {**MODELS, "spectral": Spectral}[kind](point, binding=True, second_order=second_order)


def binding_choice(point: Evaluation, second_order: Jacobian | None = None) -> Choice:
    def cheapest() -> Choice:
        if is_small(point, second_order is not None):
            return Choice("spectral", 3.0)
        dense = _dense_choice(point, Model(point, binding=True, second_order=second_order))
        return min(dense, _sparse_choice(point, second_order), key=lambda c: c.work)

    if _has_long_operator(point):
        unknowns = point.x.shape[-1]
        entries = point.x.numel() * sum(y.shape[-1] for y in point.images)
        is_narrow = unknowns <= _MOST_COLUMNS and entries <= MOST_DENSE_ENTRIES / 4
        return Choice("direct", 3 + unknowns / 30) if is_narrow else Choice("cg", _CG_ON_SETS)
    return point.problem.remember(("binding model", second_order is None), cheapest, lasting=True)


def _has_long_operator(point: Evaluation) -> bool:
    """Whether a set's curvature is known only by its products, and is too large to form."""
    is_long = [y.shape[-1] > _MOST_TO_FORM for y in point.images]
    if not any(is_long) or all(isinstance(t.set, RowwiseSet) for t in point.problem.terms):
        return False
    pairs = zip(is_long, point.binding_curvatures, strict=True)
    return any(long and isinstance(curvature, Implicit) for long, curvature in pairs)


def is_small(point: Evaluation, has_second_order: bool = False) -> bool:
    unknowns = point.x.shape[-1]
    outputs = sum(y.shape[-1] for y in point.images) + unknowns * has_second_order
    work = outputs * unknowns * (min(outputs, unknowns) + 1)
    return work <= _MOST_SPECTRAL_WORK


def evaluation_work(point: Evaluation) -> float:
    """Every rank of a sharded matrix must reach the same figure, so its entries do not count."""
    work = OVERHEAD + PER_ENTRY * (point.x.shape[-1] + _outputs(point))
    matrices = (source.matrix for source in point.problem.maps if isinstance(source, MatrixMap))
    return work + (0 if point.problem.is_sharded else sum(m.work for m in matrices))


def _outputs(point: Evaluation) -> int:
    pairs = zip(point.problem.terms, point.images, strict=True)
    maps = point.problem.maps
    return sum(y.shape[-1] for t, y in pairs if not isinstance(maps[t.source], IdentityMap))


def _dense_choice(
    point: Evaluation, model: Model, cg: float = _CG_FOR_NEWTON, uses: int = 1
) -> Choice:
    """The cheapest way that needs no pattern."""
    unknowns, items = point.x.shape[-1], len(point.x) if point.x.ndim == 2 and uses == 1 else 1
    outputs = sum(jacobian.shape[0] for jacobian, _ in model.parts)
    # A matrix gives its Gram matrix in blocks. All other rows are held whole.
    whole = sum(j.shape[0] for j, c in model.parts if not isinstance(j, Matrix) or c.full)
    passes = min(whole, unknowns) + (0 if model.second_order is None else unknowns)
    probing = passes * PER_ENTRY * (unknowns + outputs)
    works = {"direct": dense_work(outputs, unknowns, items * (whole + unknowns))}
    if model.second_order is None and outputs < unknowns:
        works["woodbury"] = dense_work(unknowns, outputs, 2 * items * unknowns)
    unit = evaluation_work(point) * uses
    choices = [Choice(kind, 3 + (probing + work) / unit) for kind, work in works.items()]
    return min([*choices, Choice("cg", cg)], key=lambda choice: choice.work)


def _sparse_choice(point: Evaluation, second_order: Jacobian | None) -> Choice:
    matrices = [source.matrix for source in point.problem.maps if isinstance(source, MatrixMap)]
    dense = sum(m.entries for m in matrices if type(m) is not Sparse)
    too_many = point.problem.matrix_entries > MOST_MATRIX_ENTRIES
    if point.problem.is_sharded or too_many or dense > MOST_MATRIX_ENTRIES / 8:
        return Choice("sparse", math.inf)
    from torchsfp.solvers.models.sparse import SparseFactor

    model = SparseFactor(point, binding=True, second_order=second_order)
    if not model.is_usable:
        return Choice("sparse", math.inf)
    passes = sum(m.sparsity.passes for m in point.problem.maps if isinstance(m, FunctionMap))
    return Choice("sparse", 3 + passes / 4 + _sparse_work(point, model) / evaluation_work(point))


def _sparse_work(point: Evaluation, model: Model) -> float:
    from torchsfp.linalg.saddle import saddle_work
    from torchsfp.solvers.models.sparse import SparseFactor

    assert isinstance(model, SparseFactor)
    square, rows = model.square(0), model.rows[0]
    key = ("sparse work", rows.shape, rows.nnz, None if square is None else square.nnz)
    work = point.problem.remember(key, lambda: saddle_work(square, rows), lasting=True)
    if on_host(point.x):
        return work
    changing = rows.nnz + (0 if square is None else square.nnz) if point.problem.is_curved else 0
    return work + transfer_work(changing + 2 * sum(rows.shape))
