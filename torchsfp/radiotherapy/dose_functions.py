"""Convex measures of a structure's dose (Bonacker et al., section 4.2.1).

Each takes the dose, not the beamlet weights: `nn.Sequential(Linear(rows), UpperTail(66))` is a
function of the weights. Give `voxels` to pick the structure out of a longer dose vector.
"""

import math
from typing import Any

from torch import Tensor, nn

from torchsfp.basics.inputs import as_indices, number


class _MeanPower(nn.Module):
    """The mean over a structure of a power of each voxel's deviation from `level`."""

    batched = True
    voxels: Tensor | None

    def __init__(self, level: float, power: float, voxels: Any) -> None:
        super().__init__()
        name = type(self).__name__
        self.level = number(level, f"{name}: the dose")
        self.power = number(power, f"{name}: power")
        number(power, f"{name}: power", 1, math.inf, closed=True)  # below 1 it is not convex
        index = None if voxels is None else as_indices(voxels, f"{name}: voxels")
        if index is not None and not len(index):
            raise ValueError(f"{name}: the structure has no voxels")
        self.register_buffer("voxels", index)
        self._least_length = 1 if index is None else int(index.max()) + 1

    def _deviation(self, excess: Tensor) -> Tensor:
        return excess.abs()

    def forward(self, dose: Tensor) -> Tensor:
        name = type(self).__name__
        if not isinstance(dose, Tensor):
            raise TypeError(f"{name} needs the dose as a tensor, not {type(dose).__name__}")
        if not dose.ndim or dose.shape[-1] < self._least_length:
            raise ValueError(
                f"{name} needs a dose of length {self._least_length} or more, "
                f"not shape {tuple(dose.shape)}"
            )
        if self.voxels is not None:
            dose = dose.index_select(-1, self.voxels.to(dose.device))
        return (self._deviation(dose - self.level) ** self.power).mean(-1)

    def extra_repr(self) -> str:
        return f"level={self.level:g}, power={self.power:g}"


class UpperTail(_MeanPower):
    """How far a structure's dose rises above a limit, as a torch function of a dose.

    `mean(max(0, d − limit)²)`: zero just when no voxel is above `limit`.

    Args:
        limit: In Gy.
        voxels: The structure's positions in a longer dose vector. None is all.

    Examples:
        >>> import torch, torchsfp.radiotherapy as rt
        >>> rt.UpperTail(3.0)(torch.tensor([1.0, 5.0]))
        tensor(2.)
    """

    def __init__(self, limit: float, *, voxels: Any = None) -> None:
        super().__init__(limit, 2, voxels)

    def _deviation(self, excess: Tensor) -> Tensor:
        return excess.relu()


class LowerTail(_MeanPower):
    """How far a structure's dose falls below a limit, as a torch function of a dose.

    `mean(max(0, limit − d)²)`: zero just when no voxel is below `limit`.

    Args:
        limit: In Gy.
        voxels: The structure's positions in a longer dose vector. None is all.

    Examples:
        >>> import torch, torchsfp.radiotherapy as rt
        >>> rt.LowerTail(3.0)(torch.tensor([1.0, 5.0]))
        tensor(2.)
    """

    def __init__(self, limit: float, *, voxels: Any = None) -> None:
        super().__init__(limit, 2, voxels)

    def _deviation(self, excess: Tensor) -> Tensor:
        return (-excess).relu()


class EUD(_MeanPower):
    """The equivalent uniform dose's power, as a torch function of a dose.

    `mean(|d|^power)`, as in the paper. Its `power`-th root is the uniform dose in Gy.

    Args:
        power: At least 1. Default: 2.
        voxels: The structure's positions in a longer dose vector. None is all.

    Examples:
        >>> import torch, torchsfp.radiotherapy as rt
        >>> rt.EUD(2)(torch.tensor([1.0, 3.0]))
        tensor(5.)
    """

    def __init__(self, power: float = 2, *, voxels: Any = None) -> None:
        super().__init__(0, power, voxels)


class Conformity(_MeanPower):
    """How far a structure's dose is from an even one, as a torch function of a dose.

    `mean(|d − reference|^power)`: zero just when every voxel gets `reference`.

    Args:
        reference: The wanted dose in Gy.
        power: At least 1. Default: 2.
        voxels: The structure's positions in a longer dose vector. None is all.

    Examples:
        >>> import torch, torchsfp.radiotherapy as rt
        >>> rt.Conformity(2.0)(torch.tensor([1.0, 3.0]))
        tensor(1.)
    """

    def __init__(self, reference: float, power: float = 2, *, voxels: Any = None) -> None:
        super().__init__(reference, power, voxels)
