"""The total variation that smoothing lowers, as a function of the beamlet weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg.vectors import total
from torchsfp.maps.linear import Linear
from torchsfp.objectives.total_variation import TotalVariation
from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.fluence import fluence_layout
from torchsfp.radiotherapy.case.influence import Influence
from torchsfp.radiotherapy.goals.goal import ResolvedGoal


@dataclass(frozen=True)
class Roughness:
    """The sum of some total variations, each of a map of the weights."""

    parts: Sequence[tuple[TotalVariation, Callable[[Tensor], Tensor]]]

    def __call__(self, x: Tensor) -> Tensor:
        return total([variation(image(x)) for variation, image in self.parts])

    def rounded(self, x: Tensor, gap: float) -> Tensor:
        share = gap / len(self.parts)
        return total([variation.rounded(image(x), share) for variation, image in self.parts])


def fluence_roughness(case: Case, device: torch.device) -> Roughness:
    """Each beam's total variation, over the cells that have a beamlet, summed."""
    layout = fluence_layout(case)
    if layout is None:
        raise ValueError(
            "smoothing the fluence needs each beamlet's position on a rectangular lattice, "
            "which the case does not give"
        )
    variation = TotalVariation(layout.shape, layout.mask, axes=(1, 2)).to(device)
    used, cells = np.unique(layout.cells, return_inverse=True)
    index = torch.from_numpy(cells).to(device)
    return Roughness([(variation, lambda x: x.new_zeros(len(used)).index_add(0, index, x))])


def dose_roughness(case: Case, goals: Sequence[ResolvedGoal], influence: Influence) -> Roughness:
    """The total variation of the dose in each region that a goal asks dose for, summed."""
    if case.grid_shape is None:
        raise ValueError("smoothing the dose needs the grid's shape, which the case does not give")
    targets = {goal.voxels.tobytes(): goal.voxels for goal in goals if not goal.upper}
    if not targets:
        raise ValueError("smoothing the dose needs a target: a goal with a lower bound")
    parts = []
    for voxels in targets.values():
        places = np.array(np.unravel_index(voxels, case.grid_shape))
        places -= places.min(1, keepdims=True)
        mask = np.zeros(places.max(1) + 1, bool)
        mask[tuple(places)] = True
        variation = TotalVariation(mask.shape, mask).to(influence.device)
        doses = influence.doses_at(voxels)
        parts.append(
            (variation, Linear(doses.matrix.packed()) if isinstance(doses, Linear) else doses)
        )
    return Roughness(parts)
