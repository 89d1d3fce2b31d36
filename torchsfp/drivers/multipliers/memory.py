"""What one round hands to the next."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from torch import Tensor

from torchsfp.drivers.multipliers.shifting import Blocks
from torchsfp.solvers.base import State


class Verdict(IntEnum):
    NONE, OPTIMAL, UNBOUNDED, ROUNDING, SETTLED, GAVE_UP = range(6)


@dataclass
class Memory:
    """Tensors have the batch as their first axis. All items share the phase and the method."""

    phase: str
    x: Tensor
    """The method's own iterate, which need not be feasible."""
    multipliers: Blocks
    best: Tensor
    least: Tensor
    """The objective at `best`; infinite until a point has been feasible."""
    error: Tensor
    verdict: Tensor
    inner: State | None = None
    rounds: int = 0
    steps: int = 0
    restore_at: int = 0
    """The count of steps at which a feasible point is next worth its cost."""
    closing: int = 0
    is_newton: bool = False

    # The rest is set when the rounds begin.
    seen: Any = None
    """The largest size that each unknown has had."""
    units: Any = None
    limit: Any = None
    """Beyond this the iterates have run away."""
    natural: Any = None
    boost: Any = None
    """For each block, its weights over the `natural` ones."""
    residuals: Any = None
    remoteness: Any = None
    least_error: Any = None
    earlier_least: Any = None
    fruitless: Any = None
    values: Any = None

    @property
    def running(self) -> Tensor:
        return self.verdict == Verdict.NONE

    @property
    def weights(self) -> Blocks:
        return tuple(w * b for w, b in zip(self.natural, self.boost.split(1, -1), strict=True))

    def decide(self, items: Tensor, verdict: Verdict) -> None:
        self.verdict = self.verdict.masked_fill(items & self.running, verdict)
