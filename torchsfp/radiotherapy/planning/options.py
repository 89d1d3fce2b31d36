"""How a plan is to be made, as one value."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from torchsfp.radiotherapy.goals.statement import Metrics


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
    metrics: Metrics | None
    dose_model: Callable[..., Any] | None
    fractions: int | None
    min_spot: Any
    apertures: int | None = None
    min_aperture_weight: float = 0.0
    min_opening_mm: float = 0.0
    interdigitation: bool = True
