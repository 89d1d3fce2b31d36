"""Parts of an objective that are stated as constraints, so that solvers can choose their rows."""

import torch
from torch import Tensor

from torchsfp.linalg.vectors import dot
from torchsfp.objectives.envelope import Kinked
from torchsfp.problem.evaluation import Evaluation, total
from torchsfp.sets.base import RowwiseSet
from torchsfp.sets.boxes import Box


class Penalized(RowwiseSet):
    """The whole space. `minimize` adds `Σ weights · (y − P_box(y))² / 2` to its objective."""

    weights: Tensor

    def __init__(self, box: Box, weights: Tensor) -> None:
        super().__init__()
        self.box = box
        self.hold_tensor("weights", weights, 1)

    def project(self, y: Tensor) -> Tensor:
        return y

    def slack_at(self, y: Tensor) -> Tensor:
        return torch.full_like(y, torch.inf)

    def cost(self, y: Tensor) -> Tensor:
        excess = y - self.box.project(y)
        return dot(self.weights * excess, excess) / 2


def whole_objective(objective: Kinked, point: Evaluation) -> Tensor:
    pairs = zip(point.problem.terms, point.images, strict=True)
    parts = [term.set.cost(y) for term, y in pairs if isinstance(term.set, Penalized)]
    return total([objective.value(point.x), *parts])
