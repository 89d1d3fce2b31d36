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
    rows = case.influence[case.locate(voxels)]
    is_linear = outcome.model_label is None
    dose = (outcome.dose_in(voxels) if is_linear else rows @ outcome.weights).sum()
    is_shard = case.is_shard or (is_linear and len(case.voxels) < len(outcome.voxels))
    if is_shard or not 0 < dose < np.inf:  # a shard lacks the open fields' dose
        return None
    open_weight = dose / rows.data.sum(dtype=np.float64)
    return float(beam_on(layout.images(outcome.weights)) / beam_on(open_weight * layout.mask))


def beam_on(images: np.ndarray) -> float:
    """In a sliding window each beam lasts as long as its row with the most positive gradient."""
    return np.diff(images, prepend=0).clip(0).sum(2).max(1).sum()
