"""What a solve returns."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import torch
from torch import Tensor


class Status(StrEnum):
    """Why a solve ended. Only `feasible` claims that the constraints hold.

    Attributes:
        FEASIBLE: Every constraint holds to within the tolerance.
        STATIONARY: No feasible point was found, and `x` is the best compromise nearby.
        STALLED: Progress stopped short of the tolerance and of a best compromise.
        MAX_ITER: The iteration limit came first.
        TIME_LIMIT: The time limit came first.
        INTERRUPTED: Ctrl-C or a callback stopped the solve.
        NONFINITE: A function turned NaN or infinite.

    Examples:
        >>> import torchsfp as sfp
        >>> sfp.Status.FEASIBLE == "feasible"
        True
    """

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
    """What `solve` and `minimize` return.

    For a batch, `status` is a list, and the numbers and flags are tensors with an entry for each
    item.

    Attributes:
        x: In the form of the start; for a module, a state dict.
        status: Why the solve ended.
        proximity: `Σ weight · D(P(map(x)), map(x))`.
        violation: The largest Euclidean distance from any constraint's image to its set.
        iterations: How many were made.
        history: Each logged scalar at the start and after every iteration, on the CPU.
        message: The status in a sentence, with its cause.
        elapsed: The seconds taken.
        objective: The objective at `x`, from `minimize` and `Superiorized`.
        optimal: Whether the optimality conditions hold. This and the next three are from
            `minimize`.
        multipliers: For each constraint, in the form of its image, the objective's gain for each
            unit that its set gives way.
        infeasible: The constraints conflict, at least nearby, and `x` is their best compromise.
        unbounded: The objective has no lower bound. `x` meets the constraints.
        method: The class name of each method and solver that ran, in the order of their first
            turns.
        differenced: What finite differences stood in for, where autograd could not serve. It is
            usually empty.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> problem = sfp.Problem(sfp.Constraint(sfp.Ball(0.0, 1.0)))
        >>> result = sfp.minimize(torch.sum, problem, [0.0])
        >>> result.optimal, round(result.objective, 6), result.method
        (True, -1.0, 'InteriorPoint')
    """

    x: Tensor | Any = field(repr=False)
    status: Status | list[Status]
    proximity: float | Tensor
    violation: float | Tensor
    iterations: int | Tensor
    history: dict[str, Tensor] = field(repr=False)
    message: str = field(repr=False)
    elapsed: float = field(repr=False)
    objective: float | Tensor | None = None
    optimal: bool | Tensor | None = field(default=None, kw_only=True)
    multipliers: list[Tensor | Any] | None = field(default=None, kw_only=True, repr=False)
    infeasible: bool | Tensor = field(default=False, kw_only=True)
    unbounded: bool | Tensor = field(default=False, kw_only=True)
    method: str = field(default="", kw_only=True, repr=False)
    differenced: tuple[str, ...] = field(default=(), kw_only=True, repr=False)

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


def differenced_in(results: Iterable[Result]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(what for result in results for what in result.differenced))
