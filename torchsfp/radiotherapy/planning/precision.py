"""The dtype that a plan's solves iterate in. Between them the weights are always float64."""

from pathlib import Path

from torch import Tensor

from torchsfp.linalg.threads import on_host

FLOAT32_MARK = "-float32"
"""In the names of the checkpoints of a plan that iterates in float32."""
# Solvers square the weights and the gradients, and multiply the squares.
_WIDEST_SCALE = 1e6


def iterates_in_float32(start: Tensor, checkpoints: Path | None) -> bool:
    """Most GPUs are slow in float64. A resumed plan goes on as it began, wherever that was."""
    names = [] if checkpoints is None else [path.name for path in checkpoints.glob("solve-*.pt")]
    if names:
        return any(FLOAT32_MARK in name for name in names)
    return not on_host(start) and 1 / _WIDEST_SCALE <= float(start.max()) <= _WIDEST_SCALE
