"""A user's dose model, made safe for a solver."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.matrices import DOSE, NOMINAL
from torchsfp.radiotherapy.models.functions import FAINTEST, UserFunction, gradients, opaque

_ROUNDING = 1e-6  # Gy


class DoseModel:
    """A function of each voxel's dose, quantities and tissue values.

    Attributes:
        quantities: The names of the matrices that it needs, of which the dose is the first.
        label: What kind of dose it gives.
    """

    def __init__(self, function: Any, case: Case) -> None:
        name = getattr(function, "__name__", type(function).__name__)
        self.name = "" if name in ("<lambda>", "dose_model", "partial") else f" {name!r}"
        offered = [*case.quantity_names, *case.tissue]
        self.call = UserFunction(function, f"the dose model{self.name}", case, offered)
        self.quantities = [DOSE, *(n for n in self.call.inputs if n not in case.tissue)]
        self.tissue = {n: case.tissue[n] for n in self.call.inputs if n in case.tissue}
        own = f"modelled dose (the user's function{self.name})"
        self.label = str(getattr(function, "label", own))
        self.notes = self._doubts(case)

    def _doubts(self, case: Case) -> list[str]:
        notes = []
        if case.rbe != 1 and self.quantities[1:] and "rbe" not in self.call.settings:
            notes.append(
                f"The dose model gets a dose and quantities that already hold an RBE of "
                f"{case.rbe:g}. To replace that RBE, give it the argument rbe, and divide by it."
            )
        for name in self.quantities[1:]:
            if lacking := [s for s in case.scenario_names if (s, name) not in case.matrices]:
                notes.append(
                    f"The scenarios {', '.join(lacking)} have no {name} of their own, so the dose "
                    f"model gets the {NOMINAL} one there."
                )
        return notes

    def tissue_of(self, voxels: np.ndarray, device: torch.device) -> dict[str, Tensor]:
        return {n: torch.from_numpy(values[voxels]).to(device) for n, values in self.tissue.items()}

    @opaque
    def __call__(self, linear: list[Tensor], tissue: dict[str, Tensor]) -> Tensor:
        """From the images of `quantities`. Its derivative is finite everywhere."""
        fixed = [values.detach() for values in linear]
        dose = self._doses(fixed, tissue)
        if not (torch.is_grad_enabled() and linear[0].requires_grad):
            return dose
        for slope, values, now in zip(self.slopes(fixed, tissue), linear, fixed, strict=True):
            dose = dose + slope * (values - now)
        return dose

    def slopes(self, linear: list[Tensor], tissue: dict[str, Tensor]) -> list[Tensor]:
        """Each voxel's derivative by each quantity. A faint voxel keeps its ratios, such as LET."""
        growth = (FAINTEST / linear[0]).clamp(min=1)
        is_lost = ~growth.isfinite()
        raised = [(values * growth).masked_fill(is_lost, FAINTEST) for values in linear]
        # A scenario that borrows a nominal quantity can have much of it where it has no dose.
        pairs = zip(raised, linear, strict=True)
        raised = [high.minimum(values + 100 * FAINTEST) for high, values in pairs]
        slopes = gradients(lambda *leaves: self._raw(list(leaves), tissue), raised)
        if slopes is None:
            raise self.call.has_no_gradient()
        return [slope.nan_to_num(0.0, 0.0, 0.0) for slope in slopes]

    def check(self, linear: list[Tensor], tissue: dict[str, Tensor]) -> None:
        """The planner calls it on ever other voxels, so none may depend on its neighbours."""
        whole = self._doses(linear, tissue)
        some = linear[0].argsort()[len(whole) // 2 :]
        part = self._doses([v[some] for v in linear], {n: v[some] for n, v in tissue.items()})
        if not torch.allclose(whole[some], part, 1e-4, _ROUNDING):
            raise ValueError(
                f"{self.call.title} must give each voxel's dose from that voxel's values alone, "
                "but it depends on the other voxels, or is random"
            )

    def _raw(self, linear: list[Tensor], tissue: dict[str, Tensor]) -> Tensor:
        dose, named = linear[0], dict(zip(self.quantities, linear, strict=True)) | tissue
        value = self.call(dose, *(named[name].to(dose) for name in self.call.inputs))
        if not isinstance(value, Tensor) or value.shape != dose.shape:
            got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value)
            raise ValueError(
                f"{self.call.title} must return a tensor with a dose for each voxel, of shape "
                f"{tuple(dose.shape)}, not {getattr(got, '__name__', got)}"
            )
        return value.to(dose.dtype)

    def _doses(self, linear: list[Tensor], tissue: dict[str, Tensor]) -> Tensor:
        with torch.no_grad():
            dose = self._raw(linear, tissue)
        if not (is_finite := dose.isfinite()).all():
            # LET is a quantity over the dose, and so 0/0 where there is none.
            if (faulty := ~is_finite & (linear[0] != 0)).any():
                where = f"for a dose of {float(linear[0][faulty][0]):.3g} Gy"
                raise self.call.not_finite(dose[faulty][0], where)
            dose = dose.where(is_finite, 0.0)
        if len(dose) and dose.min() < -1e3 * _ROUNDING:
            raise ValueError(f"{self.call.title} returned a negative dose ({dose.min():.3g} Gy)")
        return dose.clamp(min=0)

    def dosed_without_beams(self, case: Case) -> np.ndarray:
        """The voxels that it gives a dose under no weights, as one that adds an old dose does."""
        voxels = np.arange(case.shape[0] if self.tissue else 1)
        zeros = [torch.zeros(len(voxels), dtype=torch.float64) for _ in self.quantities]
        is_dosed = self._doses(zeros, self.tissue_of(voxels, zeros[0].device)) > _ROUNDING
        return np.flatnonzero(np.broadcast_to(is_dosed.numpy(), case.shape[0]))
