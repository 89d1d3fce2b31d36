"""Rows of a function that are affine, such as `A @ x - item`, as a matrix and an offset.

A batch then needs their Jacobian only once, and mostly for only one item.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsfp.derivatives.jacobians import FunctionMap, RecordedJacobian
from torchsfp.derivatives.lagrangian import full_pattern
from torchsfp.derivatives.sparsity import Pattern
from torchsfp.linalg.by_item import Array, to_host
from torchsfp.linalg.convert import with_values
from torchsfp.linalg.costs import MOST_DENSE_ENTRIES
from torchsfp.linalg.item_matrices import ItemMatrices, Places
from torchsfp.linalg.saddle import Rows
from torchsfp.linalg.vectors import probe
from torchsfp.problem.rows import Block, rows_at

_FEW_ROWS = 64  # a pass for each then costs less than finding a pattern
_SHARE = 0.381966


class AffineRows(NamedTuple):
    matrices: ItemMatrices
    offset: Array


def affine_rows(
    block: Block, lone: Block, near: Tensor, far: Tensor, pattern: Pattern
) -> AffineRows | None:
    """They count as affine if they are so on the way from `near` to `far`, for every item.

    `lone` is the same block for the first item.
    """
    eps = torch.finfo(near.dtype).eps
    rows, jacobian = _linearized(block, near, pattern)
    at_far, between = (rows_at([block], x)[0] for x in (far, near.lerp(far, _SHARE)))
    gap = (between - rows.lerp(at_far, _SHARE)).abs()
    size = rows.abs() + at_far.abs()
    if not (gap <= eps**0.75 * size + 100 * eps * size.mean(-1, keepdim=True)).all():
        return None
    if not jacobian.is_recorded:
        return None
    is_shared = are_alike(jacobian.adjoint(probe(rows).expand_as(rows)))
    found = _entries(_linearized(lone, near[0], pattern)[1] if is_shared else jacobian)
    if found is None or not np.isfinite(found[1]).all():
        return None
    if is_shared:
        matrix = with_values(found[0], found[1][0]).copy()
        matrix.eliminate_zeros()
        matrices = ItemMatrices.shared_by(len(near), matrix)
    else:
        values = np.ascontiguousarray(found[1].T)
        matrices = ItemMatrices(Rows((0, near.shape[-1])), Places(found[0]), values)
    offset = to_host(rows) - matrices @ to_host(near)
    # This also shows a graph that is cut.
    missed, sizes = abs(matrices @ to_host(far) + offset - to_host(at_far)), to_host(size)
    holds = (missed <= eps**0.5 * (sizes + sizes.mean(0))).all()
    return AffineRows(matrices, offset) if holds else None


def are_alike(vectors: Tensor) -> bool:
    """Whether the items differ by no more than the order of a sum explains."""
    sizes = vectors[0].abs()
    rounding = 30 * torch.finfo(vectors.dtype).eps * (sizes + sizes.mean())
    return bool(((vectors - vectors[0]).abs() <= rounding).all())


def _linearized(block: Block, x: Tensor, pattern: Pattern) -> tuple[Tensor, RecordedJacobian]:
    source = FunctionMap(torch.clone, pattern.label)
    source.evaluate, source.sparsity = lambda v: rows_at([block], v)[0], pattern
    return source.linearize(x)


def _entries(jacobian: RecordedJacobian) -> tuple[Rows, Array] | None:
    """A pattern, and each item's values on it."""
    height, width = jacobian.shape
    if height > _FEW_ROWS and (matrices := jacobian.host_rows()) is not None:
        return matrices[0], np.stack([matrix.data for matrix in matrices])
    if height * width * max(1, jacobian.items / 8) > MOST_DENSE_ENTRIES:
        return None
    values = (
        jacobian.dense().numpy(force=True).reshape(-1, height * width).astype(float, copy=False)
    )
    pattern, is_used = full_pattern(height, width), values.any(0)
    if is_used.all():
        return pattern, values
    pattern.data = is_used
    used = np.flatnonzero(is_used)
    pattern.eliminate_zeros()
    return pattern, values[:, used]
