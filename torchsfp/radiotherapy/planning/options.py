"""How a plan is to be made, as one value."""

from dataclasses import dataclass
from typing import Any

import torch


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `plan` that shape the plan, as the user gave them."""

    method: str
    smooth: str | None
    start: Any
    min_weight: Any
    max_weight: Any
    device: str | torch.device
    sharded: bool
    time_limit: float | None
    skip_missing: bool
    spare: bool
    compromise: str
