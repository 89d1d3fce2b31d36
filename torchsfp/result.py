"""What a solve returns."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import torch
from torch import Tensor


class Status(StrEnum):
    """Why a solve ended. Only `feasible` claims that the constraints hold."""

    FEASIBLE = "feasible"
    STATIONARY = "stationary"
    STALLED = "stalled"
    MAX_ITER = "max_iter"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"
    NONFINITE = "nonfinite"


EXPLANATIONS = {
    Status.FEASIBLE: "every constraint holds to within the tolerance",
    Status.STATIONARY: "no feasible point was found; this is the best compromise nearby",
    Status.STALLED: "progress stopped short of the tolerance and of a best compromise",
    Status.MAX_ITER: "the iteration limit came before the tolerance",
    Status.TIME_LIMIT: "the time limit came before the tolerance",
    Status.INTERRUPTED: "the solve was stopped; this is the best iterate so far",
}


@dataclass(frozen=True)
class Result:
    """For a batch, `status` is a list and the numbers are tensors, with one entry for each item."""

    x: Any = field(repr=False)
    """In the form of the start; for a module, a state dict."""
    status: Any
    proximity: Any
    violation: Any
    """The largest Euclidean distance from any constraint's image to its set."""
    iterations: Any
    history: dict[str, Tensor] = field(repr=False)
    """Each logged scalar at the start and after every iteration, on the CPU."""
    message: str = field(repr=False)
    elapsed: float = field(repr=False)
    objective: Any = None
    """The objective at `x`, for `minimize` and `Superiorized`."""
    optimal: Any = field(default=None, kw_only=True)
    """Whether the optimality conditions hold. This and the next three are for `minimize`."""
    multipliers: Any = field(default=None, kw_only=True, repr=False)
    """For each constraint, the objective's gain for each unit that its set gives way."""
    infeasible: Any = field(default=False, kw_only=True)
    """The constraints conflict, at least nearby, and `x` is their best compromise."""
    unbounded: Any = field(default=False, kw_only=True)
    """The objective has no lower bound. `x` meets the constraints."""
    method: str = field(default="", kw_only=True, repr=False)
    """The class name of each method and solver that ran, in the order of their first turns."""

    def __getstate__(self) -> dict[str, Any]:
        """A result remembers its start's modules, for a warm start. They are not stored with it."""
        return {name: value for name, value in vars(self).items() if name != "as_start"}

    def __str__(self) -> str:
        return self.message


def has_status(result: Result, status: Status) -> Tensor:
    """A flag for each item, on the result's device."""
    listed = result.status if isinstance(result.status, list) else [result.status]
    flags = torch.tensor([item is status for item in listed], device=result.x.device)
    return flags.reshape(result.x.shape[:-1])


def method_names(names: Iterable[str]) -> str:
    """For `Result.method`, from names or from other results' own."""
    return ", ".join(dict.fromkeys(name for part in names for name in part.split(", ") if name))
