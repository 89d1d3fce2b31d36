"""The dose in three planes through the target, with isodose lines and the regions' outlines."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D

from torchsfp.radiotherapy.outcome.outcome import Outcome
from torchsfp.radiotherapy.report import sheet
from torchsfp.radiotherapy.report.style import GREY, distinct, other_structures, shown_regions
from torchsfp.radiotherapy.report.volume import DoseVolume, Plane

_MARGIN_VOXELS = 2
_TITLE = 0.45  # inches


def slice_figure(outcome: Outcome) -> Figure | None:
    if outcome.case.grid_shape is None:
        return None
    volume, regions = DoseVolume(outcome), distinct(shown_regions(outcome))
    planes = volume.planes

    def cuts(voxels: np.ndarray) -> dict[Plane, np.ndarray]:
        mask = volume.mask(voxels)
        return {plane: volume.cut(mask, plane) for plane in planes}

    named = {region: cuts(region.voxels) for region in regions}
    others = [cuts(voxels) for voxels in other_structures(outcome).values()]
    views = {p: _view(volume, p, [each[p] for each in (*named.values(), *others)]) for p in planes}
    figure, panels, bar_axes = _laid_out([np.ptp(x) / np.ptp(y) for x, y in views.values()])
    for axes, plane in zip(panels, planes, strict=True):
        image = _wash(axes, volume, plane)
        edges = _edges(volume, plane.horizontal), _edges(volume, plane.vertical)
        for region, masks in named.items():
            sides = _sides(masks[plane], *edges)
            _draw(axes, sides, "white", 1.9, zorder=3)
            # Where outlines coincide, as a difference's does, the smaller region's shows.
            _draw(axes, sides, region.color, 1.2, zorder=4 + 1 / len(region.voxels))
        for masks in others:
            _draw(axes, _sides(masks[plane], *edges), GREY, 0.7, zorder=1)
        _isodoses(axes, volume, plane)
        x, y = views[plane]
        axes.set(xlim=x, ylim=y if plane.upward else y[::-1])
    is_capped = volume.dose.max() > volume.top
    bar = figure.colorbar(image, bar_axes, extend="max" if is_capped else "neither")
    bar.set_label("Dose (Gy)" if outcome.model_label is None else "Modelled dose (Gy)")
    bar.ax.set_facecolor("dimgrey")  # like the tissue under a wash that lets it through

    keys = [(region.color, 3.0, region.name) for region in regions if _any(named[region])]
    keys += [(GREY, 3.0, "other structures")] if any(map(_any, others)) else []
    for level, color in volume.isodoses.items():
        bar.ax.axhline(level, color=color, lw=1.5)
        keys.append((color, 1.5, f"{level:g} Gy"))
    sheet.add_legend(
        figure, [(Line2D([], [], color=color, lw=lw), text) for color, lw, text in keys]
    )
    return figure


def _laid_out(shapes: list[float]) -> tuple[Figure, list[Axes], Axes]:
    """The panels have one height, so each one's share of the width follows its shape."""
    shares = np.clip(shapes, 0.2, 5)
    room = sheet.WIDTH - sheet.COLOR_BAR - sheet.Y_LABELS * len(shares)
    widths = shares * min(room / shares.sum(), 4.6)
    height = max(widths[0] / shares[0], 1.5)
    figure = sheet.new_figure(_TITLE + height + sheet.X_LABELS)
    rights = (room - widths.sum()) / 2 + np.cumsum(sheet.Y_LABELS + widths)
    panels = [
        sheet.add_axes(figure, right - width, _TITLE, width, height)
        for right, width in zip(rights, widths, strict=True)
    ]
    return figure, panels, sheet.add_bar_axes(figure, rights[-1], _TITLE, height)


def _any(masks: dict[Plane, np.ndarray]) -> bool:
    return any(mask.any() for mask in masks.values())


def _view(volume: DoseVolume, plane: Plane, masks: list[np.ndarray]) -> list[np.ndarray]:
    """The horizontal and vertical limits of the part of the slice with dose or a structure."""
    occupied = np.any([volume.cut(volume.dose, plane) > 0, *masks], axis=0)
    limits = []
    for along, axis in enumerate((plane.horizontal, plane.vertical)):
        edges, used = _edges(volume, axis), np.flatnonzero(occupied.any(along))
        ends = (
            [used[0] - _MARGIN_VOXELS, used[-1] + 1 + _MARGIN_VOXELS]
            if len(used)
            else [0, len(edges)]
        )
        limits.append(edges.take(ends, mode="clip"))
    return limits


def _wash(axes: Axes, volume: DoseVolume, plane: Plane) -> AxesImage:
    normal, unit = plane.normal, volume.unit
    index = volume.windows[normal][volume.focus[normal]]
    title = f"{plane.name} {index + 1} of {volume.grid_shape[normal]}"
    place = f"{'zyx'[normal]} = {volume.position(normal, index):.4g} mm"
    axes.set_title(f"{title}\n{place}" if unit == "mm" else title, fontsize=9, y=1)
    axes.set_xlabel(f"{'zyx'[plane.horizontal]} ({unit})", fontsize=9)
    axes.set_ylabel(f"{'zyx'[plane.vertical]} ({unit})", fontsize=9)
    axes.tick_params(labelsize=8)
    axes.set_facecolor("black")
    left, right = _edges(volume, plane.horizontal)[[0, -1]]
    first, last = _edges(volume, plane.vertical)[[0, -1]]
    extent = (left, right, last, first)
    if volume.ct is not None:
        greys = volume.cut_ct(plane)
        axes.imshow(greys, "gray", vmin=0, vmax=255, extent=extent, interpolation="bilinear")
    return axes.imshow(
        np.ma.masked_equal(volume.cut(volume.dose, plane), 0),
        cmap=volume.wash,
        vmin=0,
        vmax=volume.top,
        extent=extent,
        origin="upper",
        interpolation="nearest",
    )


def _isodoses(axes: Axes, volume: DoseVolume, plane: Plane) -> None:
    doses = volume.cut(volume.dose, plane)
    levels = sorted(level for level in volume.isodoses if doses.min() < level < doses.max())
    if min(doses.shape) > 1 and levels:
        x, y = (
            volume.position(axis, np.array(volume.windows[axis]))
            for axis in (plane.horizontal, plane.vertical)
        )
        colors = [volume.isodoses[level] for level in levels]
        axes.contour(x, y, doses, levels, colors=colors, linewidths=0.8)


def _edges(volume: DoseVolume, axis: int) -> np.ndarray:
    window = volume.windows[axis]
    indices = window.start + window.step * (np.arange(len(window) + 1) - 0.5)
    return volume.position(axis, indices)


def _sides(mask: np.ndarray, edges_x: np.ndarray, edges_y: np.ndarray) -> np.ndarray:
    """The voxel sides between inside and outside: the region just as it is judged."""
    row, column = np.nonzero(np.diff(mask, axis=0, prepend=False, append=False))
    level = [edges_x[column], edges_y[row], edges_x[column + 1], edges_y[row]]
    row, column = np.nonzero(np.diff(mask, axis=1, prepend=False, append=False))
    upright = [edges_x[column], edges_y[row], edges_x[column], edges_y[row + 1]]
    return np.hstack([level, upright]).T.reshape(-1, 2, 2)


def _draw(axes: Axes, sides: np.ndarray, color: str, width: float, zorder: float) -> None:
    """As one line with gaps. Snapping would shift it off the middle of its halo."""
    x, y = np.pad(sides, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan).reshape(-1, 2).T
    line = Line2D(x, y, color=color, lw=width, solid_capstyle="round", zorder=zorder, snap=False)
    axes.add_line(line)
