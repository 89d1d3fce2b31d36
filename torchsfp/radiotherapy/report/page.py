"""The report: one HTML file which loads nothing from elsewhere."""

import base64
import hashlib
import os
from collections.abc import Mapping
from importlib import resources
from pathlib import Path

from matplotlib.figure import Figure

from torchsfp.basics.files import replaced_atomically
from torchsfp.radiotherapy.goals.goal import Goal
from torchsfp.radiotherapy.outcome.comparison import Comparison
from torchsfp.radiotherapy.outcome.gains import sparing_gains
from torchsfp.radiotherapy.outcome.outcome import Outcome
from torchsfp.radiotherapy.outcome.quality import assess
from torchsfp.radiotherapy.report.aperture_tables import delivery_section
from torchsfp.radiotherapy.report.comparison_summary import (
    ct_headline,
    ct_warnings,
    other_verdicts,
    standing,
    worst_scenarios,
)
from torchsfp.radiotherapy.report.markup import bullets, element, escape, section, table
from torchsfp.radiotherapy.report.quality_sections import (
    gains_table,
    modulation_line,
    structures_table,
    targets_table,
)
from torchsfp.radiotherapy.report.sheet import as_png
from torchsfp.radiotherapy.report.viewer import viewer
from torchsfp.radiotherapy.report.volume import positions_note

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{}'"
_CAPTIONS = {
    "dvh": (
        "Dose-volume histogram",
        "The share of each region that receives at least a given dose. A curve must pass above "
        "its lower limits and below its upper limits. Goals that are not met are ringed.",
    ),
    "slice": (
        "Dose",
        "The planes through the target of the highest dose, or else through the hottest voxel, "
        "with thin isodose lines.",
    ),
    "fluence": (
        "Fluence",
        "The beamlet weights of each beam, with its gantry and couch angle where the case gives "
        "them. Spots that differ only in energy are added up.",
    ),
    "apertures": (
        "Apertures",
        "What the leaves of each aperture leave open, in yellow, with its weight beneath. Leaves "
        "travel from side to side, and the axes are those of the fluence maps.",
    ),
    "convergence": ("Convergence", "The dose by which each goal is missed as planning goes on."),
}


def write_report(
    outcome: Outcome,
    path: str | os.PathLike[str],
    figures: Mapping[str, Figure],
    comparison: Comparison | None = None,
) -> dict[str, bytes]:
    """Write the verdicts, the plan's quality and `figures` (see `report.figures`) as one page.

    On a screen that runs scripts, the viewer takes the place of the figure `slice`.
    Returns the figures as PNG files, which are slow to draw again.
    """
    style, script = (
        resources.files(__package__).joinpath(name).read_text(encoding="utf-8")
        for name in ("report.css", "viewer.js")
    )
    policy = _POLICY.format(base64.b64encode(hashlib.sha256(script.encode()).digest()).decode())
    comparison = comparison or Comparison(outcome)
    pictures = {name: as_png(figure) for name, figure in figures.items()}
    quality = assess(outcome)
    reference = None if comparison.reference is None else assess(comparison.reference)
    warnings = [*ct_warnings(comparison), *(spot.message for spot in quality.warnings)]
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
        element("title", f"Plan report: {outcome.message}"),
        f"<style>\n{style}</style>\n</head>\n<body>\n<main>",
        _header(comparison),
        section("Warnings", bullets(warnings, "warnings")),
        section("Goals", _goals(comparison)),
        section("Goals that pull against each other", _conflicts(outcome)),
        section("Objectives", _objectives(comparison)),
        section("Notes", bullets([*outcome.case.notes, *outcome.notes])),
        section("Targets", targets_table(quality, reference)),
        section("Structures", structures_table(quality, reference)),
        section("Delivery", delivery_section(outcome)),
        section("Modulation", modulation_line(quality)),
        section("What sparing gained", gains_table(sparing_gains(outcome))),
        *(_figure(outcome, name, png) for name, png in pictures.items()),
        section("Case and plan", _facts(outcome)),
        "</main>",
        f"<script>{script}</script>" if "slice" in figures else "",
        "</body>\n</html>\n",
    ]
    with replaced_atomically(Path(path)) as file:
        file.write("\n".join(filter(None, parts)).encode())
    return pictures


def _header(comparison: Comparison) -> str:
    outcome, on_ct = comparison.outcome, ct_headline(comparison)
    parts = [
        element("p", "torchsfp plan report · for research, not patient care", "kicker"),
        element("h1", outcome.message),
        on_ct and element("p", on_ct, "differs" if comparison.disagreements else ""),
        element("p", outcome.dose_sentence),
    ]
    return f'<header class="{"met" if outcome.met else "missed"}">{"".join(parts)}</header>'


def _goals(comparison: Comparison) -> str:
    outcome, verdicts = comparison.outcome, comparison.outcome.verdicts
    if not verdicts:
        return ""
    columns = {
        "Goal": list(map(_goal_text, comparison.goals)),
        "Variation": list(map(outcome.shown_variation, verdicts)),
        "Priority": [str(verdict.priority or "") for verdict in verdicts],
        "Value": list(map(outcome.shown_value, verdicts)),
        "Verdict": list(map(standing, verdicts)),
        "Shortfall": list(map(outcome.shown_shortfall, verdicts)),
        "Worst scenario": worst_scenarios(outcome),
    }
    columns = {name: cells for name, cells in columns.items() if any(cells) or name == "Shortfall"}
    headings = dict.fromkeys(columns, "number") | {"Goal": "goal", "Verdict": "verdict"}
    others = other_verdicts(comparison)
    columns, headings = columns | others, headings | dict.fromkeys(others, "compared")
    kinds = [standing(verdict).replace("not met", "missed") for verdict in verdicts]
    rule = (
        "Verdicts allow no tolerance. Dv% is the dose of the voxel of rank ceil(N v / 100) from "
        "the hottest of a region's N voxels. The shortfall of a volume goal is the dose by which "
        "the deciding voxel misses."
    )
    if any(each.own for each in outcome.criteria):
        rule += " That of a user's metric is about the change of an even dose that would meet it."
    if outcome.scenarios:
        rule += (
            " A robust goal is judged on each voxel's worst dose over all scenarios, which can be "
            "worse than any one scenario. All other figures are of the nominal scenario."
        )
    if comparison.on_ct:
        rule += (
            " The plan is made and judged on the dose grid. On the CT's grid the contours are "
            "filled more finely, and the dose is interpolated linearly."
        )
    rows = zip(kinds, zip(*columns.values(), strict=True), strict=True)
    return table(headings, rows) + element("p", rule, "aside")


def _goal_text(goal: Goal) -> str:
    basis = "" if goal.prescription is None else f" (100% = {goal.prescription.normalize():f} Gy)"
    return goal.text + basis + ("" if goal.is_planned else " (evaluated only)")


def _conflicts(outcome: Outcome) -> str:
    rows = [
        f"<tr>{element('td', each.goal)}{element('td', outcome.shown_nearest(each))}"
        f"<td>{bullets(each.against) or 'none found'}</td></tr>"
        for each in outcome.conflicts
    ]
    titles = ("Goal not met", "Nearest value reached", "Held back by, strongest first")
    head = f"<thead><tr>{''.join(element('th', title) for title in titles)}</tr></thead>"
    return f"<table>{head}<tbody>{''.join(rows)}</tbody></table>" if rows else ""


def _objectives(comparison: Comparison) -> str:
    plans = {"Value": comparison.outcome}
    plans |= {"Reference plan": comparison.reference} if comparison.reference else {}
    robust = {cost.text for cost in comparison.outcome.costs if cost.robust}

    def shown(plan: Outcome, text: str) -> str:
        return "-" if text in robust and not plan.scenarios else plan.shown_objectives[text]

    rows = [
        ("", [text, *(shown(plan, text) for plan in plans.values())])
        for text in comparison.outcome.objectives
    ]
    return table({"Objective": ""} | dict.fromkeys(plans, "number"), rows) if rows else ""


def _facts(outcome: Outcome) -> str:
    case = outcome.case
    facts = {"Matrix": "{:,} voxels × {:,} beamlets".format(*case.shape)}
    if case.grid_shape is not None:
        facts["Grid (z, y, x)"] = " × ".join(map(str, case.grid_shape)) + " voxels"
    if case.voxel_size_mm is not None:
        facts["Voxel (z, y, x)"] = " × ".join(f"{size:g}" for size in case.voxel_size_mm) + " mm"
    if case.anatomy is not None:
        sizes = case.anatomy.grid.voxel_size_mm
        facts["CT voxel (z, y, x)"] = " × ".join(f"{size:.3g}" for size in sizes) + " mm"
    if case.beams:
        facts["Beams"] = ", ".join(map(str, case.beams))
    if case.fractions is not None:
        facts["Fractions"] = str(case.fractions)
    if outcome.scenarios:
        facts["Scenarios"] = ", ".join(outcome.scenarios)
    weights = outcome.weights
    facts["Weights"] = f"{(weights > 0).sum():,} above zero, the largest {weights.max():.4g}"
    facts["Method"] = (
        "none: the weights were given"
        if outcome.method is None
        else f"{outcome.method}, {outcome.elapsed:.1f} s"
    )
    if outcome.smoothing:
        template = "total variation {before:.4g} before, {after:.4g} after"
        facts["Smoothing"] = template.format_map(outcome.smoothing)
    pairs = (element("dt", name) + element("dd", value) for name, value in facts.items())
    return f"<dl>{''.join(pairs)}</dl>"


def _figure(outcome: Outcome, name: str, png: bytes) -> str:
    title, caption = _CAPTIONS.get(name, (name, ""))
    caption += f" {positions_note(outcome.case)}" if name == "slice" else ""
    if name == "dvh" and outcome.scenarios:
        caption += " A band spans the curves of all scenarios."
    if name == "dvh" and any(each.conversion for each in outcome.criteria):
        caption += " A limit in EQD2 or BED is marked at the dose that has that equivalent."
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    image = f'<img alt="{escape(title)}" src="{source}">'
    still = f"<figure>{image}{element('figcaption', caption, 'aside')}</figure>"
    return section(title, viewer(outcome) + still if name == "slice" else still)
