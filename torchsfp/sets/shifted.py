"""A set that has been moved."""

from torch import Tensor

from torchsfp.linalg.curvature import Curvature
from torchsfp.sets.base import RowwiseSet, Set, projector


def moved_back(region: Set, shift: Tensor) -> Set:
    """Bounds stay bounds, so that solvers can still choose rows."""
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
