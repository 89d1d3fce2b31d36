"""The beamlet weights of each beam, as seen from its source."""

import math

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.fluence import fluence_layout
from torchsfp.radiotherapy.outcome.outcome import Outcome
from torchsfp.radiotherapy.report import sheet
from torchsfp.radiotherapy.report.labels import set_label

_FEWEST_COLUMNS = 5
_GAP, _TITLE = 0.26, 0.3  # inches


def fluence_figure(outcome: Outcome) -> Figure | None:
    """All maps share one colour scale and one field of view."""
    layout = fluence_layout(outcome.case)
    if layout is None:
        return None
    mask = layout.mask
    images = np.ma.masked_array(layout.images(outcome.weights), ~mask)
    # Each beam's count of cells along its first and second coordinate.
    counts = np.array([np.argwhere(cells).max(0)[::-1] + 1 for cells in mask])
    # A single row or column has no spacing of its own, so it borrows the largest.
    sizes = np.where(counts > 1, layout.spacings_mm, layout.spacings_mm.max())
    lows = layout.origins_mm - sizes / 2
    highs = lows + counts * sizes
    (left, bottom), (right, top) = lows.min(0), highs.max(0)

    count = len(layout.beams)
    rows = math.ceil(count / max(_FEWEST_COLUMNS, math.ceil(math.sqrt(count))))
    columns = math.ceil(count / rows)
    room = sheet.WIDTH - sheet.Y_LABELS - sheet.COLOR_BAR + _GAP
    width, aspect = min(room / columns - _GAP, 3.0), (top - bottom) / (right - left)
    height = width * np.clip(aspect, 0.4, 1.5)
    first = sheet.Y_LABELS + (room - columns * (width + _GAP)) / 2
    across, down = width + _GAP, height + _TITLE
    figure = sheet.new_figure(rows * down + sheet.X_LABELS)
    font_size = 9 if columns <= _FEWEST_COLUMNS else 6
    scale = Normalize(0, images.max() or 1)
    for k, beam in enumerate(layout.beams):
        place = first + k % columns * across, _TITLE + k // columns * down
        axes = sheet.add_axes(figure, *place, width, height, facecolor="#f0f2f4")
        image = axes.imshow(
            images[k, : counts[k, 1], : counts[k, 0]],
            norm=scale,
            cmap="viridis",
            origin="lower",
            extent=(lows[k, 0], highs[k, 0], lows[k, 1], highs[k, 1]),
            interpolation="nearest",
        )
        axes.set(xlim=(left, right), ylim=(bottom, top))
        set_label(axes.set_title("", fontsize=font_size, y=1), beam_title(outcome.case, beam))
        axes.tick_params(labelsize=font_size - 1)
        for axis, is_outer in ((axes.xaxis, k + columns >= count), (axes.yaxis, k % columns == 0)):
            if is_outer:
                axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
            else:
                axis.set_ticks([])
    bar = sheet.add_bar_axes(figure, first + columns * across - _GAP, _TITLE, rows * down - _TITLE)
    figure.colorbar(image, bar, label="Weight")
    bar.ticklabel_format(axis="y", scilimits=(-2, 4))  # longer numbers would not fit
    figure.supxlabel(
        "Position in the beam's eye view (mm)", fontsize=10, y=0.06 / figure.get_figheight()
    )
    return figure


def beam_title(case: Case, beam: int | str) -> str:
    if case.beam is None:
        return "All beamlets"
    if beam not in case.beam_angles:
        return f"Beam {beam}"
    gantry, couch = case.beam_angles[beam]
    return f"Beam {beam} ({gantry:.4g}°{f', {couch:.4g}°' if couch else ''})"
