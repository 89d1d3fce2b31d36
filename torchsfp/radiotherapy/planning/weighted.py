"""The weighted sum of penalties that a matRad case stores."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsfp.linalg.vectors import total
from torchsfp.radiotherapy.case.influence import Influence
from torchsfp.radiotherapy.goals.penalties import ResolvedPenalty
from torchsfp.radiotherapy.planning.dose_bounds import DoseBound
from torchsfp.radiotherapy.planning.lowering import Aim, lowest, roughly
from torchsfp.radiotherapy.planning.stages import Stages

_ASKING_FOR_DOSE = ("SquaredDeviation", "SquaredUnderdosing", "MinDVH")
_METHOD, _MARGIN = roughly(0.0, 1e-3, 200), 3e-4


class WeightedSum:
    def __init__(self, influence: Influence, penalties: Sequence[ResolvedPenalty]) -> None:
        self.regions: dict[bytes, tuple[torch.nn.Module, list[ResolvedPenalty]]] = {}
        for penalty in penalties:
            if (key := penalty.voxels.tobytes()) not in self.regions:
                self.regions[key] = influence.doses_at(penalty.voxels), []
            self.regions[key][1].append(penalty)

    def __call__(self, x: Tensor) -> Tensor:
        doses = [(function(x), terms) for function, terms in self.regions.values()]
        return total([term.cost(dose) for dose, terms in doses for term in terms])

    def asked_doses(self) -> list[tuple[torch.nn.Module, float]]:
        return [
            (function, penalty.term.dose)
            for function, penalties in self.regions.values()
            for penalty in penalties
            if penalty.term.kind in _ASKING_FOR_DOSE and penalty.term.dose > 0
        ]

    def lower(self, stages: Stages, held: Sequence[DoseBound]) -> None:
        found = lowest(stages, held, Aim(self, _METHOD, _MARGIN * stages.scale), stages.x)
        if found is not None and self(found) < self(stages.x):
            stages.x = found
        stages.stop_if_cut_short()
