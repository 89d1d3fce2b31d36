"""Kinks in a whole problem: which of its maps' are convex, and the problem with them rounded."""

import math
from typing import Any

import torch
from torch import Tensor

from torchsfp.basics.batching import ForEachItem
from torchsfp.derivatives.jacobians import FunctionMap
from torchsfp.derivatives.mended import Mended
from torchsfp.linalg.vectors import probe
from torchsfp.objectives.envelope import Nonsmooth
from torchsfp.objectives.kinked_map import KinkedMap
from torchsfp.objectives.rounding import Kinks
from torchsfp.objectives.watching import exact_kinks, names_of_other_kinks
from torchsfp.problem.evaluation import Evaluation
from torchsfp.sets.affine import Halfspace
from torchsfp.sets.boxes import Intervals

_NEAR = 1e-3


def with_maps(objective: Nonsmooth, point: Evaluation) -> Nonsmooth:
    """The objective, along with those kinks of the maps that their bounds make convex."""
    maps, size = {}, objective.size
    for k, evaluate in _functions(point).items():
        lower, upper = _bounds(point, k)
        rows = lower.shape[-1]
        has_lower, has_upper = (b.isfinite().reshape(-1, rows).any(0) for b in (lower, upper))
        is_equation = ~(lower < upper).reshape(-1, rows).all(0)
        sides = torch.where(has_upper, 1.0, -has_lower.to(lower)).masked_fill(is_equation, math.nan)
        if found := exact_kinks(evaluate, _first(point.x), sides):
            middle = ((lower + upper) / 2).nan_to_num(math.nan, math.nan, math.nan)
            middle = middle.masked_fill(is_equation, math.nan)
            kinks = Kinks(found, size)
            maps[k] = KinkedMap(evaluate, kinks, None if middle.isnan().all() else middle)
            size = kinks.stop
    return objective.having(objective.kinks, maps) if maps else objective


def kinks_of_maps(point: Evaluation) -> Nonsmooth:
    """For a problem that has no objective."""

    def find() -> Nonsmooth:
        return with_maps(Nonsmooth(lambda x: 0 * x.sum(), point.x), point)

    return point.problem.remember("kinks of maps", find)


def for_interior_point(objective: Nonsmooth) -> Nonsmooth:
    """Without the kinks that `InteriorPoint` may try as if they were smooth."""
    found = {place: kink for place, kink in objective.kinks.found.items() if not kink.is_compound}
    plain = objective.having(Kinks(found), {})
    return objective if plain.size == objective.size else plain


def rounded_at(point: Evaluation, objective: Nonsmooth, y: Tensor, sharpness: Tensor) -> Evaluation:
    """`point` in the problem whose maps have their kinks rounded off about the multipliers `y`."""
    if not objective.maps:
        return point
    problem = point.problem.variant(point.problem.terms, None)
    maps: list[Any] = list(problem.maps)
    for k, kinked in objective.maps.items():
        maps[k] = kinked.in_place_of(maps[k], y, sharpness)
    problem.maps = maps
    return Evaluation(problem, point.x)


def is_on_kink(objective: Nonsmooth, point: Evaluation, before: Tensor) -> Tensor:
    """Whether the step from `before` has crossed a kink or ended on one, in a row with little room.

    Across a kink a second difference grows as the step does, and elsewhere as its square.
    """
    x, eps = point.x, torch.finfo(point.x.dtype).eps
    parts: list[tuple[Any, Any]] = []
    if objective.kinks.slots:
        parts.append((lambda x: objective.value(x).unsqueeze(-1), 0.0))
    for k, kinked in objective.maps.items():
        (lower, upper), image = _bounds(point, k), point.linearized[k][0]
        parts.append((kinked.evaluate, (image - lower).minimum(upper - image)))
    size = x.abs() + x.abs().mean(-1, keepdim=True)
    nudge = max(_NEAR, eps**0.3) * size.where(size > 0, 1.0) * probe(x)
    found = torch.zeros_like(point.proximity, dtype=torch.bool)
    for middle, step in ((x, nudge), ((x + before) / 2, x - before)):
        for function, room in parts:
            here = function(middle)
            short, long = (
                (function(middle + t * step) + function(middle - t * step) - 2 * here).abs()
                for t in (1, 4)
            )
            found |= ((short > 0.12 * long + 100 * eps * here.abs()) & (long > room)).any(-1)
    return found


def other_kinks(point: Evaluation, objective: Nonsmooth | None) -> str:
    """In words, the kinks that are not treated exactly. It is empty if there are none."""
    functions: list[tuple[str, Any, Any]] = []
    if objective is not None:
        functions.append(("the objective", _unmended(objective.value), objective.kinks.slots))
    for k, evaluate in _functions(point).items():
        label = next(term.label for term in point.problem.terms if term.source == k)
        kinked = None if objective is None else objective.maps.get(k)
        functions.append((label, evaluate, () if kinked is None else kinked.kinks.slots))
    phrases = []
    for label, function, exact in functions:
        if names := names_of_other_kinks(function, _first(point.x), exact):
            phrases.append(f"{', '.join(names)} in {label}")
    return "; ".join(phrases)


def _first(x: Tensor) -> Tensor:
    return x if x.ndim == 1 else x[0]


def _unmended(function: Any) -> ForEachItem:
    return _unmended(function.function) if isinstance(function, Mended) else function


def _functions(point: Evaluation) -> dict[int, ForEachItem]:
    maps = enumerate(point.problem.maps)
    return {k: _unmended(m.evaluate) for k, m in maps if isinstance(m, FunctionMap)}


def _bounds(point: Evaluation, source: int) -> tuple[Tensor, Tensor]:
    """On a map's rows, from all its sets. They are NaN under a set that has no sides."""
    image = point.linearized[source][0]
    lower, upper = torch.full_like(image, -math.inf), torch.full_like(image, math.inf)
    for region in (term.set for term in point.problem.terms if term.source == source):
        if isinstance(region, Intervals):
            low, high = region.bounds_like(image)
        elif isinstance(region, Halfspace):  # only the side matters
            low = torch.where(region.normal < 0, image, -math.inf)
            high = torch.where(region.normal > 0, image, math.inf)
        else:
            low = high = image + math.nan
        lower, upper = lower.maximum(low), upper.minimum(high)
    return lower, upper
