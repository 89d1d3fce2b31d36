"""From the weights to the dose that goals speak of: in any scenario, and under any dose model."""

import functools
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor, nn

from torchsfp.basics.inputs import require_float64
from torchsfp.linalg.matrix import Matrix
from torchsfp.maps.linear import Linear
from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.compact import locate
from torchsfp.radiotherapy.case.gathered import Gathered
from torchsfp.radiotherapy.case.matrices import DOSE, NOMINAL
from torchsfp.radiotherapy.case.placed import PlacedMatrix

Tissue = dict[str, Tensor]


class Model(Protocol):
    """See `models/dose_model.py`."""

    quantities: list[str]
    label: str

    def __call__(self, linear: list[Tensor], tissue: Tissue) -> Tensor: ...
    def slopes(self, linear: list[Tensor], tissue: Tissue) -> list[Tensor]: ...
    def tissue_of(self, voxels: np.ndarray, device: torch.device) -> Tissue: ...
    def dosed_without_beams(self, case: Case) -> np.ndarray: ...


class Influence:
    """A *place* is a grid voxel in a scenario: its index plus the scenario's number times the
    grid's size. The nominal scenario is the first, so its places are the voxels themselves.

    If `sharded`, `case` holds only this rank's rows, and all ranks must make the same calls.

    Attributes:
        matrix: The nominal one.
        voxels: Those that can get a dose in the nominal scenario, ascending.
    """

    def __init__(
        self, case: Case, device: torch.device, *, sharded: bool = False, model: Model | None = None
    ) -> None:
        self.device, self.model, self._size = device, model, case.shape[0]
        self.scenarios = [NOMINAL, *case.scenario_names]
        names = [DOSE] if model is None else model.quantities
        placed = {
            key: PlacedMatrix(stored, device, sharded=sharded)
            for key, stored in case.matrices.items()
            if key[1] in names
        }
        # For each scenario, the matrix of each quantity.
        self._matrices = [
            [placed.get((scenario, name), placed[NOMINAL, name]) for name in names]
            for scenario in self.scenarios
        ]
        self._dosed = [matrices[0].voxels for matrices in self._matrices]
        if model is not None:
            always = model.dosed_without_beams(case)
            self._dosed = [
                functools.reduce(np.union1d, (each.voxels for each in matrices), always)
                for matrices in self._matrices
            ]
        self.matrix, self.voxels = placed[NOMINAL, DOSE].matrix, self._dosed[0]

    def places(self, voxels: np.ndarray, scenarios: int) -> np.ndarray:
        """The voxels in each of the first so many scenarios, one scenario after another."""
        return (self._size * np.arange(scenarios)[:, None] + voxels).ravel()

    def reached(
        self, voxels: np.ndarray, scenarios: int = 1, *, in_all: bool = False
    ) -> np.ndarray:
        """Those that can get a dose in any of the first so many scenarios, or in all of them."""
        found = [locate(dosed, voxels) < len(dosed) for dosed in self._dosed[:scenarios]]
        return voxels[(np.all if in_all else np.any)(found, axis=0)]

    def doses_at(self, places: np.ndarray) -> nn.Module:
        """The map to their doses, which is `Linear` unless there is a model."""
        if self.model is None:
            return Linear(self._rows(places, 0))
        # Goals share voxels, and a model's rows are read in every step.
        places, picks = np.unique(places, return_inverse=True)
        maps = [Linear(self._rows(places, k)) for k in range(len(self.model.quantities))]
        tissue = self.model.tissue_of(places % self._size, self.device)
        return _Modelled(self.model, maps, tissue, torch.from_numpy(picks).to(self.device))

    def _rows(self, places: np.ndarray, quantity: int) -> Matrix:
        """The entries are shared, not copied."""
        placed = [matrices[quantity] for matrices in self._matrices]
        if places.max(initial=0) < self._size:
            return placed[0].rows(places)
        scenario, voxels = np.divmod(places, self._size)
        sources, picks = list(dict.fromkeys(placed)), np.empty_like(places)
        firsts = np.cumsum([0, *(source.matrix.shape[0] for source in sources)])
        for k, source in enumerate(placed):
            own = scenario == k
            picks[own] = firsts[sources.index(source)] + source.locate(voxels[own])
        return Gathered([s.matrix for s in sources], torch.from_numpy(picks).to(self.device))

    def gradient(self, shares: np.ndarray, x: Tensor) -> Tensor:
        """That of the nominal doses of `voxels`, summed with these weights."""
        weights = torch.from_numpy(shares).to(self.device)
        if self.model is None:
            return self.matrix.adjoint(torch.cat([weights, weights.new_zeros(1)]))
        rows = [placed.rows(self.voxels) for placed in self._matrices[0]]
        tissue = self.model.tissue_of(self.voxels, self.device)
        slopes = self.model.slopes([matrix.product(x) for matrix in rows], tissue)
        parts = [matrix.adjoint(weights * s) for matrix, s in zip(rows, slopes, strict=True)]
        return torch.stack(parts).sum(0)

    def inputs(self, weights: np.ndarray, scenario: int = 0) -> tuple[list[Tensor], Tissue]:
        """What a model gets, on the host and in float64, for each voxel that can get a dose."""
        voxels = self._dosed[scenario]
        tissue = {} if self.model is None else self.model.tissue_of(voxels, torch.device("cpu"))
        return [placed.doses(weights, voxels) for placed in self._matrices[scenario]], tissue

    def doses(self, weights: np.ndarray, scenario: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Those voxels, and their doses."""
        linear, tissue = self.inputs(weights, scenario)
        doses = linear[0] if self.model is None else self.model(linear, tissue)
        return self._dosed[scenario], doses.numpy()


class _Modelled(nn.Module):
    def __init__(self, model: Model, maps: Sequence[Linear], tissue: Tissue, picks: Tensor) -> None:
        super().__init__()
        self.model, self.maps, self.tissue, self.picks = model, maps, tissue, picks

    def forward(self, x: Tensor) -> Tensor:
        return self.model([linear(x) for linear in self.maps], self.tissue)[self.picks]

    def tangents(self, x: Tensor) -> Tensor:
        """The dense Jacobian."""
        slopes = self.model.slopes([linear(x) for linear in self.maps], self.tissue)
        parts = [m.matrix.dense() * s[:, None] for m, s in zip(self.maps, slopes, strict=True)]
        return torch.stack(parts).sum(0)[self.picks]


def as_device(name: str | torch.device) -> torch.device:
    try:
        device = torch.device(name)
    except RuntimeError:
        device = None
    if device is not None:
        require_float64(device)
    if device is None or device.type not in ("cpu", "cuda"):
        raise ValueError(f"the device must be cpu, cuda or cuda:N, not {str(name)!r}")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        found = f"only {count}" if (count := torch.cuda.device_count()) else "no"
        raise ValueError(f"the device {device} is not available: torch finds {found} CUDA GPUs")
    return device
