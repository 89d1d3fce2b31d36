"""Bringing numbers from a device in one transfer, since each transfer waits for it.

A tensor remembers what was read of it, so a line search can read ahead what the loop will ask for.
"""

from typing import Any

import torch
from torch import Tensor

from torchsfp.linalg.threads import on_host


def read_back(scalars: list[Tensor]) -> list[Any]:
    """Tensors with one value for each item: as numbers, or for a batch as arrays."""
    if on_host(scalars[0]):
        if scalars[0].ndim:
            return list(torch.stack(scalars).numpy(force=True))
        return list(map(float, scalars))
    if unread := [t for t in scalars if vars(t).get("read_as", (None,))[0] != t._version]:
        stacked = torch.stack(unread)
        values = stacked.numpy(force=True) if unread[0].ndim else stacked.tolist()
        for tensor, value in zip(unread, values, strict=True):
            vars(tensor)["read_as"] = tensor._version, value
    return [vars(tensor)["read_as"][1] for tensor in scalars]
