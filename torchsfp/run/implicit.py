"""Derivatives of a solution, by the implicit function theorem.

A minimiser solves `G(x, θ) = x − P(x − t ∇f(x, θ)) = 0`, where `P` projects on to the domain.
So `dx = −(∂G/∂x)⁻¹ ∂G/∂θ dθ`. Autograd supplies `∂G/∂θ` for whatever the problem depends on;
the inverse is applied by conjugate gradients. Nothing of the iterations is kept.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsfp.basics.modes import full_precision
from torchsfp.derivatives.differenced import lacks_second_derivatives
from torchsfp.derivatives.jacobians import FunctionMap
from torchsfp.linalg.norms import largest_eigenvalue
from torchsfp.linalg.solves import conjugate_gradients
from torchsfp.linalg.vectors import add_scaled, dot, norm, probe, total
from torchsfp.maps.linear import Linear
from torchsfp.problem.statement import Constraint, Problem
from torchsfp.sets.base import Set, projector

Operator = Callable[[Tensor], Tensor]

INACCURATE = (
    "the gradient of the solution is inaccurate: the problem is ill-conditioned, "
    "or the solution is not a local minimiser"
)


def attach_gradient(problem: Problem, solution: Tensor, feasible: Tensor) -> Tensor:
    """`solution` with the same values, as a function of the problem's tensors.

    `feasible` says, for each item, whether the solve met every constraint.
    """
    met = feasible.unsqueeze(-1)
    x = solution.detach().requires_grad_()
    check_differentiable(problem, solution)
    gradient = total([_gradient(constraint, x, met) for constraint in problem.constraints])
    return as_minimiser(x, gradient, problem.domain)


def check_differentiable(problem: Problem, x: Tensor) -> None:
    for position, constraint in enumerate(problem.constraints):
        _check_map(constraint, position, x)
        _check_projection(constraint.set, constraint.image(x))


def as_minimiser(x: Tensor, gradient: Tensor, domain: Set | None) -> Tensor:
    """The leaf `x`, as a function of all else that the recorded `gradient` depends on."""
    solution = x.detach()
    hessian = _transposed_derivative(gradient, x)
    with torch.no_grad():
        largest = largest_eigenvalue(hessian, solution)
        step = torch.where(largest > 0, 1 / largest, 1.0)
    moved = projected = add_scaled(x, -step, gradient)
    if domain is not None:
        _check_projection(domain, moved)
        projected = projector(domain)(moved)
    tangent = _transposed_derivative(projected, moved)

    def scaled_hessian(v: Tensor) -> Tensor:
        return step.unsqueeze(-1) * hessian(v)

    return solution - _InverseInBackward.apply(x - projected, tangent, scaled_hessian)


def _gradient(constraint: Constraint, x: Tensor, met: Tensor) -> Tensor:
    """The gradient of one term, with a graph that includes the motion of the projection."""
    image = constraint.image(x)
    force = image - constraint.nearest_to(image)
    # What the tolerance left of a residual would pass for curvature along the set of solutions.
    force = force - force.detach() * met
    if constraint.divergence is not None:
        force = constraint.divergence.curvature_at(image).times(force)
    force = constraint.weight.to(force).reshape(()) * force
    return torch.autograd.grad(image, x, force, create_graph=True)[0]


def _check_map(constraint: Constraint, position: int, x: Tensor) -> None:
    """A backward pass that has no derivative of its own would count as zero, without an error."""
    if constraint.map is None or type(constraint.map) is Linear:
        return
    label = constraint.label(position)
    source = FunctionMap(constraint.map, label)
    image, jacobian = source.linearize(x)
    if not jacobian.differentiates_twice() or lacks_second_derivatives(
        lambda v: dot(source.evaluate(v), probe(image)), x
    ):
        raise ValueError(f"{label}: differentiable=True needs the map's second derivatives")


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
    @full_precision()
    def backward(ctx: Any, wanted: Tensor) -> tuple[Tensor, None, None]:
        def transposed(v: Tensor) -> Tensor:
            along = ctx.tangent(v)
            return v - along + ctx.hessian(along)

        def symmetric(v: Tensor) -> Tensor:  # a projection's Jacobian is symmetric
            return ctx.tangent(transposed(v))

        def solve(b: Tensor, exponent: float) -> Tensor:
            rtol = torch.finfo(b.dtype).eps ** exponent
            v = conjugate_gradients(symmetric, b, rtol=rtol, max_steps=200 + 10 * b.shape[-1])
            if not (norm(symmetric(v) - b) <= rtol**0.5 * norm(b)).all():
                warnings.warn(INACCURATE, RuntimeWarning, stacklevel=1)
            return v

        # Dropping the part in which the solution is not unique leaves a consistent system.
        right = ctx.tangent(wanted)
        reachable = solve(symmetric(right), 0.9)
        answer = solve(reachable, 0.65)
        # On the directions that the domain blocks, the operator is the identity.
        return answer + (wanted - (right - reachable) - transposed(answer)), None, None
