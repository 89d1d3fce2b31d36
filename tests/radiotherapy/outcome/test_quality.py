import json
from dataclasses import replace

import numpy as np
import pytest

from torchsfp.radiotherapy import Case, evaluate
from torchsfp.radiotherapy.outcome.gains import sparing_gains
from torchsfp.radiotherapy.outcome.quality import assess
from torchsfp.radiotherapy.report.summary import as_json, as_text

pytestmark = pytest.mark.filterwarnings("error")


def judged(doses, structures, goals, **options):
    return evaluate(Case(np.array(doses, float).reshape(-1, 1), structures, **options), goals, [1])


def test_the_indices_of_a_sphere_follow_from_its_radii():
    radius = np.linalg.norm(np.indices((81, 81, 81)) - 40, axis=0)
    dose = np.maximum(80 - 2 * radius, 0)  # 40 Gy at a radius of 20, and 20 Gy at 30
    (target,) = assess(judged(dose, {"T": radius.ravel() <= 16}, "T: D95% >= 40 Gy")).targets
    d98, d50, d2 = 80 - 32 * np.cbrt([0.98, 0.5, 0.02])
    assert (target.reference_gy, target.coverage_percent) == (40, 100)
    assert target.conformity == pytest.approx((16 / 20) ** 3, rel=0.01)
    assert target.gradient == pytest.approx((30 / 20) ** 3, rel=0.01)
    assert target.homogeneity == pytest.approx((d2 - d98) / d50, rel=0.01)


@pytest.mark.parametrize("low", [[0, 1, 2, 3], [2, 3]], ids=["nested", "apart"])
def test_a_perfect_boost_is_conformal_and_homogeneous(low):
    goals = "Low: Min >= 50 Gy\nHigh: Min >= 70 Gy\nhigh: D99% >= 60 Gy"
    quality = assess(judged([70, 70, 50, 50, 30, 0], {"Low": low, "High": [0, 1]}, goals))
    found = [(t.name, t.conformity, t.homogeneity, t.gradient) for t in quality.targets]
    assert found == [("High", 1, 0, 2), ("Low", 1, 0, 1.25)]
    assert not quality.warnings


@pytest.mark.parametrize(
    ("goals", "references"),
    [
        ("T: D50% >= 70 Gy\nT: D98% >= 66 Gy\nT: Min >= 60 Gy", [66]),
        ("T: V57Gy >= 95%", [57]),
        ("T: Mean >= 60 Gy", [57]),
        ("T: Min >= 0 Gy", []),
        ("T: V57Gy >= 0%", []),
        ("T: CV15Gy >= 50%", []),
    ],
)
def test_the_reference_dose_is_the_one_that_should_cover(goals, references):
    targets = assess(judged([1] * 100, {"T": range(100)}, goals)).targets
    assert [target.reference_gy for target in targets] == references


def test_no_dose_leaves_the_indices_undefined():
    summary = json.loads(as_json(judged([0, 0], {"T": [0]}, "T: Min >= 1 Gy")))
    (target,) = summary["targets"]
    assert target["conformity"] is target["homogeneity"] is target["gradient"] is None


def test_every_structure_and_built_region_has_its_doses():
    structures = {"A": [0, 1, 2], "B": [2], "Void": []}
    outcome = judged([0, 3, 9], structures, "a - b: Max < 5 Gy\nb: Max < 5 Gy", voxel_size_mm=10)
    assert [list(each.values()) for each in json.loads(as_json(outcome))["structures"]] == [
        ["A", 3, 3, 0, 4, 9],
        ["B", 1, 1, 9, 9, 9],
        ["Void", 0, 0, None, None, None],
        ["a - b", 2, 2, 0, 1.5, 3],
    ]


def modulation(weights, positions, beam=None):
    case = Case(np.ones((2, len(weights))), {"T": [0]}, beam=beam, beamlet_position_mm=positions)
    return assess(evaluate(case, "T: Min >= 1 Gy", weights)).modulation


def test_modulation_is_the_slowest_rows_positive_gradient_over_an_open_fields():
    field = [[x, y] for y in (0, 5) for x in (0, 5, 10)]
    assert modulation([7] * 6, field) == pytest.approx(1)
    assert modulation([3, 0, 3, 2, 2, 2], field) == pytest.approx(6 / 2)
    assert modulation([3, 0, 3, 2, 2, 2] + [2] * 6, field * 2, [0] * 6 + [1] * 6) == (6 + 2) / 4


def test_modulation_needs_a_fluence_that_leaves_could_shape():
    assert modulation([1, 2], None) is None
    assert modulation([0, 0], [[0, 0], [5, 0]]) is None
    assert modulation([1, 2, 3], [[0, 0], [0, 0], [5, 0]]) is None  # two energies of one spot


def test_a_shard_gives_no_modulation_rather_than_a_wrong_one():
    case = Case(np.ones((4, 1)), {"T": range(4)}, beamlet_position_mm=[[0, 0]])
    outcome = evaluate(case, "T: Min >= 1 Gy", [1])
    assert assess(replace(outcome, case=case.take_shard((0, 2)))).modulation is None


def line(changes, goals=""):
    """A target of 20 voxels at 50 Gy, then 10 voxels of tissue, each 10 mm long."""
    doses = np.repeat([50.0, 10.0], [20, 10])
    doses[list(changes)] = list(changes.values())
    structures, goals = {"T": range(20), "All": range(30)}, f"T: D90% >= 50 Gy\n{goals}"
    return judged(doses, structures, goals, grid_shape=(1, 1, 30), voxel_size_mm=(5, 5, 10))


@pytest.mark.parametrize(
    ("row", "harmless", "harmful", "words"),
    [
        (3, 45, 44.9, "Cold spot in T: down to 44.9 Gy, with 1 voxel (0.25 cc) below 90% of 50 Gy"),
        (3, 60, 60.1, "Hot spot in the target: up to 60.1 Gy"),
        (21, 57.4, 57.6, "Hot spot outside the target: up to 57.6 Gy"),
        (22, 45, 45.1, "Hot spot over 20 mm from the target: up to 45.1 Gy"),
    ],
)
def test_a_spot_past_its_threshold_is_warned_of(row, harmless, harmful, words):
    assert not assess(line({row: harmless})).warnings
    outcome = line({row: harmful})
    (spot,) = json.loads(as_json(outcome))["warnings"]
    assert (spot["row"], spot["dose_gy"], spot["voxels"]) == (row, harmful, 1)
    assert outcome.met and f"\nWarning: {words}" in as_text(outcome)


def test_a_spot_that_a_goal_catches_is_left_to_its_verdict():
    def kinds(goals):
        return [spot.kind for spot in assess(line({3: 30, 4: 70}, goals)).warnings]

    assert kinds("All: Mean <= 1 Gy\nAll - T: Max <= 1 Gy") == ["cold", "hot"]
    assert kinds("T: Min >= 40 Gy") == ["hot"]
    assert kinds("All: Max <= 60 Gy") == ["cold"]


def test_the_gains_compare_the_plans():
    goals = "T: Min >= 50 Gy\nOrgan: Mean <= 60 Gy\nT: Max <= 99 Gy"
    doses = np.array([[52, 50], [70, 55], [60, 20], [50, 10], [0, 0], [0, 0]])
    case = Case(doses, {"T": [0, 1], "Organ": [1, 2], "Body": range(5)}, voxel_size_mm=20)
    after = evaluate(case, goals, [0, 1])
    assert sparing_gains(after) == []
    gains = sparing_gains(replace(after, before_sparing=evaluate(case, goals, [1, 0])))
    assert [(g.measure, g.region, g.unit, g.before, g.after) for g in gains] == [
        ("mean_outside", None, "Gy", 110 / 3, 10),
        ("volume_outside", None, "cc", 16, 0),
        ("mean", "Organ", "Gy", 65, 37.5),
        ("min", "T", "Gy", 52, 50),
        ("max", None, "Gy", 70, 55),
    ]
