"""Checking how a gradient in `x` changes with the other tensors of its function.

The backward pass of a user's `autograd.Function` may leave autograd, which then takes that change
for zero. It equals the change of those tensors' own gradients with `x`, which differences show.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torchsfp.linalg.vectors import probe

_OWN = "torchsfp."


@torch.enable_grad()
def lacks_mixed_derivatives(function: Callable[[Tensor], Tensor], x: Tensor) -> bool:
    """For a function of one item, with one value."""
    leaf = x.detach().requires_grad_()
    edges, has_custom_node = _other_inputs(value := function(leaf), leaf)
    if not (edges and has_custom_node):
        return False
    eps = torch.finfo(x.dtype).eps
    step = eps ** (1 / 3) * leaf.detach().abs().where(leaf != 0, 1.0) * probe(x)
    (gradient,) = torch.autograd.grad(value, leaf, create_graph=True)
    claimed = _gradients(gradient @ step + 0 * value, edges)
    ends = []
    for near in ((leaf.detach() + side * step).requires_grad_() for side in (1, -1)):
        value = function(near)
        ends.append(_gradients(value, _other_inputs(value, near)[0]))
    if any([g.shape for g in end] != [g.shape for g in claimed] for end in ends):
        return False  # a branch has changed the graph
    for change, ahead, behind in zip(claimed, *ends, strict=True):
        seen, rounding = (ahead - behind) / 2, 100 * eps * ahead.norm()
        if (change - seen).norm() > eps**0.125 * seen.norm() + rounding:
            return True
    return False


def _gradients(value: Tensor, edges: list[GradientEdge]) -> list[Tensor]:
    found = torch.autograd.grad(value, edges, retain_graph=True, allow_unused=True)
    return [value.new_zeros(()) if gradient is None else gradient for gradient in found]


def _other_inputs(value: Tensor, x: Tensor) -> tuple[list[GradientEdge], bool]:
    """Where tensors that do not depend on `x` join the way from it to `value`, and whether a
    user's `autograd.Function` lies on that way."""
    depends: dict[Any, bool] = {None: False}
    edges: dict[tuple[Any, int], None] = {}
    waiting: list[Any] = [value.grad_fn]
    while waiting:
        if (node := waiting[-1]) in depends:
            waiting.pop()
        elif unknown := [n for n, _ in node.next_functions if n not in depends]:
            waiting += unknown
        else:
            inputs = node.next_functions
            depends[node] = getattr(node, "variable", None) is x or any(
                depends[n] for n, _ in inputs
            )
            edges |= {(n, k): None for n, k in inputs if depends[node] and n and not depends[n]}
    kinds = (type(node) for node, is_on_the_way in depends.items() if is_on_the_way)
    custom = (kind for kind in kinds if issubclass(kind, torch.autograd.function.BackwardCFunction))
    is_a_users = any(not kind.__module__.startswith(_OWN) for kind in custom)
    return [GradientEdge(*edge) for edge in edges], is_a_users
