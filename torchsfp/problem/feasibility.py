"""What counts as feasible, to the loop and to the methods of `minimize` alike."""

from typing import Any

import torch
from torch import Tensor

from torchsfp.linalg.vectors import norm
from torchsfp.problem.evaluation import Evaluation


def is_well_inside(point: Evaluation) -> bool:
    """For a lone item: whether a method that iterates within one step may stop here."""
    return bool(max(point.distances) <= point.problem.tol / 2)


def is_feasible(
    point: Evaluation, start: Evaluation, items: Any = ..., *, entrywise: bool = False
) -> Tensor:
    """Whether each distance is within `tol`, or with `entrywise` each entry of a residual.

    A `tol` that the user did not give is also a share of the constraint's data, here or at the
    start. `items` are those of the start that `point` still has.
    """
    tol = start.problem.tol
    sizes = torch.stack(
        [r.abs().amax(-1) for r in point.residuals] if entrywise else point.distances
    )
    within = sizes.amax(0) <= tol
    if not start.problem.tol_is_relative or not within.any():
        return within
    small = (sizes == 0) | ~within
    for measure in ("images", "magnitudes"):  # the first costs nothing, and mostly suffices
        if small.all():
            break
        before, now = (torch.stack([*map(norm, getattr(p, measure))]) for p in (start, point))
        small |= sizes <= tol * now.maximum(before[:, items])
    return within & small.all(0)
