"""The doses that the search for apertures watches, as linear functions of the fluence."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchsfp.maps.linear import Linear
from torchsfp.radiotherapy.case.influence import Influence
from torchsfp.radiotherapy.delivery.tiles import HEIGHT, Tiles

_BRICK = (4, 8, 8)  # voxels that lie together, and so share most of their beamlets
_BLOCKS_AT_ONCE = 4


class WatchedRows:
    """First a row for each of `averages`, and then one for each place that was added.

    Where a dose is not linear in the weights, its row is the tangent at `anchor`.
    """

    def __init__(
        self,
        influence: Influence,
        averages: Sequence[nn.Module],
        anchor: Tensor,
        grid_shape: tuple[int, ...] | None,
    ) -> None:
        self.influence, self.averages, self.anchor = influence, averages, anchor
        self.grid_shape, self.tiles = grid_shape, Tiles(len(anchor))
        self.slopes = [gradient(average, anchor) for average in averages]
        for first in range(0, len(averages), HEIGHT):
            self.tiles.append(np.array(self.slopes[first : first + HEIGHT]), whole=True)
        self.batches: list[np.ndarray] = []
        self._places, self._rows = np.zeros((2, 0), np.int64)

    def rows_of(self, places: np.ndarray) -> np.ndarray:
        """-1 for those that are not watched."""
        found = np.searchsorted(self._places, places)
        return np.where(
            np.append(self._places, -1)[found] == places, np.append(self._rows, 0)[found], -1
        )

    def add(self, places: np.ndarray) -> None:
        places = np.unique(places[self.rows_of(places) < 0])
        if not len(places):
            return
        self.batches.append(places)
        if self.grid_shape is not None:
            index = np.unravel_index(places, (len(self.influence.scenarios), *self.grid_shape))
            bricks = [axis // size for axis, size in zip(index[1:], _BRICK, strict=True)]
            places = places[np.lexsort([index[0], *bricks[::-1]])]
        every = np.append(self._places, places)
        rows = np.append(self._rows, self.tiles.height + np.arange(len(places)))
        order = np.argsort(every)
        self._places, self._rows = every[order], rows[order]
        self.tiles.reserve(len(places))
        for first in range(0, len(places), _BLOCKS_AT_ONCE * HEIGHT):
            dense = self._tangents(places[first : first + _BLOCKS_AT_ONCE * HEIGHT])
            for block in dense.split(HEIGHT):
                self.tiles.append(block.numpy(force=True))

    def _tangents(self, places: np.ndarray) -> Tensor:
        doses = self.influence.doses_at(places)
        if isinstance(doses, Linear):
            return doses.matrix.dense()
        return doses.tangents(self.anchor)  # type: ignore[operator]

    def follow(self, x: Tensor) -> None:
        """Move the tangents of curved averages halfway to those at `x`, which damps their swing."""
        for row, average in enumerate(self.averages):
            if not isinstance(average, Linear) and np.isfinite(slope := gradient(average, x)).all():
                self.slopes[row] = (self.slopes[row] + slope) / 2
        self.use_slopes(self.slopes)

    def use_slopes(self, slopes: list[np.ndarray]) -> None:
        self.slopes = slopes
        for row, slope in enumerate(slopes):
            self.tiles.rewrite(row, slope)

    def doses(self, x: Tensor, linear: np.ndarray) -> np.ndarray:
        """The true value of each row, given `tiles @ x`."""
        doses = linear.astype(np.float64)
        doses[: len(self.averages)] = [float(average(x)) for average in self.averages]
        if self.influence.model is not None and len(self._places):
            doses[self._rows] = self.influence.doses_at(self._places)(x).numpy(force=True)
        return np.where(np.isfinite(doses), doses, linear)


def gradient(
    function: Callable[[Tensor], Tensor], x: Tensor, of: nn.Module | None = None
) -> np.ndarray:
    """That of `function` at `x`, or of `function` after the map `of`."""
    x = x.detach().requires_grad_()
    with torch.enable_grad():
        value = function(x if of is None else of(x)).sum()
        slope = torch.autograd.grad(value, x)[0] if value.requires_grad else torch.zeros_like(x)
    return slope.numpy(force=True)
