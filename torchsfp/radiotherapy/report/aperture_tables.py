"""Apertures as a CSV table, and as a section of the page."""

import csv
import io
import itertools
from dataclasses import replace

from torchsfp.radiotherapy.delivery.apertures import by_beam
from torchsfp.radiotherapy.formats import spreadsheet_text
from torchsfp.radiotherapy.goals.metrics import spaced
from torchsfp.radiotherapy.outcome.delivery import delivery
from torchsfp.radiotherapy.outcome.gains import sparing_gains
from torchsfp.radiotherapy.outcome.outcome import Outcome
from torchsfp.radiotherapy.report.markup import element, table

_COLUMNS = "beam,aperture,weight,pair,lower_edge_mm,upper_edge_mm,left_mm,right_mm"


def apertures_csv(outcome: Outcome) -> str:
    """A line for each leaf pair of each aperture; empty if there are none."""
    file = io.StringIO()
    writer = csv.writer(file)
    writer.writerow(_COLUMNS.split(","))
    for beam, apertures in by_beam(outcome.apertures).items():
        label = spreadsheet_text(beam) if isinstance(beam, str) else beam
        for number, each in enumerate(apertures, 1):
            pairs = zip(itertools.pairwise(each.edges), each.left, each.right, strict=True)
            for pair, (edges, *tips) in enumerate(pairs, 1):
                lengths = [round(float(mm), 6) + 0.0 for mm in (*edges, *tips)]
                writer.writerow([label, number, each.weight, pair, *lengths])
    return file.getvalue() if outcome.apertures else ""


def delivery_section(outcome: Outcome) -> str:
    if (found := delivery(outcome)) is None or outcome.free_fluence is None:
        return ""
    values = [(cost.text, cost.unit, cost.free, cost.delivered) for cost in found.costs]
    gains = sparing_gains(replace(outcome, before_sparing=outcome.free_fluence))
    values += [(gain.text, gain.unit, gain.before, gain.after) for gain in gains]
    rows = []
    for text, unit, free, now in values:
        form, unit = ".2f" if unit else ".4g", spaced(unit)
        shown = [f"{free:{form}}{unit}", f"{now:{form}}{unit}", f"{now - free:+{form}}{unit}"]
        rows.append(("", [text, *shown]))
    headings = {"Goal or measure": ""} | dict.fromkeys(
        ("Free fluence", "Apertures", "Change"), "number"
    )
    aside = (
        "All verdicts in this report are those of the apertures. Closed leaves block all dose "
        "here: transmission, and the tongue and groove, are not modelled."
    )
    return element("p", found.sentence) + table(headings, rows) + element("p", aside, "aside")
