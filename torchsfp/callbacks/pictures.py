"""The unknowns that look like images, as pixels."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from torchsfp.basics.layout import at_path
from torchsfp.problem.unknowns import Unknowns

_CHANNELS = 3


def pictures(unknowns: Unknowns, x: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Names, and arrays of shape (height, width, channels) in [0, 1], for `x` as users see it.

    A batch shows its first item. A module's weights are no pictures.
    """
    for slot in unknowns.layout.slots:
        if sum(size > 1 for size in slot.shape) < 2 or slot.path[:-1] in unknowns.networks:
            continue
        tensor = at_path(x, slot.path).reshape(-1, *slot.shape)[0].squeeze()
        name, plane = "/".join(map(str, ("x", *slot.path))), _plane(tensor).numpy(force=True)
        if tensor.is_complex():
            yield f"{name}/magnitude", _stretched(abs(plane))
            yield f"{name}/phase", np.angle(plane) / (2 * np.pi) + 0.5
        else:
            yield name, _stretched(plane)


def _plane(tensor: Tensor) -> Tensor:
    """Three channels, first or last, are colours. A volume or a stack shows its middle slice."""
    while tensor.ndim > 2:
        if tensor.ndim == 3 and _CHANNELS in (tensor.shape[0], tensor.shape[-1]):
            return tensor.movedim(0, -1) if len(tensor) == _CHANNELS else tensor
        tensor = tensor[len(tensor) // 2]
    return tensor.unsqueeze(-1)


def _stretched(values: np.ndarray) -> np.ndarray:
    values = np.nan_to_num(values.astype(np.float64), nan=0.0, posinf=0.0, neginf=0.0)
    return (values - values.min()) / (np.ptp(values) or 1.0)
