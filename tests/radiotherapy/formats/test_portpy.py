import json
import warnings

import numpy as np
import pytest

from tests.radiotherapy.formats.support import damaged_copies
from torchsfp.radiotherapy import Case, evaluate, load_goals, parse_goals

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def criterion(kind, constraints, name="A", key="type", **parameters):
    parameters["structure_name"] = name
    return {key: kind, "parameters": parameters, "constraints": constraints}


def maximum(name="A", **parameters):
    return criterion("max_dose", {"limit_dose_gy": 5}, name, **parameters)


@pytest.fixture
def load(tmp_path):
    def write_and_load(*criteria, **options):
        course = {"pres_per_fraction_gy": 2.7, "num_of_fractions": 26, "criteria": criteria}
        (tmp_path / "criteria").write_text(json.dumps(course, indent=1), "utf-8-sig")
        return load_goals(tmp_path / "criteria", **options)

    return write_and_load


@pytest.mark.parametrize(
    ("stated", "text"),
    [
        (
            criterion("max_dose", {"goal_dose_gy": 66, "limit_dose_perc": 110}),
            "A: Max <= 110%, priority 1\nA: Max <= 66 Gy, priority 2",
        ),
        (
            criterion("mean_dose", {"goal_dose_gy": 20.5}, key="name"),
            "A: Mean <= 20.5 Gy, priority 2",
        ),
        (
            criterion("max_dose", {"limit_dose_gy": "1.1*prescription_gy"}),
            "A: Max <= 110%, priority 1",
        ),
        (
            criterion("dose_volume_V", {"limit_volume_cc": 2.5}, dose_gy=18, weight=10),
            "A: V18Gy <= 2.5 cc, priority 1",
        ),
        (
            criterion(
                "dose_volume_V", {"limit_volume_perc": 95, "bound_type": "lower"}, dose_perc=98
            ),
            "A: V98% >= 95%, priority 1",
        ),
        (
            criterion("dose_volume_D", {"limit_dose_gy": 60}, volume_perc=95, bound_type="lower"),
            "A: D95% >= 60 Gy, priority 1",
        ),
        (
            criterion("dose_volume_D", {"limit_dose_gy": 15}, volume_cc=700, coldest=True),
            "A: DC700cc <= 15 Gy, priority 1",
        ),
        (
            criterion(
                "dose_volume_V",
                {"goal_volume_cc": 700, "constraint_type": "lower"},
                dose_gy=15,
                coldest=True,
            ),
            "A: CV15Gy >= 700 cc, priority 2",
        ),
    ],
)
def test_criteria_are_their_goals(load, stated, text):
    assert load(stated) == parse_goals(text, prescription=70.2)


def test_a_region_is_built_or_else_found_by_its_name(load):
    goals = load(
        maximum("LUNGS", structure_def={"type": "boolean", "expression": "(L | R) - GTV"}),
        maximum("FAR", structure_def="LUNGS - (GTV + 5)"),
        maximum("LUNGS"),
    )
    doses = np.array([[1.0], [2], [3], [9], [4], [8]])
    geometry = {"grid_shape": (1, 1, 6), "voxel_size_mm": 5}
    parts = Case(doses, {"L": [0, 1], "R": [2, 3, 4], "GTV": [3]}, **geometry)
    assert [each.value for each in evaluate(parts, goals, [1.0]).goals] == [4, 2, 4]
    whole = Case(doses, {"LUNGS": [2], "FAR": [0]}, **geometry)
    assert [each.value for each in evaluate(whole, goals, [1.0]).goals] == [3, 1, 3]


@pytest.mark.parametrize(
    ("stated", "count", "warning"),
    [
        (criterion("gEUD", {"limit_dose_gy": 5}), 0, "its type 'gEUD' is unknown"),
        (criterion("max_dose", {"limit_volume_cc": 5}), 0, "limit_volume_cc|sets no limit"),
        (maximum(""), 0, "names no structure"),
        (maximum(per_fraction=True), 1, "read without its per_fraction"),
        (maximum("D", structure_def="A - B & C"), 1, "margins bind first"),
        (maximum("D", structure_def="(A | B + 3) - C"), 1, "margins bind first"),
    ],
)
def test_what_is_not_read_plainly_is_told(load, stated, count, warning):
    with pytest.warns(UserWarning, match=f"criterion 2 .*({warning})"):
        assert len(load(maximum(), stated)) == 1 + count


def test_a_given_prescription_comes_before_the_files(load):
    stated = criterion("max_dose", {"limit_dose_perc": 110})
    assert float(load(stated, prescription=70.2)[0].prescription) == 70.2
    with pytest.warns(UserWarning, match=r"written for 70\.2 Gy"):
        assert load(stated, prescription=60)[0].prescription == 60


@pytest.mark.parametrize(
    ("stated", "cause"),
    [
        (criterion("max_dose", {"limit_dose_gy": float("nan")}), "limit_dose_gy must be a number"),
        (criterion("max_dose", {"limit_dose_gy": True}), "limit_dose_gy must be a number"),
        (criterion("dose_volume_D", {"limit_dose_gy": 5}), "needs one of volume_cc and"),
        (maximum(bound_type="both"), "upper or lower"),
        (maximum(coldest="false"), "true or false"),
        (maximum(limit_dose_gy=6), "two values for 'limit_dose_gy'"),
        (maximum(structure_def=[1]), "structure_def"),
        (7, "criterion 2 must be an object"),
    ],
)
def test_a_bad_criterion_is_refused(load, stated, cause):
    with pytest.raises(ValueError, match=f"criteria.*{cause}"):
        load(maximum(), stated)


def test_damage_raises_nothing_but_one_line(load, tmp_path):
    load(maximum("B", structure_def="A - (C + 3)"), maximum("C", structure_def="B & A"))
    for copy in damaged_copies(tmp_path / "criteria", 200):
        try:
            with warnings.catch_warnings(action="ignore"):
                assert load_goals(copy)
        except ValueError as error:
            assert "criteria" in str(error) and "\n" not in str(error)
