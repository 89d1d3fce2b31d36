"""The limits that a user sets on the weights."""

from typing import Any

import torch
from torch import Tensor

from torchsfp.basics.inputs import as_real
from torchsfp.radiotherapy.case.case import Case
from torchsfp.sets.boxes import Box


def weight_domain(case: Case, min_weight: Any, max_weight: Any) -> Box:
    lower = _checked(case, min_weight, "the least weight")
    upper = None if max_weight is None else _checked(case, max_weight, "the most weight", True)
    if (lower < 0).any():
        raise ValueError("the least weight must not be negative")
    if upper is not None and (upper < lower.to(upper.device)).any():
        raise ValueError("the least weight exceeds the most weight")
    return Box(lower, upper)


def least_spot(case: Case, min_spot: Any, domain: Box) -> Tensor | None:
    """One for each beamlet; None if it rules out nothing."""
    if min_spot is None:
        return None
    least = _checked(case, min_spot, "the least spot weight").to("cpu", torch.float64)
    if (least < 0).any():
        raise ValueError("the least spot weight must not be negative")
    lower, upper = domain.bounds_like(least := least.expand(case.shape[1]))
    if (upper < least).all() or ((upper < least) & (lower > 0)).any():
        raise ValueError("the least spot weight exceeds the most weight")
    return least if least.any() else None


def _checked(case: Case, value: Any, what: str, infinite: bool = False) -> Tensor:
    bound = as_real(value, what, infinite=infinite)
    if bound.shape not in ((), (case.shape[1],)):
        raise ValueError(
            f"{what} is a bound on the weights, and so one number or {case.shape[1]}, "
            f"not of shape {tuple(bound.shape)}"
        )
    return bound
