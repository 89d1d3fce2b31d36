"""An outcome as text for the terminal, as JSON and as CSV."""

import csv
import io
import json
import math
from dataclasses import asdict, fields
from typing import Any

from torchsfp import __version__
from torchsfp.radiotherapy.formats import spreadsheet_text
from torchsfp.radiotherapy.goals.goal import Verdict
from torchsfp.radiotherapy.outcome.delivery import delivery
from torchsfp.radiotherapy.outcome.gains import sparing_gains
from torchsfp.radiotherapy.outcome.outcome import Outcome
from torchsfp.radiotherapy.outcome.quality import assess
from torchsfp.radiotherapy.report.comparison_summary import worst_scenarios
from torchsfp.radiotherapy.report.terminal import printable, table

SUMMARY_VERSION = 1


def as_text(outcome: Outcome) -> str:
    subject = "Goal" if outcome.verdicts else "Objective"
    rows = [[subject, "Variation", "Priority", "Value", "Verdict", "Short by", "Worst scenario"]]
    for goal, worst in zip(outcome.verdicts, worst_scenarios(outcome), strict=True):
        text = printable(goal.text) + ("" if goal.planned else " (evaluated only)")
        verdict = "met" if goal.met else "VARIATION" if goal.within_variation else "MISSED"
        value, shortfall = outcome.shown_value(goal), outcome.shown_shortfall(goal)
        variation = outcome.shown_variation(goal)
        priority = str(goal.priority or "")
        rows.append([text, variation, priority, value, verdict, shortfall, printable(worst)])
    for text, value in outcome.shown_objectives.items():
        rows.append([printable(text), "", "", value, "", "", ""])
    used = [column for column in zip(*rows, strict=True) if any(column[1:])]
    lines = [*table([list(row) for row in zip(*used, strict=True)]), "", outcome.message]
    for conflict in outcome.conflicts:
        if conflict.against:
            lines.append(f"  {conflict.goal} pulls against {'; '.join(conflict.against)}")
        if conflict.nearest is not None:
            lines.append(f"  {conflict.goal} could reach {outcome.shown_nearest(conflict)}")
    lines += [f"Warning: {spot.message}" for spot in assess(outcome).warnings]
    for gain in sparing_gains(outcome):
        if gain.measure in ("mean_outside", "volume_outside"):
            digits = 0 if gain.unit == "voxels" else 1
            change = f"from {gain.before:,.{digits}f} to {gain.after:,.{digits}f} {gain.unit}"
            lines.append(f"Sparing took the {gain.text[0].lower()}{gain.text[1:]} {change}.")
    if outcome.smoothing:
        before, after = outcome.smoothing["before"], outcome.smoothing["after"]
        change = f" ({after / before - 1:+.0%})" if before else ""
        lines.append(
            f"Smoothing took the total variation from {before:.5g} to {after:.5g}{change}."
        )
    if (delivered := delivery(outcome)) is not None:
        lines.append(delivered.sentence)
    if outcome.method is not None:
        lines.append(f"Planned with {outcome.method} in {outcome.elapsed:.1f} s.")
    lines.append(outcome.dose_sentence)
    lines += [f"Note: {note}" for note in (*outcome.case.notes, *outcome.notes)]
    return "\n".join(map(printable, lines)).strip()


def as_json(outcome: Outcome) -> str:
    units = {cost.text: cost.unit for cost in outcome.costs}
    summary = {
        "format_version": SUMMARY_VERSION,
        "torchsfp": __version__,
        "met": outcome.met,
        "acceptable": outcome.acceptable,
        "status": outcome.status,
        "message": outcome.message,
        "goals": [asdict(goal) for goal in outcome.verdicts],
        "objectives": [
            {"text": t, "value": v, "unit": units[t]} for t, v in outcome.objectives.items()
        ],
        "conflicts": [asdict(conflict) for conflict in outcome.conflicts],
        "smoothing": dict(outcome.smoothing) or None,
        "method": outcome.method,
        "seconds": outcome.elapsed,
        "dose_label": outcome.dose_label,
        "scenarios": _by_scenario(outcome) or None,
        "beams": outcome.case.beams,
        "notes": [*outcome.case.notes, *outcome.notes],
        **asdict(assess(outcome)),
        "sparing": [asdict(gain) for gain in sparing_gains(outcome)] or None,
        "delivery": None if (delivered := delivery(outcome)) is None else asdict(delivered),
    }
    return json.dumps(_finite(summary), indent=2, allow_nan=False) + "\n"


def _by_scenario(outcome: Outcome) -> list[dict[str, Any]]:
    return [
        {
            "text": goal.text,
            "worst": outcome.worst_scenarios[goal.text][0],
            "values": {name: plan.goals[k].value for name, plan in outcome.scenarios.items()},
        }
        for k, goal in enumerate(outcome.goals if outcome.scenarios else ())
    ]


def _finite(value: Any) -> Any:
    """With None for the numbers that JSON cannot hold."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_csv(outcome: Outcome) -> str:
    file = io.StringIO()
    writer = csv.writer(file)
    writer.writerow(["goal", *(field.name for field in fields(Verdict)[1:])])
    for goal in outcome.verdicts:
        text, *rest = _finite(asdict(goal)).values()
        writer.writerow([spreadsheet_text(text), *rest])
    return file.getvalue()
