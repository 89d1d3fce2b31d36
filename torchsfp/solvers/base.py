"""The contract between a solver and the loop."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchsfp.problem.evaluation import Evaluation


@dataclass
class State:
    """Everything that one iteration hands to the next. Treat it as immutable.

    In a batch each tensor here has the batch as its first axis, and each list has one entry for
    each item. The loop relies on that to drop finished items, and checkpoints save the same data.

    Args:
        point: The iterate, as an `Evaluation`. A wrapper may swap it for another between steps.
        memory: The solver's own tensors, numbers, tuples of them, and inner states.
        logs: Scalars for the history, such as `step_size`. An `objective` ranks feasible iterates.
        busy: Marks the items that should go on even though they are feasible or make no progress.
        stuck: Marks those that cannot go on, for the solver's `stuck_reason`.
        settled: Marks those that further steps would not improve. Their iterate is the result.

    Examples:
        >>> import torchsfp as sfp
        >>> class Descent(sfp.Solver):
        ...     def step(self, state):
        ...         point = state.point
        ...         return sfp.State(point.at(point.x - point.gradient), logs={"step_size": 1.0})
        >>> problem = sfp.Problem(sfp.Constraint(sfp.Ball(0.0, 1.0)))
        >>> sfp.solve(problem, [3.0, 4.0], Descent()).history["step_size"].tolist()
        [0.0, 1.0]
    """

    point: Evaluation
    """The iterate. A wrapper may swap it for another between steps."""
    memory: dict[str, Any] = field(default_factory=dict)
    """The solver's own tensors, numbers, tuples of them, and inner states."""
    logs: dict[str, Tensor | float] = field(default_factory=dict)
    """Scalars for the history, such as `step_size`. An `objective` ranks feasible iterates."""
    busy: Tensor | None = None
    """Items that should go on even though they are feasible or make no progress."""
    stuck: Tensor | None = None
    """Items that cannot go on, for the solver's `stuck_reason`."""
    settled: Tensor | None = None
    """Items that further steps would not improve. Their iterate is the result."""

    def at(self, point: Evaluation) -> "State":
        return State(point, self.memory, self.logs, self.busy, self.stuck, self.settled)

    def where(self, keep: Tensor, other: "State") -> "State":
        """This state for the items that `keep` marks. The two memories hold like tensors."""

        def chosen(mine: Any, theirs: Any) -> Any:
            if mine is theirs or not (isinstance(mine, Tensor) or isinstance(theirs, Tensor)):
                return mine
            mine, theirs = (False if value is None else value for value in (mine, theirs))
            axes = max(getattr(value, "ndim", 0) for value in (mine, theirs)) - keep.ndim
            return torch.where(keep.reshape(keep.shape + (1,) * axes), mine, theirs)

        return State(
            self.point.where(keep, other.point),
            {name: chosen(value, other.memory[name]) for name, value in self.memory.items()},
            {
                n: chosen(self.logs.get(n, 0.0), other.logs.get(n, 0.0))
                for n in self.logs | other.logs
            },
            *(chosen(getattr(self, n), getattr(other, n)) for n in ("busy", "stuck", "settled")),
        )


class Solver:
    """The base of the methods of `solve`. One holds settings only, and so can serve many solves.

    `init` makes the first `State` and `step` the next. The loop adds stopping rules, logs, batches
    and checkpoints.

    Examples:
        >>> import torchsfp as sfp
        >>> class Descent(sfp.Solver):
        ...     def step(self, state):
        ...         return sfp.State(state.point.at(state.point.x - 0.5 * state.point.gradient))
        >>> problem = sfp.Problem(sfp.Constraint(sfp.Ball(0.0, 1.0)))
        >>> sfp.solve(problem, [3.0, 4.0], Descent()).status
        <Status.FEASIBLE: 'feasible'>
    """

    patience: ClassVar[int] = 10
    """After this many iterations without progress the loop gives up."""
    stuck_reason: ClassVar[str] = "the solver cannot go on"
    lowers_objectives: ClassVar[bool] = False
    """Whether it descends on `point.proximity` even when that includes an objective."""
    keeps_finished_items: ClassVar[bool] = False
    """Whether a batch stays whole to the end, because its memory has a part of the result."""
    needs_verdict: ClassVar[bool] = True
    """Whether the end of progress is worth the test that tells `stationary` from `stalled`."""

    @property
    def stride(self) -> int:
        """How many plain steps one iteration may hold."""
        return 1

    @property
    def name_in_result(self) -> str:
        """What `result.method` calls it, unless it announces methods of its own."""
        return type(self).__name__

    def init(self, point: Evaluation) -> State:
        """Check that the method suits `point.problem`, and make the first state."""
        return State(point)

    def step(self, state: State) -> State:
        """One iteration. The new point must lie in the domain, as `point.at(x)` ensures."""
        raise NotImplementedError(f"{type(self).__name__} must define step(state)")

    def objective_at(self, point: Evaluation) -> Tensor | None:
        """The value of what the method lowers besides the proximity, if there is such a thing."""
        return None

    def wrote(self, description: str) -> bool:
        """Whether it can go on from a checkpoint of the solver with this `repr`."""
        return description == repr(self)

    def __repr__(self) -> str:
        settings = (f"{name}={_describe(value)}" for name, value in vars(self).items())
        return f"{type(self).__name__}({', '.join(settings)})"


class Wrapper(Solver):
    """The base of a solver that is built on another, `self.solver`, whose patience it takes.

    Args:
        solver: The solver that it is built on.

    Examples:
        >>> import torchsfp as sfp
        >>> class Twice(sfp.Wrapper):
        ...     def init(self, point):
        ...         return self.solver.init(point)
        ...     def step(self, state):
        ...         return self.solver.step(self.solver.step(state))
        >>> problem = sfp.Problem(sfp.Constraint(sfp.Point(8.0), lambda x: x**3))
        >>> sfp.solve(problem, [1.0], Twice(sfp.MM())).method
        'Twice(MM)'
    """

    def __init__(self, solver: Solver) -> None:
        self.solver = as_solver(solver)

    @property
    def name_in_result(self) -> str:
        return f"{type(self).__name__}({self.solver.name_in_result})"

    @property
    def patience(self) -> int:  # type: ignore[override]
        return self.solver.patience

    @property
    def stuck_reason(self) -> str:  # type: ignore[override]
        return self.solver.stuck_reason

    def objective_at(self, point: Evaluation) -> Tensor | None:
        return self.solver.objective_at(point)


def as_solver(solver: Any) -> Solver:
    if not isinstance(solver, Solver):
        raise TypeError(f"the solver must be an instance such as MM(), not {solver!r:.60}")
    return solver


def _describe(value: Any) -> str:
    """Like `repr`, but short and the same in every process."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_describe, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{key!r}: {_describe(item)}' for key, item in value.items())}}}"
    if isinstance(value, Solver | str | int | float | range | None):
        return repr(value)
    if dataclasses.is_dataclass(value):
        return f"{type(value).__name__}({_describe(list(vars(value).values()))[1:-1]})"
    return getattr(value, "__name__", type(value).__name__)


def map_leaves(value: Any, change: Callable[[Any], Any]) -> Any:
    """A copy of a state in which `change` has seen every evaluation, tensor and per-item list."""
    if isinstance(value, State):
        return State(**map_leaves(vars(value), change))
    if isinstance(value, dict):
        return {key: map_leaves(item, change) for key, item in value.items()}
    if isinstance(value, tuple):
        return tuple(map_leaves(item, change) for item in value)
    return change(value) if isinstance(value, Evaluation | Tensor | list) else value
