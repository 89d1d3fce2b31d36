"""The torch operations that have a kink, each as `max {p · u : p ∈ C}` for a convex set `C`.

A `Kink` names `u` and the projection on to `C`. That is all that the method of multipliers needs
to treat the operation exactly.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchsfp.sets.balls import L1Ball, on_simplex


class Kink(NamedTuple):
    """The operation's result is `finish(the largest p · u along axis)`."""

    u: Tensor
    project: Callable[[Tensor], Tensor]
    axis: int | None = None
    """None if each entry of `u` stands alone."""
    finish: Callable[[Tensor], Any] = lambda value: value

    def summed(self, terms: Tensor) -> Tensor:
        return terms if self.axis is None else terms.sum(self.axis)


@torch.overrides.wrap_torch_function(lambda u: (u,))
def column_norms(u: Tensor) -> Tensor:
    """The norm along the last axis but one. Every derivative is zero where the norm is."""
    squares = u.square().sum(-2)
    flat = squares == 0
    return squares.masked_fill(flat, 1.0).sqrt().masked_fill(flat, 0.0)


def _into_ball(p: Tensor, axis: int = -1) -> Tensor:
    return p * p.square().sum(axis, keepdim=True).clamp(min=1).rsqrt()


def _absolute(input: Tensor) -> Kink:
    if input.is_complex():
        return Kink(torch.stack([input.real, input.imag], -1), _into_ball, -1)
    return Kink(input, lambda p: p.clamp(-1, 1))


def _larger(input: Tensor, other: Any) -> Kink:
    return Kink(input - other, lambda p: p.clamp(0, 1), finish=lambda value: other + value)


def _smaller(input: Tensor, other: Any) -> Kink:
    return Kink(other - input, lambda p: p.clamp(0, 1), finish=lambda value: other - value)


def _relu(input: Tensor, inplace: bool = False) -> Kink | None:
    return None if inplace else _larger(input, 0.0)


def _clamp(input: Tensor, min: Any = None, max: Any = None) -> Kink | None:
    if (min is None) == (max is None):
        return None
    return _larger(input, min) if max is None else _smaller(input, max)


def _axes(u: Tensor, dim: Any) -> list[int]:
    listed = [dim] if isinstance(dim, int) else dim or range(u.ndim)
    return sorted(axis % max(1, u.ndim) for axis in listed)


def _reduction(u: Tensor, project: Callable[[Tensor], Tensor], dim: Any, keepdim: bool) -> Kink:
    axes, ones = _axes(u, dim), list(u.shape)
    for axis in axes:
        ones[axis] = 1
    rows = u.movedim(axes, list(range(-len(axes), 0))).flatten(-len(axes))
    return Kink(rows, project, -1, lambda value: value.reshape(ones) if keepdim else value)


def _amax(input: Tensor, dim: Any = None, keepdim: bool = False) -> Kink:
    return _reduction(input, lambda p: on_simplex(p, p.new_ones(())), dim, keepdim)


def _amin(input: Tensor, dim: Any = None, keepdim: bool = False) -> Kink:
    largest = _amax(-input, dim, keepdim)
    return largest._replace(finish=lambda value: -largest.finish(value))


def _extreme(name: str, of_all: Callable[..., Kink], of_two: Callable[..., Kink]) -> Any:
    def as_kink(input: Tensor, dim: Any = None, keepdim: bool = False) -> Kink:
        if isinstance(dim, Tensor):
            return of_two(input, dim)
        kink = of_all(input, dim, keepdim)
        if dim is None:
            return kink
        places, pair = getattr(input, f"arg{name}")(dim, keepdim), getattr(torch.return_types, name)
        return kink._replace(finish=lambda value: pair((kink.finish(value), places)))

    return as_kink


def _vector_norm(
    x: Tensor, ord: Any = 2, dim: Any = None, keepdim: bool = False, **others: Any
) -> Kink | None:
    duals = {1: lambda p: p.clamp(-1, 1), 2: _into_ball, math.inf: L1Ball().project}
    if ord not in duals or any(value is not None for value in others.values()):
        return None
    return _reduction(x, duals[ord], dim, keepdim)


def _norm(input: Tensor, p: Any = "fro", *rest: Any, **named: Any) -> Kink | None:
    return _vector_norm(input, 2 if p in ("fro", None) else p, *rest, **named)


def _linalg_norm(
    input: Tensor, ord: Any = None, dim: Any = None, *rest: Any, **named: Any
) -> Kink | None:
    is_of_matrices = ord not in (None, "fro") and len(_axes(input, dim)) == 2
    return None if is_of_matrices else _norm(input, ord, dim, *rest, **named)


def _l1_loss(input: Tensor, target: Tensor, reduction: str = "mean", **others: Any) -> Kink | None:
    if any(value is not None for value in others.values()):
        return None
    finish: Any = {"mean": torch.mean, "sum": torch.sum, "none": torch.clone}[reduction]
    return _absolute(input - target)._replace(finish=finish)


_BY_NAME: dict[str, Callable[..., Kink | None]] = {
    "abs": _absolute,
    "absolute": _absolute,
    "relu": _relu,
    "clamp": _clamp,
    "clip": _clamp,
    "clamp_min": _larger,
    "clamp_max": _smaller,
    "maximum": _larger,
    "minimum": _smaller,
    "amax": _amax,
    "amin": _amin,
    "max": _extreme("max", _amax, _larger),
    "min": _extreme("min", _amin, _smaller),
    "norm": _norm,
}
KINKS: dict[Any, Callable[..., Kink | None]] = {
    **{getattr(home, name): rule for name, rule in _BY_NAME.items() for home in (torch, Tensor)},
    Tensor.__abs__: _absolute,
    functional.relu: _relu,
    functional.l1_loss: _l1_loss,
    torch.linalg.vector_norm: _vector_norm,
    torch.linalg.norm: _linalg_norm,
    column_norms: lambda u: Kink(u, lambda p: _into_ball(p, -2), -2),
}
