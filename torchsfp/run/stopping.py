"""The stopping rules, and the best iterate so far, for each item of a batch.

The bookkeeping is on the host, from the one readback that an iteration makes. It works on NumPy
arrays for a batch, and on plain numbers for a single solve, where arrays would take longer than
a small problem's iteration.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg.readback import read_back
from torchsfp.linalg.vectors import norm

PerItem = Any  # a number, or for a batch an array of them

# What has become of an item. Whether an idle one is stationary or stalled is decided at the end.
RUNNING, FEASIBLE, IDLE, STUCK, NONFINITE = range(5)


@dataclass(frozen=True)
class Rules:
    tol: float
    rtol: float
    patience: int
    is_relative: bool = False
    """Whether `tol` shrinks with data that is smaller than 1."""


@dataclass
class Ledger:
    outcome: PerItem
    iterations: PerItem
    least_proximity: PerItem
    least_objective: PerItem  # over feasible iterates
    earlier_proximity: PerItem  # the least when the current window began
    best_x: Tensor
    earlier_x: Tensor

    @classmethod
    def opened(cls, x: Tensor) -> Self:
        blanks = (RUNNING, 0, math.inf, math.inf, math.inf)
        outcome, iterations, proximity, objective, earlier = (
            np.full(len(x), blank) if x.ndim == 2 else blank for blank in blanks
        )
        return cls(outcome, iterations, proximity, objective, earlier, x, x)

    def items(self, index: np.ndarray) -> "Ledger":
        return Ledger(*(_take(values, index) for values in vars(self).values()))

    def overwrite(self, index: np.ndarray, part: "Ledger") -> None:
        for name, new in vars(part).items():
            if isinstance(new, Tensor):
                where = torch.from_numpy(index).to(new.device)
                setattr(self, name, getattr(self, name).index_copy(0, where, new))
            else:
                getattr(self, name)[index] = new

    def enter(
        self,
        x: Tensor,
        scalars: dict[str, PerItem],
        within_tol: PerItem,
        flags: list[PerItem],
        iteration: int,
        rules: Rules,
    ) -> None:
        """Take in an iterate. The entries of items that have ended stay as they are.

        `flags` are the state's `busy`, `stuck` and `settled`.
        """
        busy, stuck, settled = flags
        proximity, objective = scalars["proximity"], scalars.get("objective")
        outcome, running = self.outcome, self.outcome == RUNNING
        finite = abs(proximity) < math.inf
        feasible = running & finite & within_tol
        better = running & (proximity < self.least_proximity)
        self.least_proximity = choose(better, proximity, self.least_proximity)
        if objective is None:
            better |= feasible
            if settled is not None:  # the last iterate is the best, though rounding may hide it
                is_level = proximity <= self.least_proximity * (1 + math.sqrt(rules.rtol))
                better |= running & is_level & (settled != 0)
        else:
            lower = feasible & (objective < self.least_objective)
            lower = lower if settled is None else lower | feasible & (settled != 0)
            better = lower | (better & (self.least_objective == math.inf))
            self.least_objective = choose(lower, objective, self.least_objective)
        self.best_x = choose(better, x, self.best_x)
        self.iterations = choose(running, iteration, self.iterations)

        at_rest = running if busy is None else running & (busy == 0)
        if iteration % rules.patience == 0:
            if iteration:
                outcome = choose(self._idle(x, at_rest, rules.rtol), IDLE, outcome)
            self.earlier_proximity, self.earlier_x = self.least_proximity, x
        if settled is not None:
            outcome = choose(at_rest & (settled != 0), IDLE, outcome)
        if stuck is not None:
            outcome = choose(running & (stuck != 0), STUCK, outcome)
        outcome = choose(feasible & at_rest, FEASIBLE, outcome)
        self.outcome = choose(running & (finite == 0), NONFINITE, outcome)

    def _idle(self, x: Tensor, candidates: PerItem, rtol: float) -> PerItem:
        """Items that over a whole window have neither lowered their proximity nor moved."""
        idle = candidates & (self.least_proximity >= self.earlier_proximity * (1 - rtol))
        if np.count_nonzero(idle):
            (still,) = read_back([norm(x - self.earlier_x) <= math.sqrt(rtol) * norm(x)])
            idle &= still != 0
        return idle


def choose(mask: PerItem, chosen: Any, other: Any) -> Any:
    """For each item, `chosen` where the mask is set and `other` elsewhere."""
    if not isinstance(mask, np.ndarray):
        return chosen if mask else other
    if not isinstance(chosen, Tensor):
        return np.where(mask, chosen, other)
    count = np.count_nonzero(mask)
    if count in (0, len(mask)):
        return chosen if count else other
    return torch.where(torch.from_numpy(mask).to(chosen.device).unsqueeze(-1), chosen, other)


def _take(values: np.ndarray | Tensor, index: np.ndarray) -> Any:
    return values[
        torch.from_numpy(index).to(values.device) if isinstance(values, Tensor) else index
    ]
