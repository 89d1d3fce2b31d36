import math
import operator
from fractions import Fraction

import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.goals.errors import GoalError
from torchsfp.radiotherapy.goals.notation import parse_goals

SIGNS = {"<": operator.lt, "<=": operator.le, ">=": operator.ge, ">": operator.gt}
RAMP = np.arange(1.0, 21.0)
VOXEL_CC = Fraction(27, 1000)


def resolve(text, count, voxel_size_mm=3):
    case = Case(np.ones((count, 1)), {"A": range(count), "none": []}, voxel_size_mm=voxel_size_mm)
    (goal,) = parse_goals(text, prescription=20)
    return goal.resolve(case)


def judge(text, doses):
    return resolve(f"A: {text}", len(doses)).judge(doses)


@pytest.mark.parametrize(
    ("text", "value", "unit", "met", "shortfall"),
    [
        ("D95% >= 2 Gy", 2, "Gy", True, 0),
        ("D95% >= 250 cGy", 200, "cGy", False, 0.5),
        ("D10% <= 90%", 95, "%", False, 1),
        ("D0.054cc <= 19 Gy", 19, "Gy", True, 0),
        ("D0.055cc <= 19 Gy", 18, "Gy", True, 0),
        ("DC0.081cc <= 2 Gy", 3, "Gy", False, 1),
        ("Max <= 18 Gy", 20, "Gy", False, 2),
        ("Min >= 1 Gy", 1, "Gy", True, 0),
        ("Mean < 10 Gy", 10.5, "Gy", False, 0.5),
        ("V15Gy <= 30%", 30, "%", True, 0),
        ("V15Gy <= 10%", 30, "%", False, 3),
        ("V50% >= 80%", 55, "%", False, 5),
        ("V19Gy < 1 cc", 0.054, "cc", True, 0),
        ("CV5Gy >= 0.108 cc", 0.108, "cc", True, 0),
    ],
)
def test_doses_1_to_20(text, value, unit, met, shortfall):
    verdict = judge(text, RAMP)
    assert (verdict.unit, verdict.met, verdict.shortfall_gy) == (unit, met, shortfall)
    assert verdict.value == pytest.approx(value, rel=1e-15)


def by_definition(metric, doses, dose, volume, voxel):
    """The metric, by walking through the sorted doses; `voxel` is one voxel's volume."""
    if metric in ("V", "CV"):
        return voxel * sum((d >= dose) == (metric == "V") for d in doses)
    ordered = sorted(doses, reverse=metric == "D")
    return next(d for count, d in enumerate(ordered, start=1) if count * voxel >= volume)


@settings(derandomize=True, deadline=None, max_examples=600)
@given(
    doses=st.lists(st.integers(0, 4), min_size=1, max_size=10),
    metric=st.sampled_from(["D", "DC", "V", "CV"]),
    sign=st.sampled_from(list(SIGNS)),
    dose=st.integers(0, 4),
    twentieths=st.integers(0, 20),
    unit=st.sampled_from(["%", "cc"]),
)
def test_the_voxel_count_agrees_with_each_definition(doses, metric, sign, dose, twentieths, unit):
    voxel = Fraction(100, len(doses)) if unit == "%" else VOXEL_CC
    volume = voxel * len(doses) * twentieths / 20
    value = by_definition(metric, doses, dose, volume, voxel)
    if metric in ("V", "CV"):
        text, met = f"{metric}{dose}Gy {sign} {float(volume)}{unit}", SIGNS[sign](value, volume)
        if (sign, twentieths) in (("<", 0), (">", 20)):
            with pytest.raises(GoalError, match="out of reach"):
                judge(text, doses)
            return
    else:
        text, met = f"{metric}{float(volume)}{unit} {sign} {dose} Gy", SIGNS[sign](value, dose)
    criterion = resolve(f"A: {text}", len(doses))
    verdict = criterion.judge(doses)
    assert (verdict.value, verdict.met, verdict.shortfall_gy == 0) == (float(value), met, met)
    beyond = SIGNS[(">" if criterion.upper else "<") + "=" * criterion.strict]
    assert (sum(beyond(d, criterion.dose) for d in doses) <= criterion.allowed) == met


def test_ranks_are_exact_where_floats_round_up():
    assert math.ceil(1000 * 16.1 / 100) == 162
    assert resolve("A: D16.1% <= 1 Gy", 1000).allowed == 160
    assert resolve("A: D0.027648cc <= 1 Gy", 9, np.float32(2.4)).allowed == 1


def test_there_is_no_tolerance():
    assert not judge("Max <= 50 Gy", [np.nextafter(50, 51)]).met
    assert not judge("Max < 50 Gy", [50.0]).met
    assert judge("Max <= 5040 cGy", [50.4]).met
    assert judge("Mean <= 0.1 Gy", [0.1] * 3).met


@pytest.mark.parametrize("text", ["Max <= 99 Gy", "D50% >= 0 Gy", "V1Gy <= 100%", "Mean <= 99 Gy"])
def test_nan_meets_nothing(text):
    assert not judge(text, [1.0, 2.0, np.nan]).met


@pytest.mark.parametrize("exponent", [-10, -1, 0.5, 1, 8])
def test_geud_is_the_power_mean(exponent):
    verdict = judge(f"gEUD(a={exponent}) <= 1 Gy", RAMP)
    assert verdict.value == pytest.approx(scipy.stats.pmean(RAMP, exponent), rel=1e-13)


def test_geud_survives_extremes():
    assert judge("gEUD(a=-10) >= 1 Gy", [0.0, 60.0]).value == 0
    assert judge("gEUD(a=1000) <= 1 Gy", [1.0, 60.0]).value == pytest.approx(60 * 0.5**0.001)


def test_markers_sit_on_the_cumulative_dvh():
    metrics = ["D95% > 1 Gy", "Max < 1 Gy", "Min > 1 Gy", "V1Gy < 0.027 cc", "DC10% < 1 Gy"]
    heights = [resolve(f"A: {text}", 20).volume_percent for text in [*metrics, "Mean < 1 Gy"]]
    assert heights == [95, 0, 100, 5, 90, None]


def test_objectives():
    costs = [resolve(f"minimize A: {metric}", 20) for metric in ("Mean", "Max", "gEUD(2)")]
    assert [cost.kind for cost in costs] == ["mean", "max", "eud"]
    assert [cost.value(RAMP) for cost in costs] == pytest.approx([10.5, 20, math.sqrt(143.5)])


@pytest.mark.parametrize(
    ("text", "voxel_size_mm", "cause"),
    [
        ("nome: Max < 1 Gy", 3, "did you mean 'none'"),
        ("minimize none: Mean", 3, "is empty"),
        ("A: D1cc < 1 Gy", 3, "all of 'A' is 0.54 cc"),
        ("A: D1cc < 1 Gy", None, "needs the voxel size"),
    ],
)
def test_a_goal_that_does_not_fit_the_case_names_its_line(text, voxel_size_mm, cause):
    with pytest.raises(GoalError, match=f"line 2 .*{cause}"):
        resolve("\n" + text, 20, voxel_size_mm)


def test_the_doses_must_be_those_of_the_region():
    with pytest.raises(ValueError, match="20 voxels"):
        resolve("A: Max < 1 Gy", 20).judge(RAMP[1:])
