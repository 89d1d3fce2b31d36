"""The base of all sets."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsfp.basics.batching import ForEachItem
from torchsfp.basics.parameters import Parameterized
from torchsfp.linalg.curvature import Curvature
from torchsfp.linalg.vectors import norm

_MOST_ENTRIES_TO_DIFFERENCE = 100


class Set(Parameterized):
    """A closed set. Subclass it and write `project` for one vector.

    Set `batched = True` if `project` also handles a leading batch axis by itself.
    """

    batched = False

    def project(self, y: Tensor) -> Tensor:
        """A point of the set that is nearest to `y`. It must not change `y`."""
        raise NotImplementedError(f"{type(self).__name__} must define project(y)")

    def forward(self, y: Tensor) -> Tensor:
        return self.project(y)

    def binding_curvature(self, y: Tensor, residual: Tensor) -> Curvature:
        """`I − ∂P`: the curvature of half the squared distance at `y`, or something above it.

        A short vector gets it by differences. For a long one every direction counts as binding.
        """
        distance = norm(residual)
        if y.shape[-1] > _MOST_ENTRIES_TO_DIFFERENCE:
            return Curvature((distance > 0).to(y.dtype).unsqueeze(-1))
        eps, units = (
            torch.finfo(y.dtype).eps,
            torch.eye(y.shape[-1], dtype=y.dtype, device=y.device),
        )
        step = (eps**0.5 * (distance + norm(y)))[..., None, None]
        moved = y.unsqueeze(-2) + step * units
        nearest = torch.stack([projector(self)(v) for v in moved.unbind(-2)], -2)
        slopes = ((moved - nearest - residual.unsqueeze(-2)) / step).nan_to_num(0.0, 0.0, 0.0)
        values, vectors = torch.linalg.eigh((slopes + slopes.mT) / 2)
        values = values.clamp(0, 1) * (distance > 0).unsqueeze(-1)
        return Curvature((vectors * values.unsqueeze(-2)) @ vectors.mT, full=True)


class RowwiseSet(Set):
    """A set that bounds each entry of a vector, so that it still makes sense on a few of them."""

    batched = True

    def slack_at(self, y: Tensor) -> Tensor:
        """How far each entry is inside its bounds; negative where it is outside."""
        raise NotImplementedError

    def binding_curvature(self, y: Tensor, residual: Tensor) -> Curvature:
        return Curvature((residual != 0).to(y.dtype))

    def for_rows(self, index: Tensor, length: int) -> "RowwiseSet":
        """The set for the entries `index` of a vector of `length`, the others being inside."""
        return self.with_tensors(
            lambda tensor, _: tensor[..., index] if tensor.shape[-1:] == (length,) else tensor
        )


def projector(set: Set) -> Callable[[Tensor], Tensor]:
    """The set's projection, for a vector or a batch. A user's set is held to its contract."""
    if set.batched:
        return set.project

    def checked(y: Tensor) -> Tensor:
        nearest = set.project(y.clone())
        if not isinstance(nearest, Tensor) or nearest.shape != y.shape:
            got = tuple(nearest.shape) if isinstance(nearest, Tensor) else type(nearest).__name__
            raise ValueError(
                f"{type(set).__name__}.project must return a tensor of shape {tuple(y.shape)}, "
                f"not {got}"
            )
        return nearest.to(y.dtype)

    return ForEachItem(checked)
