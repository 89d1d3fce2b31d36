"""The stopping rules, and the best iterate so far, for each item of a batch.

The bookkeeping is in NumPy on the host, from the one readback that an iteration makes.
"""

import math
from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg.vectors import norm


class Outcome(IntEnum):
    RUNNING = 0
    FEASIBLE = 1
    IDLE = 2  # stationary or stalled: that is decided once, at the end
    STUCK = 3
    NONFINITE = 4


@dataclass(frozen=True)
class Rules:
    tol: float
    rtol: float
    patience: int


@dataclass
class Readings:
    """One iteration's scalars."""

    proximity: np.ndarray
    violation: np.ndarray
    objective: np.ndarray | None
    busy: np.ndarray | None
    stuck: np.ndarray | None


@dataclass
class Ledger:
    """Every field has one entry for each item; a single solve is a batch of one."""

    outcome: np.ndarray
    iterations: np.ndarray
    least_proximity: np.ndarray
    least_objective: np.ndarray  # over feasible iterates
    earlier_proximity: np.ndarray  # the least when the current window began
    best_x: Tensor
    earlier_x: Tensor

    @classmethod
    def opened(cls, x: Tensor) -> Self:
        count = len(x) if x.ndim == 2 else 1
        proximity, objective, earlier = (np.full(count, math.inf) for _ in range(3))
        outcome, iterations = np.zeros(count, np.int8), np.zeros(count, np.int64)
        return cls(outcome, iterations, proximity, objective, earlier, x, x)

    def items(self, index: np.ndarray) -> "Ledger":
        return Ledger(*(_take(getattr(self, f.name), index) for f in fields(self)))

    def overwrite(self, index: np.ndarray, part: "Ledger") -> None:
        for name, new in vars(part).items():
            if isinstance(new, Tensor):
                where = torch.from_numpy(index).to(new.device)
                setattr(self, name, getattr(self, name).index_copy(0, where, new))
            else:
                getattr(self, name)[index] = new

    def enter(self, x: Tensor, now: Readings, iteration: int, rules: Rules) -> None:
        """Take in an iterate. The entries of items that have ended stay as they are."""
        running = self.outcome == 0
        finite = np.isfinite(now.proximity)
        feasible = running & finite & (now.violation <= rules.tol)
        better = running & (now.proximity < self.least_proximity)
        np.copyto(self.least_proximity, now.proximity, where=better)
        if now.objective is None:
            better |= feasible
        else:
            lower = feasible & (now.objective < self.least_objective)
            better = lower | (better & (self.least_objective == math.inf))
            np.copyto(self.least_objective, now.objective, where=lower)
        self.best_x = choose(better, x, self.best_x)
        np.copyto(self.iterations, iteration, where=running)

        at_rest = running if now.busy is None else running & (now.busy == 0)
        if iteration % rules.patience == 0:
            if iteration:
                self.outcome[self._idle(x, at_rest, rules.rtol)] = Outcome.IDLE
            self.earlier_proximity, self.earlier_x = self.least_proximity.copy(), x
        if now.stuck is not None:
            self.outcome[running & (now.stuck != 0)] = Outcome.STUCK
        ended = (feasible & at_rest) | (running & ~finite)
        if np.count_nonzero(ended):
            self.outcome[ended] = np.where(finite, Outcome.FEASIBLE, Outcome.NONFINITE)[ended]

    def _idle(self, x: Tensor, candidates: np.ndarray, rtol: float) -> np.ndarray:
        """Items that over a whole window have neither lowered their proximity nor moved."""
        idle = candidates & ~(self.least_proximity < self.earlier_proximity * (1 - rtol))
        if np.count_nonzero(idle):
            still = norm(x - self.earlier_x) <= math.sqrt(rtol) * norm(x)
            idle &= still.numpy(force=True)
        return idle


def choose(mask: np.ndarray, chosen: Tensor, other: Tensor) -> Tensor:
    """For each item, `chosen` where the mask is set and `other` elsewhere."""
    count = np.count_nonzero(mask)
    if count in (0, len(mask)):
        return chosen if count else other
    return torch.where(torch.from_numpy(mask).to(chosen.device).unsqueeze(-1), chosen, other)


def _take(values: np.ndarray | Tensor, index: np.ndarray) -> Any:
    return values[
        torch.from_numpy(index).to(values.device) if isinstance(values, Tensor) else index
    ]
