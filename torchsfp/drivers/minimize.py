"""`minimize`: the least objective over the feasible set."""

import functools
import os
from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor

from torchsfp.basics.inputs import one_of
from torchsfp.basics.modes import solving_modes
from torchsfp.drivers.boundary import Boundary
from torchsfp.drivers.level_set import by_levels
from torchsfp.drivers.multipliers.driver import by_multipliers
from torchsfp.drivers.solve import Watcher
from torchsfp.problem.statement import Problem
from torchsfp.result import Result
from torchsfp.solvers.base import Solver, as_solver

_OF_LEVELS = {"decrement", "relative", "adaptive", "max_levels"}


def _choosing_method(function: Callable[..., Result]) -> Callable[..., Result]:
    """Only here does it show whether an argument was given, if it has its default value."""

    @functools.wraps(function)
    def choosing(
        objective: Any, problem: Any, x0: Any, solver: Any = None, **options: Any
    ) -> Result:
        reasons = [f"{name} is given" for name in sorted(_OF_LEVELS & options.keys())]
        if solver is not None and not as_solver(solver).lowers_objectives:
            reasons.append(f"{type(solver).__name__} cannot lower an objective")
        if reasons and options.setdefault("method", "level-set") == "multipliers":
            raise ValueError(f'method must be "level-set", since {reasons[0]}')
        with solving_modes():
            return function(objective, problem, x0, solver, **options)

    return choosing


@_choosing_method
def minimize(
    objective: Callable[[Any], Tensor],
    problem: Problem,
    x0: Any,
    solver: Solver | None = None,
    *,
    method: str = "multipliers",
    decrement: float = 1e-3,
    relative: bool = False,
    adaptive: bool = True,
    weight: float = 1.0,
    max_levels: int = 1000,
    max_iter: int = 1000,
    time_limit: float | None = None,
    log_dir: str | os.PathLike | None = None,
    callbacks: Iterable[Watcher] = (),
    **options: Any,
) -> Result:
    """Lower `objective` over the feasible set.

    The objective is a torch function with one value, or a `Linear`, whose largest entry is lowered.
    The result has the best feasible point, or else the best compromise. The history's `objective`
    is that of the best feasible point so far, and NaN before the first. Other `options` are those
    of `solve`.

    method: "multipliers" goes on until `result.optimal`, in up to `max_iter` rounds. "level-set"
        solves again and again with `objective(x) ≤ level` added. It is used if one of the next
        three or `max_levels` is given, or a `solver` that cannot lower an objective.
    decrement: each level lies so far below the last feasible point's objective, but at least twice
        `tol`. The scheme ends at the first level that is not reached in `max_iter` iterations.
    relative: whether `decrement` is a share of the objective.
    adaptive: whether the gap doubles while levels are reached, and shrinks back after a miss.
    weight: that of the level's constraint.
    """
    if not callable(objective):
        raise TypeError(f"the objective must be a function, not {objective!r:.60}")
    options.update(max_iter=max_iter, time_limit=time_limit, log_dir=log_dir, callbacks=callbacks)
    one_of(method, "method", ["multipliers", "level-set"])
    boundary = Boundary(problem, x0)
    objective, solver = boundary.objective(objective), boundary.solver(solver)
    flat, x = boundary.problem, boundary.start
    if method == "multipliers":
        return boundary.restore(by_multipliers(objective, flat, x, solver, **options))
    options.update(decrement=decrement, relative=relative, adaptive=adaptive, weight=weight)
    return boundary.restore(by_levels(objective, flat, x, solver, max_levels=max_levels, **options))
