"""Figures laid out in inches. Matplotlib's own layouts take longer than the drawing."""

import io
import math
from collections.abc import Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from torchsfp.radiotherapy.report.labels import set_label

WIDTH = 9.0
Y_LABELS, X_LABELS = 0.66, 0.52
"""The room for the numbers and the name of an axis."""
COLOR_BAR = 1.15
"""The room for one, with the gap before it and its labels."""
_DOTS_PER_INCH = 160
_LEGEND_ROW, _LEGEND_LINE_CHARACTERS, _HANDLE_CHARACTERS = 0.2, 116, 7


def new_figure(height: float) -> Figure:
    figure = Figure(figsize=(WIDTH, height), dpi=_DOTS_PER_INCH)
    figure.set_layout_engine("none")  # whatever the user's matplotlibrc says
    return figure


def add_axes(
    figure: Figure, left: float, top: float, width: float, height: float, **settings: Any
) -> Axes:
    """`top` counts down from the figure's upper edge."""
    whole = figure.get_figheight()
    box = (left / WIDTH, 1 - (top + height) / whole, width / WIDTH, height / whole)
    return figure.add_axes(box, **settings)


def add_bar_axes(figure: Figure, left: float, top: float, height: float) -> Axes:
    return add_axes(figure, left + 0.15, top, 0.16, height)


def new_chart(height: float, xlabel: str, ylabel: str) -> tuple[Figure, Axes]:
    figure, left, top = new_figure(height + X_LABELS), Y_LABELS + 0.06, 0.1
    axes = add_axes(figure, left, top, WIDTH - left - 0.2, height - top, axisbelow=True)
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.grid(color="#e4e7eb")
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def add_legend(figure: Figure, entries: Sequence[tuple[Artist, str]]) -> None:
    """Below the axes. The figure grows by its height, so that many entries squeeze nothing."""
    if not entries:
        return
    widest = max(len(text) if text.isascii() else 3 * len(text) for _, text in entries)
    columns = max(2, _LEGEND_LINE_CHARACTERS // (widest + _HANDLE_CHARACTERS))
    # The texts are set afterwards, since `legend` hides those that start with an underscore.
    legend = figure.legend(
        [handle for handle, _ in entries],
        ["text"] * len(entries),
        loc="lower center",
        ncols=columns,
        fontsize=9,
        frameon=False,
    )
    for label, (_, text) in zip(legend.get_texts(), entries, strict=True):
        set_label(label, text)
    before = figure.get_figheight()
    figure.set_figheight(before + math.ceil(len(entries) / columns) * _LEGEND_ROW + 0.12)
    share = before / figure.get_figheight()
    for axes in figure.axes:
        left, bottom, width, height = axes.get_position(original=True).bounds
        axes.set_position((left, 1 - (1 - bottom) * share, width, height * share))


def as_png(figure: Figure) -> bytes:
    pixels, size = FigureCanvasAgg(figure).print_to_buffer()
    png = io.BytesIO()
    # Higher levels take twice as long, and save next to nothing.
    Image.frombytes("RGBA", size, pixels).convert("RGB").save(png, "png", compress_level=3)
    return png.getvalue()
