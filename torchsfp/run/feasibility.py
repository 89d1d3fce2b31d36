"""What counts as feasible when no `tol` was given."""

from typing import Any

import torch
from torch import Tensor

from torchsfp.linalg.vectors import norm
from torchsfp.problem.evaluation import Evaluation


def is_negligible(point: Evaluation, start: Evaluation, share: float, items: Any = ...) -> Tensor:
    """Whether each distance is within `share` of its data, here or at the start.

    `items` are those of the start that `point` still has.
    """
    distances = torch.stack(point.distances)
    small = distances == 0
    for measure in ("images", "magnitudes"):  # the first costs nothing, and mostly suffices
        if small.all():
            break
        before, now = (torch.stack([*map(norm, getattr(p, measure))]) for p in (start, point))
        small |= distances <= share * now.maximum(before[:, items])
    return small.all(0)
