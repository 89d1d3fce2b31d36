import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsfp.radiotherapy import Case, GoalError, parse_goals

RAMP = np.arange(1.0, 21.0)


def resolve(text, count=20, voxel_size_mm=10):
    case = Case(np.ones((count, 1)), {"A": range(count)}, voxel_size_mm=voxel_size_mm)
    return parse_goals(text, prescription=20)[0].resolve(case)


@pytest.mark.parametrize(
    ("metric", "value", "fields"),
    [
        ("Min", 1, {"kind": "rank", "hotter": 19, "unit": "Gy"}),
        ("Max", 20, {"kind": "max", "hotter": 0}),
        ("D95%", 2, {"kind": "rank", "hotter": 18}),
        ("D0%", 20, {"hotter": 0}),
        ("D2.5cc[cGy]", 18, {"hotter": 2, "unit": "Gy"}),
        ("DC3cc", 3, {"hotter": 17}),
        ("V75%", 30, {"kind": "volume", "dose": 15, "counts_hot": True, "unit": "%"}),
        ("CV500cGy[cc]", 4, {"kind": "volume", "dose": 5, "counts_hot": False, "unit": "cc"}),
    ],
)
@pytest.mark.parametrize("verb", ["minimize", "maximize"])
def test_doses_1_to_20(verb, metric, value, fields):
    objective = resolve(f"{verb} A: {metric}")
    assert (objective.value(RAMP), objective.maximize) == (value, verb == "maximize")
    assert {name: getattr(objective, name) for name in fields} == fields
    assert np.isnan(objective.value(np.append(RAMP[1:], np.nan)))


@settings(derandomize=True, deadline=None, max_examples=200)
@given(
    st.lists(st.integers(0, 4), min_size=1, max_size=10),
    st.sampled_from(["Min", "Max", "Mean", "gEUD(-2)", "D{}%", "DC{}%", "V2Gy", "CV10%[cc]"]),
    st.integers(0, 100),
)
def test_the_value_is_that_of_the_goal(doses, metric, percent):
    metric = metric.format(percent)
    objective = resolve(f"maximize A: {metric}", len(doses))
    goal = resolve(f"A: {metric} <= 1 {objective.unit}", len(doses))
    assert objective.value(doses) == goal.judge(doses).value


@pytest.mark.parametrize(
    ("metric", "size", "cause"),
    [("D21cc", 10, "is 20 cc"), ("D1cc", None, "voxel size"), ("V1Gy[cc]", None, "voxel size")],
)
def test_an_objective_that_does_not_fit_the_case(metric, size, cause):
    with pytest.raises(GoalError, match=cause):
        resolve(f"minimize A: {metric}", voxel_size_mm=size)
