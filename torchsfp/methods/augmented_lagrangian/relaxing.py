"""Newton steps for a domain that is not a box, which for them becomes one more constraint.

Each point that is shown, or judged feasible, is projected on to the domain first.
"""

import functools
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsfp.derivatives.jacobians import IdentityMap
from torchsfp.methods import policy
from torchsfp.methods.augmented_lagrangian.memory import Memory
from torchsfp.methods.augmented_lagrangian.method import AugmentedLagrangian
from torchsfp.methods.augmented_lagrangian.outer import OuterIteration, first_memory
from torchsfp.methods.augmented_lagrangian.subproblem import subproblem
from torchsfp.methods.kinked import rounded_at
from torchsfp.methods.kkt import linearized_objective
from torchsfp.methods.progress import Progress, Task
from torchsfp.methods.structure import has_affine_maps, is_affine, seems_convex
from torchsfp.problem.binding import BoundProblem, Term
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.descent import has_curved_domain


@dataclass(frozen=True, kw_only=True)
class _Relaxed(Task):
    original: Task

    def is_feasible(self, point: Evaluation) -> Tensor:
        inside = self.original.start.at(point.x)
        return super().is_feasible(point) & self.original.is_feasible(inside)


def outer_iteration(
    method: AugmentedLagrangian, task: Task, point: Evaluation, progress: Progress
) -> Evaluation:
    """Writes its outcome into `progress`, and returns the point to show."""
    memory = Memory(**progress.memory)
    if memory.normal is None and has_curved_domain(point) and task.solver is None:
        memory = _relaxed_if_due(method, task, point, progress, memory)
    if memory.normal is None:
        shown = OuterIteration(method, task, progress, memory).run(point)
    else:
        relaxed, (*y, duals) = _relaxed(task), progress.multipliers
        progress.multipliers = (*y, memory.normal, duals)
        iteration = OuterIteration(method, relaxed, progress, memory)
        shown = point.at(iteration.run(relaxed.start.at(point.x)).x)
        *y, memory.normal, duals = progress.multipliers
        progress.multipliers = (*y, duals)
        progress.x = progress.x.where(progress.running.unsqueeze(-1), shown.x)
    progress.memory, progress.logs = vars(memory), {"penalty": memory.penalty.amax(-1)}
    return shown


def _relaxed(task: Task) -> Task:
    problem, x = task.start.problem, task.start.x

    def build() -> Task:
        assert problem.domain is not None
        term = Term("the domain", None, problem.domain, len(problem.maps), 1.0, None)
        other = BoundProblem([*problem.terms, term], [*problem.maps, IdentityMap(x)], None)
        other.tol, other.tol_is_relative = problem.tol, problem.tol_is_relative
        other.is_sharded, other.announced = problem.is_sharded, problem.announced
        return replace(_Relaxed(**vars(task), original=task), start=Evaluation(other, x))

    return problem.remember("relaxed", build)


def _may_leave_domain(task: Task) -> bool:
    """Polynomials mean the same outside the domain, and a convex one draws the steps back."""
    start, objective = task.start, task.objective
    duals = start.x.new_ones(*start.x.shape[:-1], objective.size)
    return (
        seems_convex(start.problem.into_domain, start.x)
        and has_affine_maps(rounded_at(start, objective, duals, 0 * duals))
        and is_affine(lambda x: linearized_objective(objective, x, duals)[1], start.x)
    )


def _relaxed_if_due(
    method: AugmentedLagrangian, task: Task, point: Evaluation, progress: Progress, memory: Memory
) -> Memory:
    allowed = functools.partial(_may_leave_domain, task)
    if method.is_rough or not memory.inner_steps:
        return memory
    if not task.start.problem.remember("may leave domain", allowed):
        return memory
    relaxed, (*y, duals), (*weights, sharpness) = (
        _relaxed(task),
        progress.multipliers,
        memory.weights,
    )
    here, ones = relaxed.start.at(point.x), torch.ones_like(point.x[..., :1])
    trial = subproblem(here, task.objective, (*y, 0 * here.x, duals), (*weights, ones, sharpness))
    if not policy.turns_to_newton(trial, memory.inner_steps):
        return memory
    normal = -trial.gradient
    with_normal = replace(progress, multipliers=(*y, normal, duals))
    return replace(first_memory(method, relaxed, here, with_normal, True), normal=normal)
