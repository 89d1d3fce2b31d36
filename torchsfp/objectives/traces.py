"""Kinks that take several calls to write, as `topk(x).values.sum()` and `(x * x).sum().sqrt()` do.

A trace says what is known of a tensor that the function has made. A rule of `CARRIED` gives the
trace of an operation's result, and one of `COMPLETED` the kink that the operation completes. Each
gets the lookup of traces, and then the operation's arguments.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchsfp.objectives.kink import Kink, axes_of, length_of
from torchsfp.objectives.ranked import (
    largest_eigenvalues,
    largest_entries,
    largest_singular_values,
)


class Squares(NamedTuple):
    """The tensor is the sum of the squares of `roots()` along their last axis."""

    roots: Callable[[], Tensor]
    is_guess: bool = False


class Ranked(NamedTuple):
    """Along `axis` it has `scale` times these of `length` values, where rank 0 is the largest."""

    largest: Callable[[Tensor, int], Kink]
    source: Callable[[], Tensor]
    ranks: range
    length: int
    axis: int = -1
    scale: float = 1.0


Trace = Squares | Ranked
Lookup = Callable[[Any], Trace | None]


# ---- sums of squares ----


def _square(_: Lookup, input: Tensor) -> Squares | None:
    return None if input.is_complex() else Squares(lambda: input.unsqueeze(-1))


def _power(trace: Lookup, input: Any, exponent: Any) -> Squares | None:
    return _square(trace, input) if _is_number(exponent) and exponent == 2 else None


def _product(trace: Lookup, input: Any, other: Any) -> Trace | None:
    for own, factor in ((trace(input), other), (trace(other), input)):
        if isinstance(own, Ranked) and _is_number(factor):
            return own._replace(scale=own.scale * factor)
        if isinstance(own, Squares) and input is not other:
            return _weighted(own, factor)
    if _is_number(input) or _is_number(other) or input.shape != other.shape or input.is_complex():
        return None
    return Squares(lambda: input.unsqueeze(-1), is_guess=input is not other)


def _weighted(own: Squares, factor: Any, power: float = 0.5) -> Squares | None:
    if _is_number(factor):
        return own._replace(roots=lambda: own.roots() * factor**power) if factor > 0 else None
    return Squares(lambda: own.roots() * factor.unsqueeze(-1) ** power, is_guess=True)


def _quotient(trace: Lookup, input: Any, other: Any) -> Trace | None:
    if isinstance(own := trace(input), Ranked):
        return own._replace(scale=own.scale / other) if _is_number(other) and other else None
    return own and _weighted(own, other, -0.5)


def _inner_product(trace: Lookup, input: Tensor, other: Tensor) -> Squares | None:
    own = _product(trace, input, other) if input.ndim == 1 == other.ndim else None
    return _total(False)(lambda _: own, input) if isinstance(own, Squares) else None


def _added(trace: Lookup, input: Any, other: Any) -> Trace | None:
    first, second = trace(input), trace(other)
    if _is_number(other):  # Python's `sum` begins with a zero
        return first if other == 0 else None
    if not (isinstance(first, Squares) and isinstance(second, Squares)):
        return None

    def roots() -> Tensor:
        shape = torch.broadcast_tensors(input, other)[0].shape
        return torch.cat([own.roots().expand(*shape, -1) for own in (first, second)], -1)

    return Squares(roots, first.is_guess or second.is_guess)


def _total(is_mean: bool) -> Callable[..., Squares | None]:
    def rule(
        trace: Lookup, input: Tensor, dim: Any = None, keepdim: bool = False, axis: Any = None
    ) -> Squares | None:
        if not isinstance(own := trace(input), Squares):
            return None

        def roots() -> Tensor:
            axes, u = axes_of(input, dim if axis is None else axis), own.roots()
            rows = u.movedim(axes, list(range(-len(axes), 0))).flatten(-len(axes) - 1)
            rows = rows * (u.shape[-1] / rows.shape[-1]) ** 0.5 if is_mean else rows
            kept = [1 if k in axes else size for k, size in enumerate(input.shape)]
            return rows.reshape(*kept, -1) if keepdim else rows

        return own._replace(roots=roots) if input.ndim else own

    return rule


def _mse_loss(
    trace: Lookup, input: Tensor, target: Tensor, reduction: str = "mean", **others: Any
) -> Squares | None:
    if any(value is not None for value in others.values()) or input.shape != target.shape:
        return None
    own = Squares(lambda: (input - target).unsqueeze(-1))
    return own if reduction == "none" else _total(reduction == "mean")(lambda _: own, input)


def _root(trace: Lookup, input: Tensor, exponent: Any = 0.5) -> Kink | None:
    if not (isinstance(own := trace(input), Squares) and _is_number(exponent) and exponent == 0.5):
        return None
    return length_of(own.roots(), is_compound=True)._replace(is_guess=own.is_guess)


# ---- values in order ----


def _topk(
    _: Lookup, input: Tensor, k: int, dim: int = -1, largest: bool = True, sorted: bool = True
) -> Ranked:
    count = input.shape[dim]
    ranks = range(count) if largest else range(count)[::-1]
    return Ranked(largest_entries, lambda: input.movedim(dim, -1), ranks[:k], count, dim)


def _sort(
    trace: Lookup, input: Tensor, dim: int = -1, descending: bool = False, stable: Any = None
) -> Ranked:
    return _topk(trace, input, input.shape[dim], dim, descending)


def _singular_values(_: Lookup, A: Tensor, *rest: Any, **named: Any) -> Ranked:
    count = min(A.shape[-2:])
    return Ranked(largest_singular_values, lambda: A, range(count), count)


def _eigenvalues(_: Lookup, A: Tensor) -> Ranked:
    """torch reads only the lower triangle."""
    count = A.shape[-1]
    return Ranked(largest_eigenvalues, lambda: A.tril() + A.tril(-1).mH, range(count)[::-1], count)


def _along_ranks(own: Ranked, input: Tensor, index: Any) -> Any:
    """The part of an index for the ranked axis, if it takes the other axes whole."""
    *before, last = index if isinstance(index, tuple) else (index,)
    if not all(part is ... or (isinstance(part, slice) and part == slice(None)) for part in before):
        return None
    axis = input.ndim - 1 if ... in before else len(before)
    return last if axis == own.axis % input.ndim else None


def _indexed(trace: Lookup, input: Tensor, index: Any) -> Trace | None:
    if isinstance(own := trace(input), Squares):
        parts = index if isinstance(index, tuple) else (index,)
        return own._replace(roots=lambda: own.roots()[(*parts, slice(None))])
    if own is None or not isinstance(part := _along_ranks(own, input, index), slice):
        return None
    return own._replace(ranks=own.ranks[part])


def _sum_of(own: Ranked, ranks: range) -> Kink | None:
    """That of the largest values is convex, and that of the smallest concave."""
    k, is_norm = len(ranks), own.largest is largest_singular_values
    if not k or (k == own.length and not is_norm):
        return None
    if max(ranks) == k - 1:
        return own.largest(own.source(), k).then(lambda value: own.scale * value)
    if min(ranks) == own.length - k and not is_norm:
        return own.largest(-own.source(), k).then(lambda value: -own.scale * value)
    return None


def _ranked_total(is_mean: bool) -> Callable[..., Kink | None]:
    def rule(
        trace: Lookup, input: Tensor, dim: Any = None, keepdim: bool = False, axis: Any = None
    ) -> Kink | None:
        if not isinstance(own := trace(input), Ranked):
            return None
        axes = axes_of(input, dim if axis is None else axis)
        if own.axis % input.ndim not in axes or (kink := _sum_of(own, own.ranks)) is None:
            return None

        def finish(value: Tensor) -> Tensor:
            value = value.unsqueeze(own.axis)
            return (
                value.mean(axes, keepdim) / len(own.ranks) if is_mean else value.sum(axes, keepdim)
            )

        return kink.then(finish)

    return rule


def _one_rank(trace: Lookup, input: Tensor, index: Any) -> Kink | None:
    if (
        isinstance(own := trace(input), Ranked)
        and type(k := _along_ranks(own, input, index)) is int
    ):
        return _sum_of(own, range(own.ranks[k], own.ranks[k] + 1))
    return None


def _extreme_rank(pick: Callable[[range], int]) -> Callable[..., Kink | None]:
    def rule(trace: Lookup, input: Tensor) -> Kink | None:
        if not isinstance(own := trace(input), Ranked) or input.ndim > 1 or own.scale <= 0:
            return None
        return _sum_of(own, range(pick(own.ranks), pick(own.ranks) + 1))

    return rule


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float)


def by_function(rules: dict[str, Any]) -> dict[Any, Any]:
    """For each of the names, as a function of torch and as a method."""
    return {
        getattr(home, name): rule
        for names, rule in rules.items()
        for name in names.split()
        for home in (torch, Tensor)
        if hasattr(home, name)
    }


CARRIED: dict[Any, Callable[..., Trace | None]] = {
    **by_function(
        {
            "square": _square,
            "pow __pow__": _power,
            "mul multiply __mul__ __rmul__": _product,
            "neg __neg__": lambda trace, input: _product(trace, input, -1),
            "div divide true_divide __truediv__": _quotient,
            "dot inner matmul __matmul__": _inner_product,
            "add __add__ __radd__": _added,
            "sum": _total(False),
            "mean": _total(True),
            "__getitem__": _indexed,
            "topk": _topk,
            "sort": _sort,
            "svd": _singular_values,
        }
    ),
    functional.mse_loss: _mse_loss,
    torch.linalg.svd: _singular_values,
    torch.linalg.svdvals: _singular_values,
    torch.linalg.eigh: _eigenvalues,
    torch.linalg.eigvalsh: _eigenvalues,
}
COMPLETED: dict[Any, Callable[..., Kink | None]] = by_function(
    {
        "sqrt": _root,
        "pow __pow__": _root,
        "sum": _ranked_total(False),
        "mean": _ranked_total(True),
        "__getitem__": _one_rank,
        "max amax": _extreme_rank(min),
        "min amin": _extreme_rank(max),
    }
)
