"""Turning what users pass into tensors and numbers, with errors that name the cause."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_tensor(value: Any, what: str) -> Tensor:
    """`value` as a tensor, sharing memory where it can. Lists and numbers land on the CPU."""
    refuse_mask(value, what)
    if isinstance(value, Tensor):
        return value.get_data() if isinstance(value, torch.masked.MaskedTensor) else value
    try:
        array = np.asarray(value)
        if not array.flags.writeable or min(array.strides, default=0) < 0:
            array = array.copy()
        return torch.from_numpy(array)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} must be an array of numbers, not {value!r:.60}") from error


def refuse_mask(value: Any, what: str) -> None:
    """Converting a masked array would bring back the values that it hides."""
    if _hides_entries(value):
        raise ValueError(f"{what} has masked entries; leave them out, or fill them in")


def _hides_entries(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(_hides_entries(item) for item in value if not isinstance(item, int | float))
    if isinstance(value, torch.masked.MaskedTensor):
        return not value.get_mask().all()
    return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))


def as_real(value: Any, what: str, *, infinite: bool = False) -> Tensor:
    """`value` as a floating-point tensor without NaN; whole numbers become float64."""
    tensor = as_tensor(value, what)
    if tensor.is_complex():
        raise TypeError(f"{what} must be real, not {tensor.dtype}")
    if not tensor.is_floating_point():
        tensor = tensor.to(torch.float64)
    if tensor.numel():
        # One pass and no mask as large as the data: a NaN shows in both extremes.
        low, high = (float(extreme) for extreme in torch.aminmax(tensor.detach()))
        if math.isnan(low):
            raise ValueError(f"{what} contains NaN")
        if not infinite and (math.isinf(low) or math.isinf(high)):
            raise ValueError(f"{what} contains an infinite value")
    return tensor


def as_finite(value: Any, what: str, *, infinite: bool = False) -> Tensor:
    """The same, but it may be complex."""
    tensor = as_tensor(value, what)
    if not tensor.is_complex():
        return as_real(tensor, what, infinite=infinite)
    as_real(torch.view_as_real(tensor.resolve_conj()), what, infinite=infinite)
    return tensor


def require_float64(device: torch.device) -> None:
    if device.type == "mps":
        raise ValueError(
            "the device mps has no float64, which factors and verdicts need; use cpu or cuda"
        )


def as_indices(value: Any, what: str) -> Tensor:
    """A list, range, array or boolean mask as a vector of positions."""
    tensor = as_tensor(value, what)
    if tensor.dtype == torch.bool:
        return tensor.flatten().nonzero()[:, 0]
    if tensor.ndim != 1 or not tensor.numel() or tensor.is_floating_point():
        raise ValueError(f"{what} must be a non-empty vector of whole numbers or a boolean mask")
    tensor = tensor.long()
    if tensor.min() < 0:
        raise ValueError(f"{what} must not be negative")
    return tensor


def whole_number(value: Any, what: str, *, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{what} must be a whole number, not {value!r:.60}")
    if int(value) < least:
        raise ValueError(f"{what} must be at least {least}, not {value}")
    return int(value)


def number(
    value: Any, what: str, low: float = -math.inf, high: float = math.inf, *, closed: bool = False
) -> float:
    """`value` as a float between `low` and `high`, which only a `closed` range includes."""
    refuse_mask(value, what)
    if isinstance(value, str | bytes):
        raise TypeError(f"{what} must be a number, not {value!r:.60}")
    try:
        result = float(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{what} must be a number, not {value!r:.60}") from error
    if not (low <= result <= high if closed else low < result < high):
        interval = f"[{low:g}, {high:g}]" if closed else f"({low:g}, {high:g})"
        raise ValueError(f"{what} must lie in {interval}, not {result:g}")
    return result


def one_of(value: Any, what: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{what} must be one of {', '.join(choices)}, not {value!r:.60}")
    return value
