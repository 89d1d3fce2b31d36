"""Each beam's apertures, as seen from its source."""

import itertools

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from torchsfp.radiotherapy.delivery.apertures import by_beam
from torchsfp.radiotherapy.outcome.outcome import Outcome
from torchsfp.radiotherapy.report import sheet
from torchsfp.radiotherapy.report.fluence_maps import beam_title
from torchsfp.radiotherapy.report.labels import set_label

_FEWEST_COLUMNS, _MOST_COLUMNS = 8, 16
_MARGIN, _GAP, _TITLE, _WEIGHT = 0.2, 0.06, 0.24, 0.18  # inches
_LEAVES, _OPEN = "#39465a", "#ffd75e"


def apertures_figure(outcome: Outcome) -> Figure | None:
    """One set of axes, in inches, holds them all: a hundred of their own would be slow to draw."""
    if not (beams := by_beam(outcome.apertures)):
        return None
    every = outcome.apertures
    low = np.array([min(a.left.min() for a in every), min(a.edges[0] for a in every)])
    high = np.array([max(a.right.max() for a in every), max(a.edges[-1] for a in every)])
    columns = int(np.clip(max(map(len, beams.values())), _FEWEST_COLUMNS, _MOST_COLUMNS))
    across, span = (sheet.WIDTH - 2 * _MARGIN) / columns, 1.06 * (high - low)
    scale = (across - _GAP) / max(span[0], span[1] / 1.5)
    size, down = scale * span, scale * span[1] + _WEIGHT
    heights = [_TITLE + down * -(-len(own) // columns) for own in beams.values()]
    figure = sheet.new_figure(height := sum(heights) + _TITLE)
    axes = sheet.add_axes(figure, 0, 0, sheet.WIDTH, height)
    axes.set(xlim=(0, sheet.WIDTH), ylim=(height, 0))
    axes.set_axis_off()
    fields, openings = [], []
    for (beam, own), top in zip(beams.items(), np.cumsum([0, *heights]), strict=False):
        title = axes.text(_MARGIN, top + _TITLE - 0.06, "", fontsize=9, weight="bold")
        set_label(title, beam_title(outcome.case, beam))
        for k, each in enumerate(own):
            corner = np.array([_MARGIN + k % columns * across, top + _TITLE + k // columns * down])
            centre = corner + size / 2
            fields.append(_box(*corner, *(corner + size)))
            pairs = zip(itertools.pairwise(each.edges), each.left, each.right, strict=True)
            openings += [
                centre + (_box(left, lower, right, upper) - (low + high) / 2) * [scale, -scale]
                for (lower, upper), left, right in pairs
                if left < right
            ]
            below = corner[1] + size[1] + 0.03
            axes.text(centre[0], below, f"{each.weight:.3g}", fontsize=7, ha="center", va="top")
    axes.add_collection(PolyCollection(fields, facecolors=_LEAVES, linewidths=0), autolim=False)
    axes.add_collection(PolyCollection(openings, color=_OPEN, linewidths=0.2), autolim=False)
    note = f"Each field is {span[0]:.0f} mm wide and {span[1]:.0f} mm high."
    axes.text(_MARGIN, height - 0.06, note, fontsize=8)
    return figure


def _box(left: float, bottom: float, right: float, top: float) -> np.ndarray:
    return np.array([(left, bottom), (right, bottom), (right, top), (left, top)])
