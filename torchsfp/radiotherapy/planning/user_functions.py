"""A user's functions in a plan: checked before it, logged during it, and answered for after it."""

import contextlib
from collections.abc import Callable

import numpy as np
from torch import Tensor

from torchsfp.radiotherapy.case.influence import Influence
from torchsfp.radiotherapy.models.dose_model import DoseModel
from torchsfp.radiotherapy.models.functions import NotFinite
from torchsfp.radiotherapy.outcome.judging import Resolution
from torchsfp.radiotherapy.outcome.outcome import Outcome, PlanStatus
from torchsfp.radiotherapy.planning.dose_bounds import Metric
from torchsfp.radiotherapy.planning.region_maps import worst_of


class UserFunctions:
    def __init__(self, model: DoseModel | None, resolved: Resolution, influence: Influence) -> None:
        self.model, self.influence = model, influence
        stated: list[Metric] = [*resolved.criteria, *resolved.costs]
        self.metrics = {
            each.text: (each.own, self._doses(each.voxels, each.robust, each.upper))
            for each in stated
            if each.own is not None
        }

    def _doses(self, voxels: np.ndarray, robust: bool, upper: bool) -> Callable[[Tensor], Tensor]:
        scenarios = len(self.influence.scenarios) if robust else 1
        doses = self.influence.doses_at(self.influence.places(voxels, scenarios))
        return lambda x: worst_of(doses(x), scenarios, upper)

    def check(self, start: Tensor) -> None:
        if self.model is not None:
            inputs = self.influence.inputs(start.numpy(force=True))
            self.model.check(*inputs)
            self.model.slopes(*inputs)
        for metric, doses in self.metrics.values():
            metric.check_for_planning(doses(start))

    def curves(self, x: Tensor) -> dict[str, float]:
        """Each metric's own value, for TensorBoard."""
        values = {}
        for text, (metric, doses) in self.metrics.items():
            with contextlib.suppress(NotFinite):
                values[f"metric/{text}"] = float(metric(doses(x)))
        return values

    def concluded(self, outcome: Outcome, ending: PlanStatus) -> list[str]:
        """Solvers step around a NaN. If goals are then missed, that is no compromise to trust."""
        calls = [metric.call for metric, _ in self.metrics.values()]
        calls += [] if self.model is None else [self.model.call]
        faults = [call.fault for call in calls if call.fault is not None]
        outcome.checked()
        if faults and ending == PlanStatus.COMPROMISE and not all(v.met for v in outcome.goals):
            raise ValueError(f"{faults[0]}, and the goals could not be met without such doses")
        return [f"Planning kept away from some doses: {fault}." for fault in faults]
