"""How each goal's shortfall fell during planning."""

from collections import Counter

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchsfp.radiotherapy.outcome.outcome import Outcome
from torchsfp.radiotherapy.report.sheet import add_legend, new_chart
from torchsfp.radiotherapy.report.style import DASHES, shown_regions

_LINEAR_BELOW_GY = 0.01  # so that the axis reaches 0, where a goal is met


def convergence_figure(outcome: Outcome) -> Figure | None:
    logged = {
        criterion.text: criterion.region
        for criterion in outcome.criteria
        if len(outcome.history.get(f"shortfall/{criterion.text}", ()))
    }
    if not logged:
        return None
    figure, axes = new_chart(3.0, "Iteration", "Shortfall (Gy)")
    regions, drawn, entries = shown_regions(outcome), Counter[str](), []
    for text, name in logged.items():
        shortfalls, color = outcome.history[f"shortfall/{text}"], regions[name].color
        (line,) = axes.plot(
            np.ma.masked_invalid(shortfalls),
            color=color,
            linestyle=DASHES[drawn[color] % len(DASHES)],
            marker="o" if len(shortfalls) == 1 else "",
            linewidth=1.5,
        )
        drawn[color] += 1
        entries.append((line, text))
    axes.set_yscale("symlog", linthresh=_LINEAR_BELOW_GY, linscale=0.5)
    axes.set_ylim(-_LINEAR_BELOW_GY / 5, 1.5 * max(axes.dataLim.y1, _LINEAR_BELOW_GY))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.margins(x=0.01)
    add_legend(figure, entries)
    return figure
