"""The verdicts on the CT's grid and for another plan, in words and as JSON."""

import json
import math
from dataclasses import asdict
from typing import Any

from torchsfp.radiotherapy.goals.goal import Verdict
from torchsfp.radiotherapy.outcome.comparison import Comparison
from torchsfp.radiotherapy.outcome.outcome import Outcome
from torchsfp.radiotherapy.report.terminal import printable, table


def standing(verdict: Verdict) -> str:
    return "met" if verdict.met else "variation" if verdict.within_variation else "not met"


def other_verdicts(comparison: Comparison) -> dict[str, list[str]]:
    """Columns by their headings, with a value and its verdict for each goal."""
    return {
        heading: [_cell(verdict) for verdict in verdicts]
        for heading, verdicts in (
            ("On the CT's grid", comparison.on_ct),
            ("Reference plan", comparison.reference_verdicts),
        )
        if verdicts
    }


def worst_scenarios(outcome: Outcome) -> list[str]:
    """For each verdict, the single scenario in which its goal fares worst; blank without any."""
    found = (outcome.worst_scenarios.get(verdict.text) for verdict in outcome.verdicts)
    return ["" if each is None else f"{each[0]}: {outcome.shown_value(each[1])}" for each in found]


def ct_headline(comparison: Comparison) -> str:
    if not comparison.on_ct:
        return ""
    count = len(comparison.disagreements)
    finding = f"{count} verdict differs" if count == 1 else f"{count} verdicts differ"
    finding = finding if count else "no verdict differs"
    unread = comparison.on_ct.count(None)
    rest = f"; {unread} cannot be judged there" if unread else ""
    return f"On the CT's finer grid, {finding}{rest}."


def ct_warnings(comparison: Comparison) -> list[str]:
    def reading(verdict: Verdict) -> str:
        words = standing(verdict).replace("variation", "only within its variation")
        return f"{words} ({Outcome.shown_value(verdict)})"

    return [
        f"{own.text} is {reading(own)} on the dose grid, but {reading(fine)} on the CT's."
        for own, fine in comparison.disagreements
    ]


def comparison_text(comparison: Comparison) -> str:
    """What follows the outcome's own text; empty if there is nothing to compare with."""
    verdicts = comparison.outcome.verdicts
    if not (others := other_verdicts(comparison)):
        return ""
    own = {"Goal": [printable(v.text) for v in verdicts], "This plan": list(map(_cell, verdicts))}
    columns = own | others
    lines = table([list(columns), *map(list, zip(*columns.values(), strict=True))])
    if headline := ct_headline(comparison):
        lines += ["", headline, *(f"Warning: {printable(w)}" for w in ct_warnings(comparison))]
    return "\n" + "\n".join(lines) + "\n"


def comparison_json(comparison: Comparison) -> str:
    """Empty if there is nothing to compare with."""
    lists = {"on_ct": comparison.on_ct, "reference": comparison.reference_verdicts}
    if not any(lists.values()):
        return ""
    records = {key: [v and _record(v) for v in verdicts] or None for key, verdicts in lists.items()}
    return json.dumps(records, indent=2, allow_nan=False) + "\n"


def _record(verdict: Verdict) -> dict[str, Any]:
    return {
        key: None if isinstance(value, float) and not math.isfinite(value) else value
        for key, value in asdict(verdict).items()
    }


def _cell(verdict: Verdict | None) -> str:
    return "-" if verdict is None else f"{Outcome.shown_value(verdict)}, {standing(verdict)}"
