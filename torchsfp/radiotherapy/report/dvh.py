"""The cumulative dose-volume histogram, with the goals marked."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from torchsfp.radiotherapy.goals.goal import ResolvedGoal
from torchsfp.radiotherapy.outcome.outcome import Outcome
from torchsfp.radiotherapy.report.labels import set_dose_label
from torchsfp.radiotherapy.report.sheet import add_legend, new_chart
from torchsfp.radiotherapy.report.style import GREY, distinct, shown_regions

_LEVELS = 1500
_MISSED = "#c62828"
_OTHER: dict[str, Any] = {"lw": 0.9, "alpha": 0.75, "zorder": 1.9}
_BAND: dict[str, Any] = {"alpha": 0.22, "lw": 0}
_MARKERS = {"^": "lower limit", "v": "upper limit", "D": "Mean or gEUD limit"}


def dvh_figure(outcome: Outcome, reference: Outcome | None = None) -> Figure:
    figure, axes = new_chart(4.0, "Dose (Gy)", "Volume (%)")
    set_dose_label(axes.xaxis.label, outcome)
    regions = shown_regions(outcome)
    # A user's metric has no place on these axes.
    marked = [pair for pair in zip(outcome.criteria, outcome.goals, strict=True) if not pair[0].own]
    limits = [criterion.dose for criterion, _ in marked]
    entries: list[tuple[Any, str]] = []
    highest = max(limits, default=0.0)
    for region in distinct(regions):
        doses = np.sort(outcome.dose_in(region.voxels))
        levels, percent = _curve(doses, limits)
        (line,) = axes.plot(levels, percent, color=region.color, linestyle=region.dashes, lw=1.8)
        entries.append((line, region.name))
        highest = max(highest, doses[-1])
        if outcome.scenarios:
            levels, low, high = _band(outcome, region.voxels, limits)
            axes.fill_between(levels, low, high, color=region.color, gid="band", **_BAND)
            highest = max(highest, levels[-1])
    if outcome.scenarios:
        entries.append((Patch(color=GREY, **_BAND), f"{len(outcome.scenarios)} scenarios"))

    # Once the colours run out, dashes tell the regions apart, and only the width the plans.
    is_solid = all(region.dashes == "-" for region in regions.values())
    other = reference or (outcome.before_sparing if is_solid else None)
    if other is not None:
        for region in distinct(regions):
            doses = np.sort(other.dose_in(region.voxels))
            dashes = "--" if is_solid else region.dashes
            axes.plot(*_curve(doses, limits), color=region.color, linestyle=dashes, **_OTHER)
            highest = max(highest, doses[-1])
        key = Line2D([], [], color=GREY, linestyle="--" if is_solid else "-", **_OTHER)
        entries.append((key, "reference plan" if reference else "before sparing"))

    for criterion, verdict in marked:
        place = criterion.dose, criterion.volume_percent or 0.0
        style = _marker_style(_marker(criterion), regions[criterion.region].color)
        axes.plot(*place, **style, gid="met" if verdict.met else "missed")
        if not verdict.met:
            axes.plot(*place, **_ring_style())
    used = {_marker(criterion) for criterion, _ in marked}
    keys = [(_marker_style(mark, GREY), text) for mark, text in _MARKERS.items() if mark in used]
    keys += [] if outcome.met else [(_ring_style(), "not met")]
    add_legend(figure, entries + [(Line2D([], [], **style), text) for style, text in keys])
    axes.set(xlim=(0, 1.05 * highest or 1), ylim=(-3, 103))
    return figure


def _curve(doses: np.ndarray, limits: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """The share of the sorted doses at or above each level. It is exact at the goals' doses."""
    # Both ends of a step are levels, so that the curve of a few voxels is a staircase.
    steps = doses[np.linspace(0, len(doses) - 1, min(len(doses), _LEVELS)).round().astype(int)]
    even = np.linspace(0, doses[-1], _LEVELS)
    levels = np.unique(np.concatenate([even, limits, steps, np.nextafter(steps, np.inf)]))
    levels = levels[levels <= np.nextafter(doses[-1], np.inf)]
    return levels, 100 * (1 - np.searchsorted(doses, levels) / len(doses))


def _band(
    outcome: Outcome, voxels: np.ndarray, limits: list[float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Levels, and at each the lowest and the highest of the scenarios' curves."""
    doses = [np.sort(plan.dose_in(voxels)) for plan in outcome.scenarios.values()]
    levels, _ = _curve(np.sort(np.concatenate(doses)), limits)
    curves = np.array([100 * (1 - np.searchsorted(own, levels) / len(own)) for own in doses])
    return levels, curves.min(0), curves.max(0)


def _marker(criterion: ResolvedGoal) -> str:
    return "D" if criterion.volume_percent is None else "v" if criterion.upper else "^"


def _marker_style(marker: str, color: str) -> dict[str, Any]:
    size = 8 if marker == "D" else 10
    return {
        "marker": marker,
        "ms": size,
        "color": color,
        "mec": "white",
        "ls": "",
        "clip_on": False,
    }


def _ring_style() -> dict[str, Any]:
    return {"marker": "o", "ms": 16, "mfc": "none", "mec": _MISSED, "ls": "", "clip_on": False}
