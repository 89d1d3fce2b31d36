"""The dose in three planes through the target, with isodose lines and the regions' outlines."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D

from torchsfp.radiotherapy.outcome.outcome import Outcome
from torchsfp.radiotherapy.report.style import (
    GREY,
    WIDTH_INCHES,
    add_legend,
    distinct,
    new_figure,
    other_structures,
    shown_regions,
)
from torchsfp.radiotherapy.report.volume import WASH, DoseVolume, Plane


def slice_figure(outcome: Outcome) -> Figure | None:
    if outcome.case.grid_shape is None:
        return None
    volume = DoseVolume(outcome)
    planes, edges = volume.planes, [_edges(volume, axis) for axis in range(3)]
    # The panels have one height, so each one's share of the width follows its shape.
    widths = [np.ptp(edges[p.horizontal]) / np.ptp(edges[p.vertical]) for p in planes]
    height = (WIDTH_INCHES - 1 - 0.6 * len(planes)) / sum(widths)
    figure = new_figure(float(np.clip(height, 1.5, 4.6)) + 1)
    figure.set_layout_engine("compressed")  # keeps the colour bar beside an image of any shape
    panels = figure.subplots(1, len(planes), squeeze=False, width_ratios=np.clip(widths, 0.2, 5))[0]
    images = [_wash(axes, volume, plane) for axes, plane in zip(panels, planes, strict=True)]
    is_capped = volume.dose.max() > volume.top
    bar = figure.colorbar(images[0], ax=panels, extend="max" if is_capped else "neither", pad=0.02)
    bar.set_label("Dose (Gy)")

    def outline(voxels: np.ndarray, color: str, width: float, zorder: float) -> bool:
        mask, is_seen = volume.mask(voxels), False
        for axes, plane in zip(panels, planes, strict=True):
            cut = mask.take(volume.focus[plane.normal], plane.normal)
            if sides := _sides(cut, edges[plane.horizontal], edges[plane.vertical]):
                is_seen = True
                if color != GREY:
                    _draw(axes, sides, "white", width + 0.9, zorder=3)
                _draw(axes, sides, color, width, zorder)
        return is_seen

    entries: list[tuple[Artist, str]] = []
    for region in distinct(shown_regions(outcome)):
        # Where outlines coincide, as a difference's does, the smaller region's shows.
        if outline(region.voxels, region.color, 1.1, zorder=4 + 1 / len(region.voxels)):
            entries.append((Line2D([], [], color=region.color, lw=3), region.name))
    if sum(outline(voxels, GREY, 0.7, zorder=1) for voxels in other_structures(outcome).values()):
        entries.append((Line2D([], [], color=GREY, lw=3), "other structures"))
    for level, color in volume.isodoses.items():
        bar.ax.axhline(level, color=color, lw=1.5)
        entries.append((Line2D([], [], color=color, lw=1.2), f"{level:g} Gy"))
        for axes, plane in zip(panels, planes, strict=True):
            _isodose(axes, volume, plane, level)
    add_legend(figure, entries)
    return figure


def _wash(axes: Axes, volume: DoseVolume, plane: Plane) -> AxesImage:
    normal, unit = plane.normal, volume.unit
    index = volume.windows[normal][volume.focus[normal]]
    place = f", {'zyx'[normal]} = {index * volume.voxel_size[normal]:g} mm" if unit == "mm" else ""
    axes.set_title(f"{plane.name} {index + 1} of {volume.grid_shape[normal]}{place}", fontsize=9)
    axes.set_xlabel(f"{'zyx'[plane.horizontal]} ({unit})", fontsize=9)
    axes.set_ylabel(f"{'zyx'[plane.vertical]} ({unit})", fontsize=9)
    axes.tick_params(labelsize=8)
    left, right = _edges(volume, plane.horizontal)[[0, -1]]
    bottom, top = _edges(volume, plane.vertical)[[0, -1] if plane.upward else [-1, 0]]
    axes.set(facecolor="black", xlim=(left, right), ylim=(bottom, top))
    return axes.imshow(
        np.ma.masked_equal(volume.dose.take(volume.focus[normal], normal), 0),
        cmap=WASH,
        vmin=0,
        vmax=volume.top,
        extent=(left, right, bottom, top),
        origin="lower" if plane.upward else "upper",
        interpolation="nearest",
    )


def _isodose(axes: Axes, volume: DoseVolume, plane: Plane, level: float) -> None:
    doses = volume.dose.take(volume.focus[plane.normal], plane.normal)
    if min(doses.shape) > 1 and doses.min() < level < doses.max():
        x, y = (
            np.array(volume.windows[axis]) * volume.voxel_size[axis]
            for axis in (plane.horizontal, plane.vertical)
        )
        axes.contour(x, y, doses, [level], colors=volume.isodoses[level], linewidths=0.8)


def _edges(volume: DoseVolume, axis: int) -> np.ndarray:
    window = volume.windows[axis]
    indices = window.start + window.step * (np.arange(len(window) + 1) - 0.5)
    return indices * volume.voxel_size[axis]


def _sides(mask: np.ndarray, edges_x: np.ndarray, edges_y: np.ndarray) -> list[np.ndarray]:
    """The voxel sides between inside and outside: the region just as it is judged."""
    row, column = np.nonzero(np.diff(mask, axis=0, prepend=False, append=False))
    level = [edges_x[column], edges_y[row], edges_x[column + 1], edges_y[row]]
    row, column = np.nonzero(np.diff(mask, axis=1, prepend=False, append=False))
    upright = [edges_x[column], edges_y[row], edges_x[column], edges_y[row + 1]]
    return list(np.hstack([level, upright]).T.reshape(-1, 2, 2))


def _draw(axes: Axes, sides: list[np.ndarray], color: str, width: float, zorder: float) -> None:
    lines = LineCollection(sides, color=color, lw=width, capstyle="round", zorder=zorder)
    axes.add_collection(lines, autolim=False)
