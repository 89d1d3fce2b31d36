"""The dose in the slice through the target, with the outlines of the regions."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from torchsfp.radiotherapy.outcome.outcome import Outcome
from torchsfp.radiotherapy.report.style import GREY, add_legend, distinct, new_figure, shown_regions

_MOST_PIXELS_A_SIDE = 600
_MARGIN_VOXELS = 2

Side = tuple[float, ...]  # x and y of one end, then of the other


def slice_figure(outcome: Outcome) -> Figure | None:
    """Only the part of one slice that holds dose or a structure is ever built."""
    case = outcome.case
    if case.grid_shape is None:
        return None
    depth, height, width = case.grid_shape
    z = _slice_through(_target(outcome), height * width)
    first = z * height * width

    def in_slice(voxels: np.ndarray) -> np.ndarray:
        return voxels[slice(*np.searchsorted(voxels, [first, first + height * width]))]

    occupied = np.concatenate([in_slice(v) for v in (outcome.voxels, *case.structures.values())])
    rows, columns = map(_window, np.divmod(occupied - first, width), (height, width))
    pixels = first + np.array(rows)[:, None] * width + np.array(columns)
    _, size_y, size_x = case.voxel_size_mm or (1, 1, 1)
    edges_y, edges_x = _edges(rows, size_y), _edges(columns, size_x)

    figure = new_figure(5.4)
    figure.set_layout_engine("compressed")  # keeps the colour bar beside an image of any shape
    unit = "voxels" if case.voxel_size_mm is None else "mm"
    axes = figure.add_subplot(xlabel=f"x ({unit})", ylabel=f"y ({unit})")
    place = "" if case.voxel_size_mm is None else f", z = {z * case.voxel_size_mm[0]:g} mm"
    axes.set_title(f"Slice {z + 1} of {depth}{place}", fontsize=10)
    doses = outcome.dose_in(pixels)
    extent = edges_x[0], edges_x[-1], edges_y[-1], edges_y[0]
    image = axes.imshow(
        np.ma.masked_equal(doses, 0),
        cmap="magma_r",
        vmin=0,
        vmax=doses.max() or 1,
        extent=extent,
        origin="upper",
        interpolation="nearest",
    )
    figure.colorbar(image, label="Dose (Gy)")

    def outline(voxels: np.ndarray) -> set[Side]:
        return _outline(np.isin(pixels, in_slice(voxels)), edges_x, edges_y)

    entries, others = [], set[Side]().union(*map(outline, case.structures.values()))
    for region in distinct(shown_regions(outcome)):
        if sides := outline(region.voxels):
            _draw(axes, sides, "white", 3.4, zorder=2)
            # Where outlines coincide, as a difference's does, the smaller region's shows.
            lines = _draw(axes, sides, region.color, 1.8, zorder=3 + 1 / len(region.voxels))
            entries.append((lines, region.name))
            others -= sides
    if others:
        entries.append((_draw(axes, others, GREY, 0.8, zorder=1), "other structures"))
    axes.set(xlim=extent[:2], ylim=extent[2:])
    add_legend(figure, entries)
    return figure


def _target(outcome: Outcome) -> np.ndarray:
    """The region that is asked for the highest dose, or else the hottest voxel."""
    lower = [criterion for criterion in outcome.criteria if not criterion.upper]
    if lower:
        return max(lower, key=lambda criterion: criterion.dose).voxels
    if len(outcome.voxels):
        return outcome.voxels[[outcome.voxel_doses.argmax()]]
    return np.zeros(1, np.int64)


def _slice_through(voxels: np.ndarray, slice_size: int) -> int:
    """The slice of the median voxel, which unlike the centroid is never in a gap."""
    return int(voxels[len(voxels) // 2]) // slice_size


def _window(occupied: np.ndarray, size: int) -> range:
    """The indices to draw along one axis, thinned if they are very many."""
    low, high = (int(occupied.min()), int(occupied.max())) if len(occupied) else (0, size - 1)
    start, stop = max(low - _MARGIN_VOXELS, 0), min(high + _MARGIN_VOXELS + 1, size)
    return range(start, stop, math.ceil((stop - start) / _MOST_PIXELS_A_SIDE))


def _edges(window: range, voxel_size: float) -> np.ndarray:
    return (window.start + window.step * (np.arange(len(window) + 1) - 0.5)) * voxel_size


def _outline(mask: np.ndarray, edges_x: np.ndarray, edges_y: np.ndarray) -> set[Side]:
    """The voxel sides between inside and outside: the region just as it is judged."""
    row, column = np.nonzero(np.diff(mask, axis=0, prepend=False, append=False))
    level = [edges_x[column], edges_y[row], edges_x[column + 1], edges_y[row]]
    row, column = np.nonzero(np.diff(mask, axis=1, prepend=False, append=False))
    upright = [edges_x[column], edges_y[row], edges_x[column], edges_y[row + 1]]
    return set(map(tuple, np.hstack([level, upright]).T.tolist()))


def _draw(axes: Axes, sides: set[Side], color: str, width: float, zorder: float) -> LineCollection:
    segments = list(np.reshape(sorted(sides), (-1, 2, 2)))
    lines = LineCollection(segments, color=color, lw=width, capstyle="round", zorder=zorder)
    axes.add_collection(lines)
    return lines
