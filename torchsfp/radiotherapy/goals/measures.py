"""What a goal or an objective does to a region's doses before, or in place of, a usual metric."""

from dataclasses import dataclass

import numpy as np
import torch

from torchsfp.radiotherapy.models.fractionation import BED, Doses
from torchsfp.radiotherapy.models.own_metric import OwnMetric


@dataclass(frozen=True)
class Conversion:
    """To EQD2 or BED. It keeps the order of the voxels, so a limit on a rank converts back."""

    model: BED
    fractions: int

    def __call__(self, doses: Doses) -> Doses:
        return self.model(doses, self.fractions)

    def inverse(self, equivalent: Doses) -> Doses:
        return self.model.inverse(equivalent, self.fractions)


def own_value(metric: OwnMetric, doses: np.ndarray) -> float:
    return float(metric(torch.from_numpy(doses.copy())))
