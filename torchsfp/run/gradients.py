"""Putting the result of `minimize` into the graph of whatever its problem depends on."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg.by_item import Array
from torchsfp.linalg.vectors import every, total
from torchsfp.methods.interior_point.survey import Places, key_of, surveyed
from torchsfp.methods.progress import Blocks, Progress, Task
from torchsfp.objectives.envelope import Nonsmooth
from torchsfp.problem.binding import BoundProblem, bind
from torchsfp.problem.rows import image_of
from torchsfp.problem.statement import Problem
from torchsfp.result import Result
from torchsfp.run.implicit import check_maps, lacks_derivatives
from torchsfp.run.implicit_optimum import attach_to_fixed_point
from torchsfp.sets.penalized import Penalized

Index = Tensor | int | None


def with_gradients(task: Task, flat: Problem, progress: Progress, result: Result) -> Result:
    """`x`, the objective and the multipliers keep their values."""
    x, y = result.x, progress.multipliers
    problem = bind(flat, x, attached=True)
    check_maps(problem, x, task.objective.maps)
    _check_objective(task.objective, x, y[-1])
    # In a batch, an item with no feasible point has no gradient, and must not spoil the others'.
    is_left = progress.has_feasible_point | torch.as_tensor(result.optimal).to(x.device)
    attached, is_left = (x, *y), is_left | (x.ndim == 1)
    for index, has_factor, part in _by_factors(task, problem, progress, x):
        attached = _placed(attached, index, part)
        is_left[... if index is None else index] = ~has_factor
    if is_left.any():
        index = None if every(is_left) else is_left.nonzero()[:, 0]
        own = (task, problem) if index is None else (task.for_items(index), problem.items(index))
        solution, blocks = attach_to_fixed_point(
            *own, _of(x, index), tuple(_of(b, index) for b in y)
        )
        attached = _placed(attached, index, (solution, *blocks))
    x, *multipliers = map(_with_value, attached, (x, *y))
    objective = torch.as_tensor(result.objective, dtype=x.dtype, device=x.device)
    objective = _with_value(_objective_at(x, task.objective, problem), objective)
    return dataclasses.replace(result, x=x, objective=objective, multipliers=multipliers[:-1])


def _by_factors(
    task: Task, problem: BoundProblem, progress: Progress, x: Tensor
) -> Iterator[tuple[Index, Tensor, Blocks]]:
    """For each group that `InteriorPoint` has solved: its places, which of them have a factor,
    and their `x` and multipliers."""
    for places, index, signed in _joined(progress.active_sets):
        from torchsfp.run.sensitivity import Sensitivity  # SciPy is slow to load

        survey = surveyed(task, places)[1]
        program, whole = survey.program, places
        if program.ceiling is not None:
            continue
        if index is not None and len(index) < len(program.point.x):
            program, whole = program.for_items(index), index if places is None else places[index]  # type: ignore[index]
        own: Index = torch.from_numpy(whole).to(x.device) if isinstance(whole, Array) else whole
        with torch.no_grad():
            found = Sensitivity(program, _of(x, own), signed, dense=survey.factor[0])
        if found.has_factor.any():
            parts = (
                (problem, task.objective)
                if own is None
                else (problem.items(own), task.objective.for_items(own))
            )
            solution, blocks = found.attached(*parts)
            yield (
                own,
                torch.as_tensor(np.array(found.has_factor), device=x.device),
                (solution, *blocks),
            )


def _joined(active_sets: tuple[Any, ...]) -> Iterator[tuple[Places, Array | None, Array]]:
    """Items that were surveyed together may have ended in different iterations."""
    groups: dict[Any, list[Any]] = {}
    for entry in active_sets:
        groups.setdefault(key_of(entry[0]), []).append(entry)
    for entries in groups.values():
        places, indices, signed = zip(*entries, strict=True)
        if indices[0] is None:
            yield entries[0]
        else:
            order = np.argsort(index := np.concatenate(indices))
            yield places[0], index[order], np.concatenate(signed, 1)[:, order]


def _check_objective(objective: Nonsmooth, x: Tensor, duals: Tensor) -> None:
    def smooth_of(index: Index) -> Callable[[Tensor], Tensor]:
        own, y = objective if index is None else objective.for_items(index), _of(duals, index)
        return lambda v: own.rounded(v, y, 0 * y)[0]

    if lacks_derivatives(smooth_of, x):
        raise ValueError("differentiable=True needs the objective's second derivatives")


def _objective_at(x: Tensor, objective: Nonsmooth, problem: BoundProblem) -> Tensor:
    soft = [term for term in problem.terms if isinstance(term.set, Penalized)]
    costs = [term.set.cost(image_of(problem.maps[term.source], x)) for term in soft]  # type: ignore[operator]
    return total([objective.value(x), *costs])


def _of(tensor: Tensor, index: Index) -> Tensor:
    return tensor if index is None else tensor[index]


def _placed(wholes: Blocks, index: Index, parts: Blocks) -> Blocks:
    if index is None:
        return parts
    index = torch.as_tensor(index, device=wholes[0].device)
    return tuple(whole.index_put((index,), part) for whole, part in zip(wholes, parts, strict=True))


def _with_value(attached: Tensor, value: Tensor) -> Tensor:
    return value + (attached - attached.detach()).nan_to_num(0.0)
