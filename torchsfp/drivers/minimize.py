"""`minimize`: the least objective over the feasible set."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from torch import Tensor

from torchsfp.basics.inputs import one_of
from torchsfp.basics.modes import solving_modes
from torchsfp.drivers.boundary import Boundary
from torchsfp.drivers.level_set import by_levels
from torchsfp.drivers.solve import Watcher, solve
from torchsfp.maps.linear import largest_entry
from torchsfp.methods import policy
from torchsfp.methods.augmented_lagrangian.method import AugmentedLagrangian
from torchsfp.methods.interior_point.method import InteriorPoint
from torchsfp.methods.level_set import LevelSet
from torchsfp.methods.minimizing import Minimizing
from torchsfp.problem.statement import Problem
from torchsfp.result import Result
from torchsfp.solvers.base import Solver, as_solver

Method = InteriorPoint | AugmentedLagrangian | LevelSet
_NAMES = ("multipliers", "level-set")


def _settling_levels(function: Callable[..., Result]) -> Callable[..., Result]:
    """Only here does it show whether an argument was given, if it has its default value."""

    @functools.wraps(function)
    def settling(
        objective: Any, problem: Any, x0: Any, solver: Any = None, **options: Any
    ) -> Result:
        method = options.get("method")
        if not isinstance(method, Method | None):
            one_of(method, "method, unless it is an instance such as InteriorPoint(),", _NAMES)
        reason = policy.reason_for_levels(options, None if solver is None else as_solver(solver))
        if method == "level-set" or isinstance(method, LevelSet) or (reason and method is None):
            given = {name: options[name] for name in vars(LevelSet()) if name in options}
            base = method if isinstance(method, LevelSet) else LevelSet()
            options["method"] = dataclasses.replace(base, **given)
        elif reason:
            raise ValueError(f'method must be "level-set", since {reason}')
        with solving_modes():
            return function(objective, problem, x0, solver, **options)

    return settling


@_settling_levels
def minimize(
    objective: Callable[..., Tensor],
    problem: Problem,
    x0: Any,
    solver: Solver | None = None,
    *,
    data: Any = None,
    method: Method | str | None = None,
    multipliers: Sequence[Any] | None = None,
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

    The history's `objective` is that of the best feasible point so far, and NaN before the first.

    Args:
        objective: A torch function of the unknowns with one value, or a `Linear`, whose largest
            entry is lowered.
        problem: The constraints and the domain. `Problem([])` has none.
        x0: As for `solve`, or an earlier `Result`, whose multipliers make a warm start.
        solver: The inner solver of `AugmentedLagrangian` or `LevelSet`.
        data: As for `solve`. The objective too gets one item's, if it requires a second argument.
        method: `InteriorPoint()`, `AugmentedLagrangian()` or `LevelSet()`. By default it is the
            first of these that serves, and `result.method` tells. "multipliers" is
            `AugmentedLagrangian()` for all but convex quadratic programs, and "level-set" is
            `LevelSet()`.
        multipliers: A first guess for each constraint, in the form of `result.multipliers`.
        decrement: That of `LevelSet`. Giving it asks for that method, as does a `solver` that
            cannot lower an objective. Default: 0.001.
        relative: Likewise. Default: False.
        adaptive: Likewise. Default: True.
        weight: That of `LevelSet`, if that runs. Default: 1.
        max_levels: That of `LevelSet`, which it asks for. Default: 1000.
        max_iter: The most iterations; for `LevelSet`, at each level. Default: 1000.
        time_limit: In seconds.
        log_dir: A folder for TensorBoard events.
        callbacks: As for `solve`.
        **options: The others of `solve`, such as `tol`, `checkpoint` and `differentiable`.

    Returns:
        A `Result` with the best feasible point, or else the best compromise. Check its `optimal`.

    Raises:
        ValueError: If the parts do not fit each other, a function is not finite at the start, or a
            method that was asked for cannot serve the problem.
        TypeError: If an argument is of the wrong kind.

    Examples:
        >>> import torchsfp as sfp
        >>> problem = sfp.Problem(sfp.Constraint(sfp.Ball(0.0, 1.0)))
        >>> sfp.minimize(lambda x: (x - 3).square().sum(), problem, [0.0, 0.0]).x
        tensor([0.7071, 0.7071], dtype=torch.float64)
    """
    if not callable(objective):
        raise TypeError(f"the objective must be a function, not {objective!r:.60}")
    if isinstance(method, InteriorPoint) and solver is not None:
        raise ValueError("InteriorPoint takes its own Newton steps, and no solver")
    if isinstance(method, LevelSet) and multipliers is not None:
        raise ValueError("LevelSet has no multipliers")
    options.update(max_iter=max_iter, time_limit=time_limit, log_dir=log_dir, callbacks=callbacks)
    boundary = Boundary(problem, x0, objective, data, solver)
    objective, solver = boundary.objective(objective), boundary.solver(solver)
    flat, x = boundary.problem, boundary.start
    if isinstance(method, LevelSet):
        return boundary.restore(by_levels(objective, flat, x, solver, method, **options))
    if multipliers is None and isinstance(x0, Result):
        multipliers = x0.multipliers
    first = None if multipliers is None else boundary.multipliers(multipliers)
    minimizing = Minimizing(largest_entry(objective), solver, method, first)
    return boundary.restore(solve(flat, x, minimizing, **options))
