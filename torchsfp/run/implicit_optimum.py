"""Derivatives of an optimum.

With the multipliers fixed, `x` minimises a smooth function, and has that minimiser's derivative.
The multipliers are a fixed point of their update, so the backward pass repeats its transpose.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsfp.derivatives.differenced import lacks_second_derivatives
from torchsfp.linalg.vectors import total
from torchsfp.methods.augmented_lagrangian.scaling import natural_scales, units_of
from torchsfp.methods.progress import Blocks, Task
from torchsfp.problem.evaluation import Evaluation, gradient_of
from torchsfp.problem.statement import Problem
from torchsfp.run.implicit import INACCURATE, as_minimiser, check_differentiable
from torchsfp.sets.base import projector
from torchsfp.sets.penalized import Penalized

# A larger penalty needs fewer repeats, but makes each linear solve harder.
_PENALTY, _MOST_REPEATS = 100.0, 300


def attach_gradient_of_optimum(
    task: Task, problem: Problem, solution: Tensor, multipliers: Blocks
) -> Tensor:
    """`solution` with the same values, as a function of the objective's and problem's tensors."""
    check_differentiable(problem, solution)
    objective, point = task.objective, Evaluation(task.start.problem, solution)
    with torch.no_grad():
        units = units_of(solution.abs().maximum(task.start.x.abs()))
        weights = [_PENALTY * s for s in natural_scales(objective, point, multipliers, units)]
    duals = multipliers[-1]
    if lacks_second_derivatives(lambda x: objective.rounded(x, duals, 0 * duals)[0], solution):
        raise ValueError("differentiable=True needs the objective's second derivatives")
    sizes = [block.shape[-1] for block in multipliers]

    def updated(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The augmented Lagrangian, and the next multipliers."""
        *blocks, duals = y.split(sizes, -1)
        value, duals = objective.rounded(x, duals, weights[-1], exact=True)
        values, forces = [value], []
        for constraint, own, weight in zip(problem.constraints, blocks, weights, strict=False):
            if isinstance(constraint.set, Penalized):
                values.append(constraint.set.cost(constraint.image(x)))
            moved = constraint.image(x) + own / weight
            residual = moved - projector(constraint.set)(moved)
            forces.append(weight * residual)
            values.append((forces[-1] * residual).sum(-1) / 2)
        return total(values), torch.cat([*forces, duals], -1)

    def minimiser(y: Tensor) -> Tensor:
        x = solution.detach().requires_grad_()
        return as_minimiser(x, gradient_of(updated(x, y)[0], x, create_graph=True), problem.domain)

    y = torch.cat(multipliers, -1).requires_grad_()
    following = updated(minimiser(y), y)[1]

    def transposed(v: Tensor) -> Tensor:
        return torch.autograd.grad(following, y, v, retain_graph=True, materialize_grads=True)[0]

    roots = torch.cat(
        [w.sqrt().expand_as(b) for w, b in zip(weights, multipliers, strict=True)], -1
    )
    return minimiser(y.detach() + _RepeatedInBackward.apply(following, transposed, roots))


class _RepeatedInBackward(torch.autograd.Function):
    """Zero going forward; `(I − transposed)⁻¹`, as a geometric series, going backward."""

    @staticmethod
    def forward(
        ctx: Any, y: Tensor, transposed: Callable[[Tensor], Tensor], roots: Tensor
    ) -> Tensor:
        ctx.transposed, ctx.roots = transposed, roots
        return torch.zeros_like(y)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, wanted: Tensor) -> tuple[Tensor, None, None]:
        whole, term, share = wanted, wanted, torch.finfo(wanted.dtype).eps ** 0.45
        for _ in range(_MOST_REPEATS):
            if ((ctx.roots * term).norm(dim=-1) <= share * (ctx.roots * whole).norm(dim=-1)).all():
                break
            term = ctx.transposed(term)
            whole = whole + term
        else:
            warnings.warn(INACCURATE, RuntimeWarning, stacklevel=1)
        return whole, None, None
