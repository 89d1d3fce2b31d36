"""The null space of dense equations (Nocedal and Wright, section 16.2)."""

from typing import NamedTuple

from torch import Tensor, linalg

_WORST_CONDITION = 1e5


class NullSpace(NamedTuple):
    """The solutions of `A x = b` are `inverse b + basis u`. The basis is orthonormal."""

    basis: Tensor
    inverse: Tensor


def null_space(equations: Tensor) -> NullSpace | None:
    """None unless there are rows, they are clearly independent, and they leave some freedom."""
    if not 0 < len(equations) < equations.shape[1]:
        return None
    lengths = equations.norm(dim=1).clamp(min=1e-300)
    left, values, right = linalg.svd(equations / lengths.unsqueeze(-1))
    if not values[-1] * _WORST_CONDITION > values[0]:
        return None
    rank = len(values)
    return NullSpace(right[rank:].T.contiguous(), (right[:rank].T / values) @ (left.T / lengths))
