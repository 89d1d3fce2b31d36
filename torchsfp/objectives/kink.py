"""An operation with a kink, as `max {p · u : p ∈ C}` for a convex set `C`.

A `Kink` names `u` and the projection on to `C`. That is all that the method of multipliers needs
to treat the operation exactly.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor


class Kink(NamedTuple):
    """The operation's result is `finish(the largest p · u along axis)`."""

    u: Tensor
    project: Callable[[Tensor], Tensor]
    axis: int | None = None
    """None if each entry of `u` stands alone."""
    finish: Callable[[Tensor], Any] = lambda value: value
    is_round: bool = False
    """Whether it is a Euclidean norm, and so is smooth but for one point."""
    is_compound: bool = False
    """Whether it is more than one operation on real entries. `InteriorPoint` may try such a one."""
    is_guess: bool = False
    """Whether it rests on two factors being equal, or one positive, which only values can show."""

    def summed(self, terms: Tensor) -> Tensor:
        return terms if self.axis is None else terms.sum(self.axis)

    def then(self, more: Callable[[Any], Any]) -> "Kink":
        return self._replace(finish=lambda value: more(self.finish(value)))


def length_of(u: Tensor, axis: int = -1, *, is_compound: bool = False) -> Kink:
    def into_ball(p: Tensor) -> Tensor:
        return p * p.square().sum(axis, keepdim=True).clamp(min=1).rsqrt()

    return Kink(u, into_ball, axis, is_round=True, is_compound=is_compound)


def axes_of(u: Tensor, dim: Any) -> list[int]:
    listed = [dim] if isinstance(dim, int) else dim or range(u.ndim)
    return sorted(axis % max(1, u.ndim) for axis in listed)
