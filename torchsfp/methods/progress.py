"""What the methods of `minimize` share: the task, and how far they have come with it."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

from torch import Tensor

from torchsfp.linalg.vectors import total
from torchsfp.objectives.envelope import Nonsmooth
from torchsfp.problem.evaluation import Evaluation
from torchsfp.problem.feasibility import is_feasible
from torchsfp.sets.penalized import Penalized
from torchsfp.solvers.base import Solver

Blocks = tuple[Tensor, ...]  # a tensor for each constraint, and then one for the objective's kinks
_OF_EACH_ITEM = ("x", "best", "best_objective", "kkt_residual", "verdict")


class Verdict(IntEnum):
    """Why an item's search has ended. Checkpoints hold the numbers."""

    NONE, OPTIMAL, UNBOUNDED, ROUNDING, SETTLED, GAVE_UP, NO_MINIMUM = range(7)


class Unsuitable(ValueError):
    """A method cannot serve this problem. The message says why."""


@dataclass(frozen=True)
class Task:
    """`solver` is the inner one, if the user has named it."""

    objective: Nonsmooth
    start: Evaluation
    solver: Solver | None = None
    is_warm: bool = False
    entrywise: bool = False

    def for_items(self, index: Tensor | int) -> "Task":
        objective, start = self.objective.for_items(index), self.start.for_items(index)
        return replace(self, objective=objective, start=start)

    def value(self, point: Evaluation) -> Tensor:
        pairs = zip(point.problem.terms, point.images, strict=True)
        costs = [term.set.cost(y) for term, y in pairs if isinstance(term.set, Penalized)]
        known = vars(point).get("objective")
        return total([self.objective.value(point.x) if known is None else known, *costs])

    def is_feasible(self, point: Evaluation) -> Tensor:
        return is_feasible(point, self.start, entrywise=self.entrywise)


@dataclass
class Progress:
    """Tensors have the batch as their first axis. All items share the phase."""

    phase: str
    x: Tensor
    """The method's own iterate, which need not be feasible."""
    multipliers: Blocks
    best: Tensor
    best_objective: Tensor
    """Infinite until a point has been feasible."""
    kkt_residual: Tensor
    verdict: Tensor
    memory: dict[str, Any] = field(default_factory=dict)
    """That of the phase's method."""
    logs: dict[str, Any] = field(default_factory=dict)
    remaining: Tensor | None = None
    """The items that `InteriorPoint` has left to the later phases, unless those are all."""
    active_sets: tuple[Any, ...] = ()
    """For each group of items that it has solved: their places, and their binding multipliers."""

    def for_items(self, index: Tensor) -> "Progress":
        own = {name: getattr(self, name)[index] for name in _OF_EACH_ITEM}
        return replace(self, **own, multipliers=tuple(y[index] for y in self.multipliers), logs={})

    def overwrite(self, index: Tensor, part: "Progress") -> None:
        for name in _OF_EACH_ITEM:
            setattr(self, name, getattr(self, name).index_copy(0, index, getattr(part, name)))
        pairs = zip(self.multipliers, part.multipliers, strict=True)
        self.multipliers = tuple(y.index_copy(0, index, new) for y, new in pairs)
        self.phase, self.memory = part.phase, part.memory
        blank = self.x.new_zeros(len(self.x))
        self.logs = {name: blank.index_copy(0, index, new) for name, new in part.logs.items()}

    @property
    def running(self) -> Tensor:
        return self.verdict == Verdict.NONE

    @property
    def has_feasible_point(self) -> Tensor:
        return self.best_objective < float("inf")

    def decide(self, items: Tensor, verdict: Verdict) -> None:
        self.verdict = self.verdict.masked_fill(items & self.running, verdict)
