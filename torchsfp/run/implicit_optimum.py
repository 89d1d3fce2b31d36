"""Derivatives of any optimum, with no factor.

With the multipliers fixed, `x` minimises a smooth function, and has that minimiser's derivative.
The multipliers are a fixed point of their update, so the backward pass repeats its transpose.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsfp.linalg.vectors import total
from torchsfp.methods.augmented_lagrangian.scaling import natural_scales, units_of
from torchsfp.methods.progress import Blocks, Task
from torchsfp.problem.binding import BoundProblem
from torchsfp.problem.evaluation import Evaluation, gradient_of
from torchsfp.problem.rows import image_of
from torchsfp.run.first_order import first_order_only
from torchsfp.run.implicit import INACCURATE, as_minimiser, check_projection, pulled_back
from torchsfp.sets.penalized import Penalized

# A larger penalty needs fewer repeats, but makes each linear solve harder.
_PENALTY, _MOST_REPEATS = 100.0, 300


def attach_to_fixed_point(
    task: Task, problem: BoundProblem, solution: Tensor, multipliers: Blocks
) -> tuple[Tensor, Blocks]:
    """The same values, as functions of the tensors of the objective and of `problem`."""
    objective, point = task.objective, Evaluation(task.start.problem, solution)
    with torch.no_grad():
        units = units_of(solution.abs().maximum(task.start.x.abs()))
        weights = [_PENALTY * s for s in natural_scales(objective, point, multipliers, units)]
    for term, image, own, weight in zip(
        problem.terms, point.images, multipliers, weights, strict=False
    ):
        check_projection(term.set, image + own / weight)
    sizes = [block.shape[-1] for block in multipliers]

    def updated(x: Tensor, y: Tensor) -> tuple[Tensor, list[Tensor], list[Tensor]]:
        """The rounded objective, the images, and the next multipliers."""
        *blocks, duals = y.split(sizes, -1)
        value, duals = objective.rounded(x, duals, weights[-1], exact=True)
        by_map = [image_of(source, x) for source in problem.maps]
        for k, kinked in objective.maps.items():
            by_map[k], duals = kinked.rounded(x, duals, weights[-1])
        images, forces = [by_map[term.source] for term in problem.terms], []
        for term, image, own, weight in zip(problem.terms, images, blocks, weights, strict=False):
            if isinstance(term.set, Penalized):
                forces.append(term.set.weights.to(x) * (image - term.set.box.project(image)))
            else:
                moved = image + own / weight
                forces.append(weight * (moved - term.project(moved)))
        return value, images, [*forces, duals]

    def minimiser(y: Tensor) -> Tensor:
        x = solution.detach().requires_grad_()
        value, images, forces = updated(x, y)
        parts = (pulled_back(image, x, force) for image, force in zip(images, forces, strict=False))
        gradient = total([gradient_of(value, x, create_graph=True), *parts])
        return as_minimiser(x, gradient, problem.domain)

    y = torch.cat(multipliers, -1).requires_grad_()
    following = torch.cat(updated(minimiser(y), y)[2], -1)

    def transposed(v: Tensor) -> Tensor:
        return torch.autograd.grad(following, y, v, retain_graph=True, materialize_grads=True)[0]

    roots = torch.cat(
        [w.sqrt().expand_as(b) for w, b in zip(weights, multipliers, strict=True)], -1
    )
    attached = y.detach() + _RepeatedInBackward.apply(following, transposed, roots)
    return minimiser(attached), attached.split(sizes, -1)


class _RepeatedInBackward(torch.autograd.Function):
    """Zero going forward; `(I − transposed)⁻¹`, as a geometric series, going backward."""

    @staticmethod
    def forward(
        ctx: Any, y: Tensor, transposed: Callable[[Tensor], Tensor], roots: Tensor
    ) -> Tensor:
        ctx.transposed, ctx.roots = transposed, roots
        ctx.save_for_backward(y)
        return torch.zeros_like(y)

    @staticmethod
    @first_order_only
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
