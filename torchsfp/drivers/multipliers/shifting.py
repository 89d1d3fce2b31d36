"""The problem that one round solves: `f(x) + Σ σ/2 · dist²(h(x) + y/σ, Q)`.

Multipliers `y` and weights `σ` come as tuples, with an entry for each constraint and then one for
the objective's kinks.
"""

from dataclasses import replace

from torch import Tensor

from torchsfp.drivers.multipliers.penalties import Penalized
from torchsfp.linalg.curvature import Curvature
from torchsfp.objectives.envelope import Envelope, Kinked
from torchsfp.problem.evaluation import Evaluation
from torchsfp.sets.base import RowwiseSet, Set, projector

Blocks = tuple[Tensor, ...]


def shifted(
    point: Evaluation, objective: Kinked, multipliers: Blocks, weights: Blocks
) -> Evaluation:
    """`point` in the round's problem. The feasible set is the same under any divergence."""
    terms = [
        replace(term, set=term.set.box, weight=term.set.weights)
        if isinstance(term.set, Penalized)
        else replace(term, set=moved_back(term.set, y / weight), weight=weight, divergence=None)
        for term, y, weight in zip(point.problem.terms, multipliers, weights, strict=False)
    ]
    problem = point.problem.variant(terms, Envelope(objective, multipliers[-1], weights[-1]))
    return Evaluation(problem, point.x).assuming(linearized=point.linearized)


def next_multipliers(point: Evaluation) -> Blocks:
    """`σ (z − P(z))`, with `z = h(x) + y/σ`, at a point of a round's problem."""
    envelope = point.problem.objective
    assert isinstance(envelope, Envelope)
    duals = envelope.objective.rounded(point.x, envelope.duals, envelope.sharpness)[1]
    return (*point.term_forces, duals)


def moved_back(region: Set, shift: Tensor) -> Set:
    """Bounds stay bounds, so that solvers can still choose rows."""
    if isinstance(region, Penalized):
        return region
    if isinstance(region, RowwiseSet) and region.has_only_bounds:
        return region.with_tensors(lambda bound, _: bound - shift)
    return _Shifted(region, shift)


class _Shifted(Set):
    batched = True
    shift: Tensor

    def __init__(self, region: Set, shift: Tensor) -> None:
        super().__init__()
        self.region, self.into_region = region, projector(region)
        self.shift = shift

    def project(self, y: Tensor) -> Tensor:
        moved = y + self.shift
        return y - (moved - self.into_region(moved))  # exactly `y` inside the set

    def binding_curvature(self, y: Tensor, residual: Tensor) -> Curvature:
        return self.region.binding_curvature(y + self.shift, residual)

    def for_items(self, index: Tensor | int) -> "_Shifted":
        return _Shifted(self.region.for_items(index), self.shift[index])
