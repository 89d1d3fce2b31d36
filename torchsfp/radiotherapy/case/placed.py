"""One matrix of a case as the solvers use it, whole or spread over the ranks."""

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchsfp.linalg.convert import sharing_checked
from torchsfp.linalg.matrix import Matrix
from torchsfp.linalg.sharded import Sharded
from torchsfp.radiotherapy.case.compact import CompactMatrix, locate


class PlacedMatrix:
    """Row `i` of `matrix` is grid voxel `voxels[i]`; its last row, an empty one, is all others.

    If `sharded`, `stored` holds only this rank's rows, and all ranks must make the same calls.
    """

    def __init__(self, stored: CompactMatrix, device: torch.device, *, sharded: bool) -> None:
        self.device, self.voxels = device, stored.voxels
        if sharded:
            parts: list = [None] * dist.get_world_size()
            dist.all_gather_object(parts, stored.voxels)
            self.voxels = np.concatenate(parts)
        self._on_host = _matrix(stored, torch.device("cpu"), sharded)
        self.matrix = self._on_host if device.type == "cpu" else _matrix(stored, device, sharded)

    def locate(self, voxels: np.ndarray) -> np.ndarray:
        return locate(self.voxels, voxels)

    def reaches(self, voxels: np.ndarray) -> np.ndarray:
        """For each, whether any beamlet gives it dose."""
        return self.locate(voxels) < len(self.voxels)

    def rows(self, voxels: np.ndarray) -> Matrix:
        """One row for each of these grid voxels. The entries are shared, not copied."""
        return self.matrix.rows(torch.from_numpy(self.locate(voxels)).to(self.device))

    def doses(self, weights: np.ndarray, voxels: np.ndarray) -> Tensor:
        """The dose of each of these grid voxels, multiplied and summed in float64.

        The host does it, so that a device that is out of memory cannot cost a finished plan.
        """
        x = torch.from_numpy(np.array(weights, np.float64))
        return self._on_host.product(x)[torch.from_numpy(self.locate(voxels))]


def _matrix(stored: CompactMatrix, device: torch.device, sharded: bool) -> Matrix:
    matrix = sharing_checked(stored.rows).to(device)
    if not sharded:
        return matrix
    is_last = dist.get_rank() == dist.get_world_size() - 1
    own_rows = torch.arange(len(stored.voxels) + is_last, device=device)
    return Sharded.in_rank_order(matrix.rows(own_rows))
