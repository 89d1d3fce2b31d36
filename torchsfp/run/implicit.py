"""Derivatives of a solution, by the implicit function theorem.

A minimiser solves `G(x, θ) = x − P(x − t ∇f(x, θ)) = 0`, where `P` projects on to the domain.
So `dx = −(∂G/∂x)⁻¹ ∂G/∂θ dθ`. Autograd supplies `∂G/∂θ` for whatever the problem depends on;
the inverse is applied by conjugate gradients. Nothing of the iterations is kept.
"""

import warnings
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsfp.basics.batching import scalar_function
from torchsfp.derivatives.differenced import lacks_second_derivatives
from torchsfp.derivatives.jacobians import FunctionMap
from torchsfp.derivatives.mixed import lacks_mixed_derivatives
from torchsfp.linalg.norms import largest_eigenvalue
from torchsfp.linalg.solves import conjugate_gradients
from torchsfp.linalg.vectors import add_scaled, dot, norm, probe, total
from torchsfp.maps.linear import largest_entry
from torchsfp.problem.binding import BoundProblem, bind
from torchsfp.problem.statement import Constraint, Problem
from torchsfp.run.first_order import first_order_only
from torchsfp.sets.base import Set, projector
from torchsfp.sets.boxes import Intervals

Operator = Callable[[Tensor], Tensor]

INACCURATE = (
    "the gradient of the solution is inaccurate: the problem is ill-conditioned, "
    "or the solution is not a local minimiser"
)


# A missing derivative is a fault of a function's code, which so many items are enough to show.
_ITEMS_TO_CHECK = 16


def attach_gradient(problem: Problem, solution: Tensor, feasible: Tensor) -> Tensor:
    """`solution` with the same values, as a function of the problem's tensors.

    `feasible` says, for each item, whether the solve met every constraint.
    """
    met = feasible.unsqueeze(-1)
    x = solution.detach().requires_grad_()
    check_maps(bind(problem, solution, attached=True), solution)
    gradient = total([_gradient(constraint, x, met) for constraint in problem.constraints])
    return as_minimiser(x, gradient, problem.domain)


def has_graph(problem: Problem, x: Tensor, objective: Any = None) -> bool:
    """Whether the flat problem or its objective depends on anything that requires a gradient."""
    values = [] if problem.domain is None else [x := projector(problem.domain)(x)]
    for constraint in problem.constraints:
        image = constraint.image(x)
        values += [
            image,
            constraint.nearest_to(image),
            *constraint.parameters(),
            *constraint.buffers(),
        ]
    values += [] if objective is None else [scalar_function(largest_entry(objective))(x)]
    return any(value.requires_grad for value in values)


def lacks_derivatives(of_items: Callable[[Any], Operator], x: Tensor) -> bool:
    """A backward pass that has no derivative of its own would count as zero, without an error.

    `of_items` gives a function with one value for each item at an index, or for None for all.
    """
    if x.ndim == 1:
        return lacks_second_derivatives(of_items(None), x) or lacks_mixed_derivatives(
            of_items(None), x
        )
    some = torch.arange(0, len(x), -(-len(x) // _ITEMS_TO_CHECK), device=x.device)
    return lacks_second_derivatives(of_items(some), x[some]) or lacks_mixed_derivatives(
        of_items(0), x[0]
    )


def check_maps(problem: BoundProblem, x: Tensor, rounded: Collection[int] = ()) -> None:
    """The maps at the positions `rounded` may lie on their kinks."""
    for k, source in enumerate(problem.maps):
        if not isinstance(source, FunctionMap) or k in rounded:
            continue
        first = (source, x) if x.ndim == 1 else (source.for_items(0), x[0])
        has_product = first[0].linearize(first[1])[1].differentiates_twice()
        if not has_product or lacks_derivatives(partial(_mixed_rows, source), x):
            raise ValueError(
                f"{source.label}: differentiable=True needs the map's second derivatives"
            )


def _mixed_rows(source: FunctionMap, index: Any) -> Operator:
    own = source if index is None else source.for_items(index)

    def value(x: Tensor) -> Tensor:
        image = own.evaluate(x)
        return dot(image, probe(image))

    return value


def as_minimiser(x: Tensor, gradient: Tensor, domain: Set | None) -> Tensor:
    """The leaf `x`, as a function of all else that the recorded `gradient` depends on."""
    solution = x.detach()
    hessian = _transposed_derivative(gradient, x)
    with torch.no_grad():
        if _is_spoilt(hessian(probe(x).expand_as(x)), gradient):
            raise ValueError(
                "differentiable=True needs second derivatives, and one of the objective or a map "
                "is NaN or infinite at the solution"
            )
        largest = largest_eigenvalue(hessian, solution)
        step = torch.where(largest > 0, 1 / largest, 1.0)
    moved = projected = add_scaled(x, -step, gradient)
    if domain is not None:
        check_projection(domain, moved)
        projected = projector(domain)(moved)
    tangent = _transposed_derivative(projected, moved)

    def scaled_hessian(v: Tensor) -> Tensor:
        return step.unsqueeze(-1) * hessian(v)

    return solution - _InverseInBackward.apply(x - projected, tangent, scaled_hessian)


def _gradient(constraint: Constraint, x: Tensor, met: Tensor) -> Tensor:
    """The gradient of one term, with a graph that includes the motion of the projection."""
    image = constraint.image(x)
    check_projection(constraint.set, image)
    force = image - constraint.nearest_to(image)
    # What the tolerance left of a residual would pass for curvature along the set of solutions.
    force = force - force.detach() * met
    if constraint.divergence is not None:
        force = constraint.divergence.curvature_at(image).times(force)
    force = constraint.weight.to(force).reshape(()) * force
    return pulled_back(image, x, force)


def pulled_back(image: Tensor, x: Tensor, force: Tensor) -> Tensor:
    """`Jᵀ force`, in the graph of both."""
    return torch.autograd.grad(image, x, force, create_graph=True)[0]


def check_projection(set: Set, y: Tensor) -> None:
    if isinstance(set, Intervals):
        return
    name = type(getattr(set, "inner", set)).__name__
    source = FunctionMap(torch.clone, f"{name}.project, which differentiable=True differentiates")
    source.evaluate, y = lambda v: projector(set)(v) + 0 * v, y.detach()
    if not type(getattr(set, "inner", set)).__module__.startswith("torchsfp."):
        source.check_derivative(y)
    if _is_spoilt(source.linearize(y)[1].adjoint(probe(y).expand_as(y)), y):
        raise ValueError(f"{source.label}, has no finite derivative at the solution")


def _is_spoilt(derivative: Tensor, value: Tensor) -> bool:
    """An item whose value is not finite has failed, and its status says so."""
    return bool((value.isfinite().all(-1) & ~derivative.isfinite().all(-1)).any())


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
        ctx.save_for_backward(optimality)
        return torch.zeros_like(optimality)

    @staticmethod
    @first_order_only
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
