"""The torch operations that have a kink, each with a rule that makes a `Kink` of it."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchsfp.basics.layout import as_pairs
from torchsfp.objectives.kink import Kink, axes_of, length_of
from torchsfp.objectives.ranked import largest_singular_values
from torchsfp.objectives.traces import by_function
from torchsfp.sets.balls import L1Ball, on_simplex


@torch.overrides.wrap_torch_function(lambda u: (u,))
def column_norms(u: Tensor) -> Tensor:
    """The norm along the last axis but one. Every derivative is zero where the norm is."""
    squares = u.square().sum(-2)
    flat = squares == 0
    return squares.masked_fill(flat, 1.0).sqrt().masked_fill(flat, 0.0)


def _absolute(input: Tensor) -> Kink:
    if input.is_complex():
        return length_of(torch.stack([input.real, input.imag], -1))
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


def _reduction(u: Tensor, of_rows: Callable[[Tensor], Kink], dim: Any, keepdim: bool) -> Kink:
    axes, ones = axes_of(u, dim), list(u.shape)
    for axis in axes:
        ones[axis] = 1
    kink = of_rows(u.movedim(axes, list(range(-len(axes), 0))).flatten(-len(axes)))
    return kink.then(lambda value: value.reshape(ones)) if keepdim else kink


def _amax(input: Tensor, dim: Any = None, keepdim: bool = False) -> Kink:
    def of_rows(rows: Tensor) -> Kink:
        return Kink(rows, lambda p: on_simplex(p, p.new_ones(())), -1)

    return _reduction(input, of_rows, dim, keepdim)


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
    if ord not in (1, 2, math.inf) or any(value is not None for value in others.values()):
        return None

    def of_rows(rows: Tensor) -> Kink:
        if rows.is_complex() and ord == 2:
            return length_of(as_pairs(rows), is_compound=True)
        if rows.is_complex() and ord == 1:
            return _absolute(rows)._replace(is_compound=True).then(lambda value: value.sum(-1))
        if ord == 2:
            return length_of(rows)
        return Kink(rows, (lambda p: p.clamp(-1, 1)) if ord == 1 else L1Ball().project, -1)

    return _reduction(x, of_rows, dim, keepdim)


def _matrix_norm(
    input: Tensor, ord: Any = "fro", dim: Any = None, keepdim: bool = False, **others: Any
) -> Kink | None:
    dim = (-2, -1) if dim is None else tuple(dim)
    if ord == "fro":
        kink = _vector_norm(input, 2, dim, keepdim, **others)
        return kink and kink._replace(is_compound=True)
    if ord not in ("nuc", 2) or any(value is not None for value in others.values()):
        return None
    matrices = input.movedim(dim, (-2, -1))
    kink = largest_singular_values(matrices, 1 if ord == 2 else min(matrices.shape[-2:]))
    first, second = axes_of(input, dim)
    return kink.then(lambda value: value.unsqueeze(first).unsqueeze(second)) if keepdim else kink


def _norm(input: Tensor, p: Any = "fro", *rest: Any, **named: Any) -> Kink | None:
    if p == "nuc":
        return _matrix_norm(input, p, *rest, **named)
    return _vector_norm(input, 2 if p in ("fro", None) else p, *rest, **named)


def _linalg_norm(
    input: Tensor, ord: Any = None, dim: Any = None, *rest: Any, **named: Any
) -> Kink | None:
    is_of_matrices = ord not in (None, "fro") and len(axes_of(input, dim)) == 2
    return (_matrix_norm if is_of_matrices else _norm)(input, ord, dim, *rest, **named)


def _hypot(input: Tensor, other: Tensor) -> Kink:
    return length_of(torch.stack(torch.broadcast_tensors(input, other), -1), is_compound=True)


def _distance(input: Tensor, other: Tensor, p: Any = 2) -> Kink | None:
    kink = _vector_norm(input - other, p)
    return kink and kink._replace(is_compound=True)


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
    "hypot": _hypot,
    "dist": _distance,
}
KINKS: dict[Any, Callable[..., Kink | None]] = {
    **by_function(_BY_NAME),
    Tensor.__abs__: _absolute,
    functional.relu: _relu,
    functional.l1_loss: _l1_loss,
    torch.linalg.vector_norm: _vector_norm,
    torch.linalg.norm: _linalg_norm,
    torch.linalg.matrix_norm: _matrix_norm,
    column_norms: lambda u: length_of(u, -2),
}
# By name, the other operations with a kink or a jump. A message names those that a function calls.
OTHER_KINKS = {
    *("topk", "sort", "msort", "kthvalue", "median", "nanmedian", "quantile", "nanquantile"),
    *("cummax", "cummin", "aminmax", "fmax", "fmin", "where", "cdist", "pdist"),
    *("sign", "sgn", "floor", "ceil", "round", "trunc", "frac", "fmod", "remainder", "mod"),
    *("svd", "linalg_svd", "linalg_svdvals", "linalg_eigh", "linalg_eigvalsh", "linalg_cond"),
    *("leaky_relu", "prelu", "relu6", "hardtanh", "hardshrink", "softshrink", "threshold"),
    *("max_pool1d", "max_pool2d", "max_pool3d", "hinge_embedding_loss", "margin_ranking_loss"),
}
