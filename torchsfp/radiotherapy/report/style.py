"""What the figures share: their size, their legends, and one look for each region."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchsfp.radiotherapy.case.regions import fold
from torchsfp.radiotherapy.outcome.outcome import Outcome
from torchsfp.radiotherapy.outcome.quality import named_regions
from torchsfp.radiotherapy.report.labels import set_label

WIDTH_INCHES = 9.0
GREY = "#8a949e"
DASHES = ("-", "--", ":", "-.")
_COLORS = (
    "#d55e00",
    "#0072b2",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
    "#6f4bb8",
    "#8c564b",
    "#37474f",
    "#9a9a00",
    "#d81b8c",
    "#00a5b5",
)
_LEGEND_ROW_INCHES, _LEGEND_LINE_CHARACTERS, _HANDLE_CHARACTERS = 0.2, 116, 7


@dataclass(frozen=True, eq=False)
class Region:
    name: str
    voxels: np.ndarray
    color: str
    dashes: str


def shown_regions(outcome: Outcome) -> dict[str, Region]:
    """The regions of the goals and objectives, by each spelling that they use."""
    regions: dict[str, Region] = {}
    for name, voxels in named_regions(outcome).items():
        known = distinct(regions)
        same = (r for r in known if fold(r.name) == fold(name) and np.array_equal(r.voxels, voxels))
        cycle, color = divmod(len(known), len(_COLORS))
        regions[name] = next(
            same, Region(name, voxels, _COLORS[color], DASHES[cycle % len(DASHES)])
        )
    return regions


def distinct(regions: dict[str, Region]) -> list[Region]:
    return list(dict.fromkeys(regions.values()))


def other_structures(outcome: Outcome) -> dict[str, np.ndarray]:
    """Those with voxels that are not among `shown_regions`."""
    named = named_regions(outcome).values()
    return {
        name: voxels
        for name, voxels in outcome.case.structures.items()
        if len(voxels) and not any(np.array_equal(voxels, other) for other in named)
    }


def new_figure(height_inches: float) -> Figure:
    return Figure(figsize=(WIDTH_INCHES, height_inches), layout="constrained")


def new_chart(height_inches: float, xlabel: str, ylabel: str) -> tuple[Figure, Axes]:
    figure = new_figure(height_inches)
    axes = figure.add_subplot(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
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
        loc="outside lower center",
        ncols=columns,
        fontsize=9,
        frameon=False,
    )
    for label, (_, text) in zip(legend.get_texts(), entries, strict=True):
        set_label(label, text)
    rows = math.ceil(len(entries) / columns)
    figure.set_figheight(figure.get_figheight() + rows * _LEGEND_ROW_INCHES)
