"""An outcome as text for the terminal, as JSON and as CSV."""

import csv
import io
import json
import math
from dataclasses import asdict

from torchsfp import __version__
from torchsfp.radiotherapy.formats import spreadsheet_text
from torchsfp.radiotherapy.outcome.outcome import Outcome
from torchsfp.radiotherapy.report.terminal import printable, table

SUMMARY_VERSION = 1


def as_text(outcome: Outcome) -> str:
    rows = [["Goal", "Priority", "Value", "Verdict", "Short by"]]
    for goal in outcome.goals:
        verdict = "met" if goal.met else "MISSED"
        value, shortfall = outcome.shown_value(goal), outcome.shown_shortfall(goal)
        rows.append([printable(goal.text), str(goal.priority or ""), value, verdict, shortfall])
    rows += [[printable(t), "", f"{gray:.2f} Gy", "", ""] for t, gray in outcome.objectives.items()]
    used = [column for column in zip(*rows, strict=True) if any(column[1:])]
    lines = [*table([list(row) for row in zip(*used, strict=True)]), "", outcome.message]
    for conflict in outcome.conflicts:
        lines.append(f"  {conflict.goal} pulls against {'; '.join(conflict.against)}")
    if outcome.smoothing:
        before, after = outcome.smoothing["before"], outcome.smoothing["after"]
        change = f" ({after / before - 1:+.0%})" if before else ""
        lines.append(
            f"Smoothing took the total variation from {before:.5g} to {after:.5g}{change}."
        )
    if outcome.method is not None:
        lines.append(f"Planned with {outcome.method} in {outcome.elapsed:.1f} s.")
    lines.append(f"The matrix times the weights gives the {outcome.case.dose_label}, in Gy.")
    lines += [f"Note: {note}" for note in (*outcome.case.notes, *outcome.notes)]
    return "\n".join(map(printable, lines)).rstrip()


def as_json(outcome: Outcome) -> str:
    def finite(value: object) -> object:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    summary = {
        "format_version": SUMMARY_VERSION,
        "torchsfp": __version__,
        "met": outcome.met,
        "status": outcome.status,
        "message": outcome.message,
        "goals": [{k: finite(v) for k, v in asdict(goal).items()} for goal in outcome.goals],
        "objectives": [{"text": t, "value": finite(v)} for t, v in outcome.objectives.items()],
        "conflicts": [asdict(conflict) for conflict in outcome.conflicts],
        "smoothing": dict(outcome.smoothing) or None,
        "method": outcome.method,
        "seconds": outcome.elapsed,
        "dose_label": outcome.case.dose_label,
        "beams": outcome.case.beams,
        "notes": [*outcome.case.notes, *outcome.notes],
    }
    return json.dumps(summary, indent=2, allow_nan=False) + "\n"


def as_csv(outcome: Outcome) -> str:
    file = io.StringIO()
    writer = csv.writer(file)
    writer.writerow(["goal", "value", "limit", "unit", "met", "shortfall_gy", "priority"])
    for goal in outcome.goals:
        text, *rest = asdict(goal).values()
        writer.writerow([spreadsheet_text(text), *rest])
    return file.getvalue()
