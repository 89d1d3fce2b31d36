"""How much longer a plan's fluence takes to deliver than open fields."""

import numpy as np

from torchsfp.radiotherapy.case.fluence import fluence_layout
from torchsfp.radiotherapy.outcome.outcome import Outcome


def modulation(outcome: Outcome, voxels: np.ndarray) -> float | None:
    """The beam-on time, relative to open fields of one weight that give `voxels` the same mean.

    None without fluence maps or dose, and for spots that share a place, which no leaves shape.
    """
    case = outcome.case
    layout = fluence_layout(case)
    if layout is None or layout.mask.sum() < len(layout.cells):
        return None
    is_shard = len(case.voxels) < len(outcome.voxels)  # which lacks the open fields' dose
    dose = outcome.dose_in(voxels).sum()
    if is_shard or not 0 < dose < np.inf:
        return None
    open_weight = dose / case.influence[case.locate(voxels)].data.sum(dtype=np.float64)
    return float(_beam_on(layout.images(outcome.weights)) / _beam_on(open_weight * layout.mask))


def _beam_on(images: np.ndarray) -> float:
    """In a sliding window each beam lasts as long as its row with the most positive gradient."""
    return np.diff(images, prepend=0).clip(0).sum(2).max(1).sum()
