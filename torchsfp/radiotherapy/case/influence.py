"""A case's matrix as the solvers use it, whole or spread over the ranks."""

import numpy as np
import torch
import torch.distributed as dist

from torchsfp.basics.inputs import require_float64
from torchsfp.linalg.convert import sharing_checked
from torchsfp.linalg.matrix import Matrix
from torchsfp.linalg.sharded import Sharded
from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.compact import locate


class Influence:
    """Row `i` of `matrix` is grid voxel `voxels[i]`; its last row, an empty one, is all others.

    If `sharded`, `case` holds only this rank's rows, and all ranks must make the same calls.
    """

    def __init__(self, case: Case, device: torch.device, *, sharded: bool = False) -> None:
        self.device, self.voxels = device, case.voxels
        if sharded:
            parts: list = [None] * dist.get_world_size()
            dist.all_gather_object(parts, case.voxels)
            self.voxels = np.concatenate(parts)
        self._on_host = _matrix(case, torch.device("cpu"), sharded)
        self.matrix = self._on_host if device.type == "cpu" else _matrix(case, device, sharded)

    def locate(self, voxels: np.ndarray) -> np.ndarray:
        return locate(self.voxels, voxels)

    def reached(self, voxels: np.ndarray) -> np.ndarray:
        """Those that any beamlet gives dose to."""
        return voxels[self.locate(voxels) < len(self.voxels)]

    def rows(self, voxels: np.ndarray) -> Matrix:
        """One row for each of these grid voxels. The entries are shared, not copied."""
        return self.matrix.rows(torch.from_numpy(self.locate(voxels)).to(self.device))

    def doses(self, weights: np.ndarray) -> np.ndarray:
        """The dose of each of `voxels`, multiplied and summed in float64.

        The host does it, so that a device that is out of memory cannot cost a finished plan.
        """
        x = torch.from_numpy(np.array(weights, np.float64))
        return self._on_host.product(x)[:-1].numpy()


def _matrix(case: Case, device: torch.device, sharded: bool) -> Matrix:
    matrix = sharing_checked(case.influence).to(device)
    if not sharded:
        return matrix
    is_last = dist.get_rank() == dist.get_world_size() - 1
    own_rows = torch.arange(len(case.voxels) + is_last, device=device)
    return Sharded.in_rank_order(matrix.rows(own_rows))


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
