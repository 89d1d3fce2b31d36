"""`minimize`: the level-set scheme (Bonacker et al., section 2)."""

import contextlib
import dataclasses
import math
import os
import time
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torchsfp.batching import scalar_function
from torchsfp.binding import bind
from torchsfp.callbacks.tensorboard import TensorBoard
from torchsfp.evaluation import Evaluation
from torchsfp.inputs import number, whole_number
from torchsfp.loop import Watcher, solve
from torchsfp.problem import Constraint, Problem
from torchsfp.result import Result, Status
from torchsfp.sets.boxes import Box
from torchsfp.solvers.base import Solver

_LARGEST_GROWTH = 2.0**40


def minimize(
    objective: Callable[[Tensor], Tensor],
    problem: Problem,
    x0: Any,
    solver: Solver | None = None,
    *,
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
    """Lower `objective` over the feasible set, by solving with `objective(x) ≤ level` added.

    Each level lies `decrement` below the last feasible point's objective, or that share of it if
    `relative`. The scheme ends at the first level that `solver` cannot reach in `max_iter`
    iterations. If `adaptive`, the gap doubles while levels are reached and shrinks back to
    `decrement` after a miss, which takes far fewer levels. `weight` is the level constraint's.

    The result has the last feasible point and its `objective`, or else the first solve's status.
    Iterations and history cover all levels. Other `options` go to `solve`.
    """
    if not callable(objective):
        raise TypeError(f"the objective must be a function, not {objective!r:.60}")
    if unusable := {"checkpoint", "differentiable"} & options.keys():
        raise TypeError(f"minimize does not take {', '.join(sorted(unusable))}")
    decrement = number(decrement, "decrement", 0, 1 if relative else math.inf)
    max_levels = whole_number(max_levels, "max_levels", least=1)
    began = time.perf_counter()
    deadline = began + (math.inf if time_limit is None else number(time_limit, "time_limit", 0))
    value_at = torch.no_grad()(scalar_function(objective))
    with contextlib.ExitStack() as stack:
        watchers = list(callbacks)
        if log_dir is not None:
            watchers.append(stack.enter_context(TensorBoard(log_dir)))

        def attempt(problem: Problem, x: Any) -> Result:
            left = max(0.0, deadline - time.perf_counter())
            limits = {"max_iter": max_iter, "time_limit": left, "callbacks": watchers}
            return solve(problem, x, solver, **limits, **options)  # type: ignore[arg-type]

        results = [attempt(problem, x0)]
        x, value = results[0].x, value_at(results[0].x)
        going, growth = _has(results[0], Status.FEASIBLE), torch.ones_like(value)
        if not value[going].isfinite().all():
            raise ValueError("the objective is NaN or infinite at the first feasible point")
        iterations, values, rising = results[0].iterations, [value], going & adaptive
        while going.any() and len(results) <= max_levels and not _cut_short(results[-1]):
            gap = growth * decrement * (value.abs() if relative else 1)
            level = Box(upper=torch.where(going, value - gap, math.inf).unsqueeze(-1))
            bounded = Constraint(level, objective, weight, name="objective level")
            results.append(attempt(Problem([*problem.constraints, bounded], problem.domain), x))
            reached = value_at(results[-1].x)
            lowered = going & _has(results[-1], Status.FEASIBLE) & (reached < value)
            iterations = iterations + results[-1].iterations * (going.cpu() if going.ndim else 1)
            x, value = results[-1].x.where(lowered.unsqueeze(-1), x), reached.where(lowered, value)
            going, rising = going & (lowered | (growth > 1)), rising & lowered
            growth = torch.where(rising, 2 * growth, torch.where(lowered, growth, growth / 4))
            growth = growth.clamp(1, _LARGEST_GROWTH)
            values.append(value)
    if _cut_short(results[-1]):
        ending = f"the search was cut short ({results[-1].message})"
    else:
        ending = "max_levels was reached" if going.any() else "the next level was not reached"
    result = _combined(problem, x, results, values, ending)
    return dataclasses.replace(result, iterations=iterations, elapsed=time.perf_counter() - began)


def _has(result: Result, *statuses: Status) -> Tensor:
    listed = result.status if isinstance(result.status, list) else [result.status]
    flags = torch.tensor([status in statuses for status in listed], device=result.x.device)
    return flags.reshape(result.x.shape[:-1])


def _cut_short(result: Result) -> bool:
    return bool(_has(result, Status.INTERRUPTED, Status.TIME_LIMIT).any())


def _combined(
    problem: Problem, x: Tensor, results: list[Result], values: list[Tensor], ending: str
) -> Result:
    first = results[0]
    with torch.no_grad():
        point = Evaluation(bind(problem, x), x)
        numbers: dict[str, Any] = {
            "proximity": point.proximity,
            "violation": torch.stack(point.distances).amax(0),
            "objective": values[-1],
        }
    history = {}
    if first.history:
        shared = [name for name in first.history if all(name in r.history for r in results)]
        history = {name: torch.cat([r.history[name] for r in results]) for name in shared}
        history["time"] = torch.cat(
            [r.history["time"].diff(prepend=0 * r.history["time"][:1]) for r in results]
        ).cumsum(0)
        lengths = torch.tensor([len(r.history["time"]) for r in results], device="cpu")
        history["objective"] = torch.stack(values).double().cpu().repeat_interleave(lengths, 0)
    message = first.message
    if x.ndim == 1:
        numbers = {name: value.item() for name, value in numbers.items()}
        if first.status is Status.FEASIBLE:
            levels = f"{len(results) - 1} levels"
            message = f"feasible: objective {numbers['objective']:.6g} after {levels}; {ending}"
    return dataclasses.replace(first, x=x, history=history, message=message, **numbers)
