"""Derivatives of a solution, by the implicit function theorem.

A minimiser solves `G(x, θ) = x − P(x − t ∇f(x, θ)) = 0`, where `P` projects on to the domain.
So `dx = −(∂G/∂x)⁻¹ ∂G/∂θ dθ`. Autograd supplies `∂G/∂θ` for whatever the problem depends on;
the inverse is applied by conjugate gradients. Nothing of the iterations is kept.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsfp.evaluation import total
from torchsfp.linalg.norms import largest_eigenvalue
from torchsfp.linalg.solves import conjugate_gradients
from torchsfp.linalg.vectors import add_scaled
from torchsfp.maps.jacobians import FunctionMap
from torchsfp.problem import Constraint, Problem, projector
from torchsfp.sets.base import Set

Operator = Callable[[Tensor], Tensor]


def attach_gradient(problem: Problem, solution: Tensor) -> Tensor:
    """`solution` with the same values, as a function of the problem's tensors."""
    x = solution.detach().requires_grad_()
    gradient = total([_gradient(constraint, x) for constraint in problem.constraints])
    hessian = _transposed_derivative(gradient, x)
    with torch.no_grad():
        largest = largest_eigenvalue(hessian, solution)
        step = torch.where(largest > 0, 1 / largest, 1.0)
    moved = projected = add_scaled(x, -step, gradient)
    if problem.domain is not None:
        _check_projection(problem.domain, moved)
        projected = projector(problem.domain)(moved)
    tangent = _transposed_derivative(projected, moved)

    def scaled_hessian(v: Tensor) -> Tensor:
        return step.unsqueeze(-1) * hessian(v)

    return solution - _InverseInBackward.apply(x - projected, tangent, scaled_hessian)


def _gradient(constraint: Constraint, x: Tensor) -> Tensor:
    """The gradient of one term, with a graph that includes the motion of the projection."""
    image = constraint.image(x)
    _check_projection(constraint.set, image)
    force = image - constraint._nearest(image)
    if constraint.divergence is not None:
        force = constraint.divergence._curvature(image).times(force)
    force = constraint.weight.to(force).reshape(()) * force
    return torch.autograd.grad(image, x, force, create_graph=True)[0]


def _check_projection(set: Set, y: Tensor) -> None:
    if not set.batched:
        label = f"{type(set).__name__}.project, which differentiable=True differentiates"
        FunctionMap(lambda v: projector(set)(v) + 0 * v, label).check_derivative(y.detach())


def _transposed_derivative(output: Tensor, source: Tensor) -> Operator:
    def times(v: Tensor) -> Tensor:
        if not output.requires_grad:
            return torch.zeros_like(v)
        return torch.autograd.grad(output, source, v, retain_graph=True, materialize_grads=True)[0]

    return times


class _InverseInBackward(torch.autograd.Function):
    """Zero going forward, as `G` is at the solution; `(∂G/∂x)⁻ᵀ` going backward."""

    @staticmethod
    def forward(ctx: Any, optimality: Tensor, tangent: Operator, hessian: Operator) -> Tensor:
        ctx.tangent, ctx.hessian = tangent, hessian
        return torch.zeros_like(optimality)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, wanted: Tensor) -> tuple[Tensor, None, None]:
        def transposed(v: Tensor) -> Tensor:
            along = ctx.tangent(v)
            return v - along + ctx.hessian(along)

        def symmetric(v: Tensor) -> Tensor:  # a projection's Jacobian is symmetric
            return ctx.tangent(transposed(v))

        def solve(b: Tensor, exponent: float) -> Tensor:
            rtol = torch.finfo(b.dtype).eps ** exponent
            return conjugate_gradients(symmetric, b, rtol=rtol, max_steps=200 + 10 * b.shape[-1])

        # Dropping the part in which the solution is not unique leaves a consistent system.
        right = ctx.tangent(wanted)
        reachable = solve(symmetric(right), 0.9)
        answer = solve(reachable, 0.65)
        # On the directions that the domain blocks, the operator is the identity.
        return answer + (wanted - (right - reachable) - transposed(answer)), None, None
