"""The page's sections on the plan's quality: indices, structures and what sparing gained."""

from torchsfp.radiotherapy.outcome.gains import Gain
from torchsfp.radiotherapy.outcome.quality import Quality
from torchsfp.radiotherapy.report.markup import element, table

_INDICES = (
    "The reference dose comes from the target's lower limits, and coverage is the share of the "
    "target that gets it. CI is Paddick's conformity index (ideally 1), for this target together "
    "with those of the same or a higher dose. HI is the homogeneity index (D2% − D98%) / D50% "
    "(ideally 0); it and these doses leave out the targets of a higher dose. GI is the gradient "
    "index, the volume at half the reference dose over the volume at all of it (lower is steeper)."
)


def targets_table(quality: Quality, reference: Quality | None = None) -> str:
    headings = ["Target", "Reference", "Coverage", "D98%", "D50%", "D2%", "CI", "HI", "GI"]
    numbers = _numbers(
        headings, _target_rows(quality), _target_rows(reference) if reference else []
    )
    return numbers and numbers + element("p", _INDICES, "aside")


def _target_rows(quality: Quality) -> list[list[str]]:
    return [
        [
            target.name,
            f"{target.reference_gy:g} Gy",
            f"{target.coverage_percent:.1f}%",
            *(_number(dose, "Gy") for dose in (target.d98_gy, target.d50_gy, target.d2_gy)),
            *map(_number, (target.conformity, target.homogeneity, target.gradient)),
        ]
        for target in quality.targets
    ]


def modulation_line(quality: Quality) -> str:
    if quality.modulation is None:
        return ""
    text = "times the beam-on time of open fields, by the sum of positive fluence gradients."
    return f"<p>{element('strong', _number(quality.modulation))} {text}</p>"


def structures_table(quality: Quality, reference: Quality | None = None) -> str:
    headings = ["Structure", "Volume", "Minimum", "Mean", "Maximum"]
    return _numbers(
        headings, _structure_rows(quality), _structure_rows(reference) if reference else []
    )


def _structure_rows(quality: Quality) -> list[list[str]]:
    return [
        [
            each.name,
            _number(each.voxels, "voxels")
            if each.volume_cc is None
            else _number(each.volume_cc, "cc"),
            *(_number(dose, "Gy") for dose in (each.min_gy, each.mean_gy, each.max_gy)),
        ]
        for each in quality.structures
    ]


def gains_table(gains: list[Gain]) -> str:
    rows = [
        [
            gain.text,
            _number(gain.before, gain.unit),
            _number(gain.after, gain.unit),
            f"{gain.after / gain.before - 1:+z.0%}".replace("-", "−") if gain.before else "–",
        ]
        for gain in gains
    ]
    return _numbers(["Measure", "Before", "After", "Change"], rows)


def _numbers(
    headings: list[str], rows: list[list[str]], others: list[list[str]] | None = None
) -> str:
    """`others` are the reference plan's rows, each of which goes below this plan's."""
    kinds = {heading: "number" if k else "name" for k, heading in enumerate(headings)}
    lines = []
    for k, row in enumerate(rows):
        lines.append(("", row))
        if others:
            lines.append(("other", ["reference plan", "", *others[k][2:]]))
    return table(kinds, lines) if rows else ""


def _number(value: float | None, unit: str = "") -> str:
    return "–" if value is None else f"{value:,.{0 if unit == 'voxels' else 2}f} {unit}".rstrip()
