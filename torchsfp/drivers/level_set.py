"""The series of solves that `LevelSet` makes, as one result."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsfp.basics.batching import scalar_function
from torchsfp.drivers.boundary import FlatProblem
from torchsfp.drivers.series import Series
from torchsfp.drivers.solve import DEFAULT_TOL
from torchsfp.maps.linear import Linear, largest_entry
from torchsfp.methods import policy
from torchsfp.methods.level_set import LevelSet, next_growth, next_level
from torchsfp.problem.binding import bind
from torchsfp.problem.evaluation import Evaluation
from torchsfp.problem.statement import Constraint, Problem
from torchsfp.result import Result, Status, differenced_in, has_status, method_names
from torchsfp.sets.boxes import Box
from torchsfp.solvers.base import Solver
from torchsfp.solvers.strings import OBJECTIVE_LEVEL


class _Level(NamedTuple):
    """One solve, and where the scheme stands after it."""

    result: Result
    x: Tensor
    value: Tensor
    iterations: Any


def by_levels(
    objective: Callable[[Tensor], Tensor],
    problem: FlatProblem,
    x0: Any,
    solver: Solver | None,
    method: LevelSet,
    **options: Any,
) -> Result:
    """The result has the last feasible point, or else the first solve's status."""
    value_at = torch.no_grad()(scalar_function(largest_entry(objective)))
    with Series(solver, **options) as series:
        if series.log is not None:
            series.log.write("add_text", "method", "LevelSet: it was asked for", 0)
        first = series.solve(problem, x0)
        levels = [_Level(first, first.x, value_at(first.x), first.iterations)]
        going, growth = has_status(first, Status.FEASIBLE), torch.ones_like(levels[0].value)
        if not levels[0].value[going].isfinite().all():
            raise ValueError("the objective is NaN or infinite at the first feasible point")
        tol = (
            DEFAULT_TOL[problem.unknowns.coarsest]
            if options.get("tol") is None
            else float(options["tol"])
        )
        solver = solver or policy.solver_for_levels(isinstance(objective, Linear))
        rising, cut_short = going & method.adaptive, _cut_short(first)
        try:
            while going.any() and len(levels) <= method.max_levels and not cut_short:
                _, x, value, iterations = levels[-1]
                level = next_level(method, value, growth, tol).where(going, math.inf)
                below = Box(upper=level.unsqueeze(-1))
                bounded = Constraint(below, objective, method.weight, name=OBJECTIVE_LEVEL)
                result = series.solve(problem.with_constraint(bounded), x, solver=solver)
                reached = value_at(result.x)
                lowered = going & has_status(result, Status.FEASIBLE) & (reached < value)
                iterations = iterations + result.iterations * (going.cpu() if going.ndim else 1)
                x, value = result.x.where(lowered.unsqueeze(-1), x), reached.where(lowered, value)
                levels.append(_Level(result, x, value, iterations))
                if series.log is not None:
                    series.log.write(
                        "add_scalar", "objective by level", value.max(), len(levels) - 1
                    )
                going, rising = going & (lowered | (growth > 1)), rising & lowered
                growth, cut_short = next_growth(growth, rising, lowered), _cut_short(result)
        except KeyboardInterrupt:  # between two solves
            cut_short = Status.INTERRUPTED
        if cut_short:
            ending = f"the search was cut short ({cut_short})"
        else:
            ending = "max_levels was reached" if going.any() else "the next level was not reached"
        return series.logged(_combined(problem, levels, ending, series.elapsed), problem)


def _cut_short(result: Result) -> Status | None:
    endings = (Status.INTERRUPTED, Status.TIME_LIMIT)
    return next((status for status in endings if has_status(result, status).any()), None)


def _combined(problem: Problem, levels: list[_Level], ending: str, elapsed: float) -> Result:
    first, (_, x, value, iterations) = levels[0].result, levels[-1]
    with torch.no_grad():
        point = Evaluation(bind(problem, x), x)
        violation = torch.stack(point.distances).amax(0)
        numbers = {"proximity": point.proximity, "violation": violation, "objective": value}
    fields: dict[str, Any] = {**numbers, "iterations": iterations, "elapsed": elapsed}
    if x.ndim == 1:
        fields.update({name: tensor.item() for name, tensor in numbers.items()})
    if x.ndim == 2:
        fields["message"] = f"{first.message}; {ending}"
    elif first.status is Status.FEASIBLE:
        tried = f"{len(levels) - 1} levels and {iterations} iterations"
        fields["message"] = f"feasible: objective {fields['objective']:.6g} after {tried}; {ending}"
    history = _history(levels) if first.history else {}
    fields["method"] = method_names(["LevelSet", *(level.result.method for level in levels)])
    fields["differenced"] = differenced_in(level.result for level in levels)
    return dataclasses.replace(first, x=x, history=history, **fields)


def _history(levels: list[_Level]) -> dict[str, Tensor]:
    """One row for the start and one for each iteration. What a level has not logged is 0."""
    names = dict.fromkeys(name for level in levels for name in level.result.history)
    was_feasible = has_status(levels[0].result, Status.FEASIBLE).cpu()
    parts: list[dict[str, Tensor]] = []
    clock, best = 0.0, torch.full_like(was_feasible, math.nan, dtype=torch.float64)
    for level in levels:
        logged = level.result.history
        blank = torch.zeros_like(logged["proximity"])
        part = {name: logged.get(name, blank) for name in names}
        part["time"] = logged["time"] + clock
        clock = float(part["time"][-1])
        # A level's point counts from the iteration that found it.
        rows = torch.arange(len(blank), device="cpu").reshape(-1, *[1] * (blank.ndim - 1))
        value = level.value.cpu().double().where(was_feasible, math.nan)
        part["objective"] = torch.where(rows >= level.result.iterations, value, best)
        best = value
        parts.append({name: column[1:] for name, column in part.items()} if parts else part)
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
