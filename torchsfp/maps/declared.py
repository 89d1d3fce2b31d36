"""A torch function that its user has declared linear, as a matrix that is not stored."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsfp.derivatives.jacobians import FunctionMap
from torchsfp.linalg.operator import Operator
from torchsfp.linalg.vectors import norm, probe


def as_operator(function: Callable[[Tensor], Tensor], like: Tensor, label: str) -> Operator:
    """`function` maps vectors such as `like`. One recorded pass serves every adjoint product."""
    source = FunctionMap(function, label)
    at_zero, _ = source.linearize(torch.zeros_like(like))
    if at_zero.any():
        raise ValueError(
            "the function given to Linear is not zero at zero; move its bias or offset into the "
            "set, or pass it as the map without Linear"
        )
    u, v = probe(like, 1), probe(like, 2)
    image, jacobian = source.linearize(u)
    with torch.no_grad():
        other = source.evaluate(v)
        # Small sizes show a threshold, and large ones saturation.
        for a, b in ((-0.7, 1.3), (-1e-4, 1e-4), (1e4, -1e4)):
            gap = norm(source.evaluate(a * u + b * v) - a * image - b * other)
            if not gap <= _share(like) * (abs(a) * norm(image) + abs(b) * norm(other)):
                raise ValueError(
                    "the function given to Linear is not linear; pass it as the map without Linear"
                )
    if (torch.dot(jacobian.adjoint(image), u) - norm(image) ** 2).abs() > 0.01 * norm(image) ** 2:
        raise source.cut_graph()
    shape = (len(image), len(like))
    return Operator(shape, like, source.evaluate, jacobian.adjoint_of_each, recorded=True)


def _share(like: Tensor) -> float:
    """Of an image that may be rounding, in a function that may work in float32 inside."""
    return 1e-3 if like.dtype == torch.float32 else 1e-5
