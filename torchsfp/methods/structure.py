"""What a few probes tell of a problem's functions and sets. They only steer the methods."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsfp.derivatives.jacobians import FunctionMap, IdentityMap
from torchsfp.linalg.vectors import every, norm, probe
from torchsfp.problem.binding import BoundMap
from torchsfp.problem.evaluation import Evaluation
from torchsfp.sets.base import RowwiseSet, Set

Function = Callable[[Tensor], Tensor]


def is_curved(region: Set | None, y: Tensor) -> bool:
    """Whether only its projection describes the set."""
    return region is not None and not isinstance(region, RowwiseSet) and region.as_bounds(y) is None


def has_curved_set(point: Evaluation) -> bool:
    pairs = zip((term.set for term in point.problem.terms), point.images, strict=True)
    return any(is_curved(*pair) for pair in [(point.problem.domain, point.x), *pairs])


def values_far_off(function: Function, x: Tensor) -> Tensor | None:
    """At `x` and far to either side of it, perhaps outside the domain, if it has them there."""
    step = (1 + 2 * x.abs()) * probe(x)
    try:
        values = torch.stack([function(x + step), function(x), function(x - step)])
    except torch.OutOfMemoryError:
        raise
    except Exception:  # a function may refuse such points
        return None
    return values if values.isfinite().all() else None


def is_affine(function: Function, x: Tensor) -> bool:
    """An odd function would pass for one about zero, so the line that is tried misses `x`."""
    x = x + (1 + x.abs()) * probe(x, 1) / 3
    if (values := values_far_off(function, x)) is None:
        return False
    ahead, here, behind = values
    bend = norm(ahead - 2 * here + behind)
    return every(bend <= torch.finfo(x.dtype).eps ** 0.7 * (norm(ahead) + norm(behind)))


def has_affine_maps(point: Evaluation) -> bool:
    def look() -> bool:
        maps = (source for source in point.problem.maps if isinstance(source, FunctionMap))
        return all(is_affine(source.evaluate, point.x) for source in maps)

    return point.problem.remember("has affine maps", look)


def seems_convex(project: Function, x: Tensor) -> bool:
    """Whether the set holds the midpoint of two of its points that are far apart."""
    first, second = (project(x + 3 * (1 + x.abs()) * probe(x, salt)) for salt in (0, 1))
    middle = (first + second) / 2
    return every(norm(project(middle) - middle) <= torch.finfo(x.dtype).eps ** 0.5 * norm(middle))


def kept_constraint(point: Evaluation) -> int | None:
    """The first constraint with a curved set that holds `x` itself, perhaps in another shape."""

    def is_identity(source: BoundMap) -> bool:
        if not isinstance(source, FunctionMap):
            return isinstance(source, IdentityMap)
        beside = point.problem.into_domain(point.x + (1 + point.x.abs()) * probe(point.x))
        return torch.equal(source.evaluate(beside), beside)

    def first() -> int | None:
        for k, (term, image) in enumerate(zip(point.problem.terms, point.images, strict=True)):
            is_same = is_curved(term.set, image) and torch.equal(image, point.x)
            if is_same and is_identity(point.problem.maps[term.source]):
                return k
        return None

    return point.problem.remember("kept constraint", first)
