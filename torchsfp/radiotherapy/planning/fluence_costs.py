"""What an uneven fluence costs: its roughness, and rows that would keep a beam on for long.

Both are in units of the open field, whose weights are `uniform`.
"""

import numpy as np
import torch
from torch import Tensor

from torchsfp.radiotherapy.case.fluence import FluenceLayout

_ALLOWED, _ROUNDING = 4.0, 0.05


class _Steps:
    """From the cells `before` to those `after`. Cell 0 is empty, and the others have beamlets."""

    def __init__(
        self, layout: FluenceLayout, before: np.ndarray, after: np.ndarray, uniform: Tensor
    ) -> None:
        numbers = _numbers(layout)
        self._count = int(numbers.max())
        self._unit = float(uniform.sum()) / self._count
        self._cells, self._before, self._after = (
            torch.from_numpy(v).to(uniform.device)
            for v in (numbers.flat[layout.cells], before, after)
        )

    def __call__(self, x: Tensor) -> Tensor:
        fluence = x.new_zeros(self._count + 1).index_add(0, self._cells, x, alpha=1 / self._unit)
        return fluence.index_select(0, self._after) - fluence.index_select(0, self._before)


def _numbers(layout: FluenceLayout) -> np.ndarray:
    return (mask := layout.mask).cumsum().reshape(mask.shape) * mask


class Jumps:
    """The mean squared difference between neighbouring cells."""

    def __init__(self, layout: FluenceLayout, uniform: Tensor) -> None:
        number = _numbers(layout)
        sides = [(number[:, 1:], number[:, :-1]), (number[:, :, 1:], number[:, :, :-1])]
        after, before = np.concatenate([np.stack([a, b])[:, a * b > 0] for a, b in sides], 1)
        self._steps, self.count = _Steps(layout, before, after, uniform), len(after)

    def __call__(self, x: Tensor) -> Tensor:
        return (steps := self._steps(x)) @ steps / self.count


class LongRows:
    """The squared excess of each row's upward steps over `_ALLOWED`, summed, for the mean beam.

    A beam is on for as long as its worst row needs, which a mean over all steps hardly sees.
    """

    def __init__(self, layout: FluenceLayout, uniform: Tensor) -> None:
        number = np.pad(_numbers(layout).reshape(-1, layout.shape[2]), ((0, 0), (1, 1)))
        rows, places = np.nonzero(number[:, 1:] + number[:, :-1])
        self._steps = _Steps(layout, number[rows, places], number[rows, places + 1], uniform)
        self._rows = torch.from_numpy(rows).to(uniform.device)
        self._count, self._beams = len(number), layout.shape[0]

    def __call__(self, x: Tensor) -> Tensor:
        sizes = (self._steps(x).square() + _ROUNDING**2).sqrt() - _ROUNDING
        twice = x.new_zeros(self._count).index_add(0, self._rows, sizes)
        return (twice - 2 * _ALLOWED).relu().square().sum() / (4 * self._beams)


def jumps(layout: FluenceLayout | None, uniform: Tensor) -> Jumps | None:
    """None where no beamlet has a neighbour."""
    found = None if layout is None or not uniform.any() else Jumps(layout, uniform)
    return found if found is not None and found.count else None


def long_rows(layout: FluenceLayout | None, uniform: Tensor) -> LongRows | None:
    """None where no leaves could shape the beams."""
    if layout is None or layout.mask.sum() < len(layout.cells) or not uniform.any():
        return None
    return LongRows(layout, uniform)
