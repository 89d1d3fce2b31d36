import csv
import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchsfp.radiotherapy import Case, GoalError, evaluate, parse_goals
from torchsfp.radiotherapy.outcome.judging import resolve_all
from torchsfp.radiotherapy.report.summary import as_csv, as_json, as_text

# Doses of 1 to 20 Gy, in voxels of 1 cc.
STRUCTURES = {"PTV": range(10, 20), "Lung_R": range(10), "Marker": []}
CASE = Case(np.arange(1.0, 21.0)[:, None], STRUCTURES, voxel_size_mm=10)


@given(
    st.sampled_from(["Mean", "Max", "V15Gy"]), st.booleans(), st.integers(1, 20), st.integers(1, 9)
)
def test_a_variation_is_a_second_limit(metric, upper, limit, slack):
    value = {"Mean": 15.5, "Max": 20, "V15Gy": 6}[metric]
    limit, unit = (limit / 2, "cc") if metric == "V15Gy" else (limit + 5, "Gy")
    looser = limit + slack if upper else max(0, limit - slack)
    subject = f"PTV: {metric} {'<=' if upper else '>='}"
    outcome = evaluate(CASE, f"{subject} {limit} {unit}, variation {looser}", [1.0])
    met, acceptable = (value <= x if upper else value >= x for x in (limit, looser))
    (verdict,), fallback = outcome.goals, outcome.criteria[0].fallback
    assert (verdict.met, verdict.within_variation) == (met, acceptable and not met)
    assert (outcome.met, outcome.acceptable, verdict.variation) == (met, acceptable, looser)
    alone = parse_goals(f"{subject} {looser} {unit}")[0].resolve(CASE)
    for name in ("text", "dose", "allowed", "upper", "strict", "fallback"):
        assert getattr(fallback, name) == getattr(alone, name)


@given(st.integers(0, 99))
def test_indices_agree_with_counting_voxels(seed):
    random = np.random.default_rng(seed)
    dose, target = random.uniform(0, 60, 200), np.arange(200) < random.integers(1, 100)
    case = Case(dose[:, None], {"PTV": np.flatnonzero(target)}, voxel_size_mm=5)
    lines = ["CI95% < 2", "CN47.5Gy > 0.5", "GI < 3", "GM < 1 cm", "Volume > 5 cc"]
    goals = parse_goals("\n".join(f"PTV: {line}" for line in lines), prescription=50)
    near, half, full = ((dose >= level).sum() for level in (47.5, 25, 50))
    covered, size = (dose[target] >= 47.5).sum(), target.sum()
    radii = [(3 * count / 8 / (4 * math.pi)) ** (1 / 3) for count in (half, full)]
    ci, cn, gi, gm = near / size, covered / size * covered / near, half / full, radii[0] - radii[1]
    outcome = evaluate(case, goals, [1.0])
    assert [v.value for v in outcome.verdicts] == pytest.approx([ci, cn, gi, gm, size / 8])
    assert [v.met for v in outcome.verdicts] == [ci < 2, cn > 0.5, gi < 3, gm < 1, size > 40]
    assert outcome.criteria == ()


def test_a_gradient_index_with_no_prescribed_dose_is_undefined():
    outcome = evaluate(CASE, "Prescription: 50 Gy\nPTV: GI < 3", [1.0])
    assert not outcome.met and "undefined" in as_text(outcome)
    assert json.loads(as_json(outcome))["goals"][0]["value"] is None


LACKING = """
    PTV: Min > 5 Gy
    Lung_R: Mean < 9 Gy
    Lung_L: Mean < 9 Gy
    Lung_L: Max < 9 Gy
    Marker: CI5Gy < 2
    minimize PVT: Mean
"""


def test_all_missing_structures_are_listed_at_once():
    listed = "lacks 3 structures: 'Lung_L' (2 goals), 'Marker' (1 goal; 'Marker' is empty), 'PVT'"
    with pytest.raises(GoalError, match="--skip-missing") as refusal:
        evaluate(CASE, LACKING, [1.0])
    outcome = evaluate(CASE, LACKING, [1.0], skip_missing=True)
    assert listed in str(refusal.value) and listed in as_text(outcome)
    assert [goal.region for goal in outcome.criteria] == ["PTV", "Lung_R"]


def test_a_dose_at_more_than_the_whole_volume_counts_as_missing():
    goals = "PTV: Min > 5 Gy\nLung_R: D950cc < 9 Gy"
    with pytest.raises(GoalError, match=r"is 10 cc\. --skip-missing"):
        resolve_all(CASE, goals)
    assert "Left out: line 2" in resolve_all(CASE, goals, skip_missing=True).notes[0]


@pytest.mark.parametrize(
    ("goals", "cause"),
    [
        ("Heart: Max < 5 Gy\nminimize PTV: Mean", "no goal is left: .*'Heart'.*It has 'PTV'"),
        ("PTV: Min > 5 Gy\nPTV + 5: Max < 5 Gy", "neither a structure nor a margin"),
        ("PTV: Min > 5 Gy\nLung_R: CV5Gy > 700 cc", "out of reach"),
    ],
)
def test_skipping_hides_no_other_mistake(goals, cause):
    with pytest.raises(GoalError, match=cause):
        resolve_all(CASE, goals, skip_missing=True)


def test_a_limit_in_rbe_on_a_physical_dose_is_noted():
    assert "no RBE is applied" in resolve_all(CASE, "PTV: Max < 5 GyRBE").notes[0]
    weighted = Case(np.ones((1, 1)), {"PTV": [0]}, dose_label="RBE-weighted dose")
    assert resolve_all(weighted, "PTV: Max < 5 GyRBE").notes == ()


def test_summaries_show_variations_indices_and_units():
    goals = """
        PTV: Max < 19 Gy, variation 21 Gy
        PTV: CI5Gy <= 1.2
        minimize PTV: V15Gy
        minimize PTV: V15Gy[cc]
        minimize PTV: Mean
    """
    outcome = evaluate(CASE, goals, [1.0])
    assert [" ".join(line.split()) for line in as_text(outcome).splitlines()[1:8]] == [
        "PTV: Max < 19 Gy 21 Gy 20.00 Gy VARIATION 1.00 Gy",
        "PTV: CI5Gy <= 1.2 (evaluated only) 1.60 MISSED",
        "minimize PTV: V15Gy 60.00%",
        "minimize PTV: V15Gy[cc] 6.00 cc",
        "minimize PTV: Mean 15.50 Gy",
        "",
        "2 of 2 goals are not met (1 within the acceptable variation, 1 evaluated only).",
    ]
    assert [o["unit"] for o in json.loads(as_json(outcome))["objectives"]] == ["%", "cc", "Gy"]
    rows = csv.DictReader(as_csv(outcome).splitlines())
    assert [(row["variation"], row["within_variation"], row["planned"]) for row in rows] == [
        ("21.0", "True", "True"),
        ("", "False", "False"),
    ]
