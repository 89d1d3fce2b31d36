"""All the figures of a plan."""

from matplotlib.figure import Figure

from torchsfp.radiotherapy.outcome.outcome import Outcome
from torchsfp.radiotherapy.report.aperture_shapes import apertures_figure
from torchsfp.radiotherapy.report.convergence import convergence_figure
from torchsfp.radiotherapy.report.dose_slice import slice_figure
from torchsfp.radiotherapy.report.dvh import dvh_figure
from torchsfp.radiotherapy.report.fluence_maps import fluence_figure


def figures(outcome: Outcome, reference: Outcome | None = None) -> dict[str, Figure]:
    """`dvh`, and given their data, `slice`, `fluence`, `apertures` and `convergence`."""
    drawn = {
        "dvh": dvh_figure(outcome, reference),
        "slice": slice_figure(outcome),
        "fluence": fluence_figure(outcome),
        "apertures": apertures_figure(outcome),
        "convergence": convergence_figure(outcome),
    }
    return {name: figure for name, figure in drawn.items() if figure is not None}
