import cvxpy
import numpy as np
import pytest
import torch

from tests.helpers import solve_cvxpy
from tests.radiotherapy.phantom import GOALS, REGION_GOALS, assert_meets_goals, doses, phantom
from torchsfp import cli
from torchsfp.radiotherapy import Case, evaluate, example_case, example_goals, parse_goals, plan
from torchsfp.radiotherapy.planning.conflicts import BOUNDS
from torchsfp.radiotherapy.planning.methods import METHODS
from torchsfp.radiotherapy.planning.stages import Journal

CASE = phantom()
ROWS = {name: CASE.matrix[rows].toarray() for name, rows in CASE.structures.items()}


def test_the_example_meets_its_goals():
    case = example_case()
    outcome = plan(case, example_goals())
    dose = case.matrix.astype(np.float64) @ outcome.weights
    target, core = (np.sort(dose[case.structures[name]]) for name in ("OuterTarget", "Core"))
    assert outcome.met
    np.testing.assert_allclose(outcome.dose, dose, rtol=1e-12)
    assert 45 <= target[0] <= target[-1] <= 58
    assert (target >= 50).mean() >= 0.95
    assert (target > 55).mean() < 0.10
    assert (core > 25).mean() < 0.05


@pytest.mark.parametrize("method", ["lbfgs", "mm", "string-averaging", "subgradient"])
def test_methods_meet_dose_volume_goals(method):
    outcome = plan(CASE, parse_goals(GOALS), method=method)
    assert outcome.met
    assert outcome.status == "met"
    assert_meets_goals(CASE, outcome.weights)


@pytest.mark.parametrize("method", METHODS)
def test_methods_meet_goals_on_whole_regions(method):
    outcome = plan(CASE, REGION_GOALS, method=method)
    found = doses(CASE, outcome.weights)
    assert outcome.met
    assert 48 <= found["PTV"][-1] <= found["PTV"][0] <= 58
    assert found["Cord"][0] <= 40
    assert found["Cord"].mean() <= 30


@pytest.mark.parametrize("method", ["softmax", "bregman"])
def test_a_method_names_the_goal_that_it_cannot_express(method):
    with pytest.raises(ValueError, match="cannot express the dose-volume goal 'PTV: D95% >= 50 Gy"):
        plan(CASE, GOALS, method=method)


def test_the_command_offers_every_method():
    assert list(cli.METHODS) == list(METHODS)


@pytest.mark.parametrize("unit", [2.0**-30, 1e-6, 1e9])
def test_the_matrix_unit_does_not_matter(unit):
    case = phantom(unit)
    outcome = plan(case, GOALS)
    assert_meets_goals(case, outcome.weights)
    np.testing.assert_allclose(outcome.dose, plan(CASE, GOALS).dose, atol=0.5)
    assert not plan(case, "PTV: Min >= 50 Gy\nCord: Max <= 0.5 Gy\nPTV: Max <= 52 Gy").met


@pytest.mark.parametrize(
    ("goal", "holds"),
    [
        ("Cord: V20Gy < 30%", lambda d: (d["Cord"] >= 20).mean() < 0.3),
        ("Cord: D0.25cc <= 2500 cGy", lambda d: d["Cord"][1] <= 25),
        ("PTV: V52Gy >= 98%", lambda d: (d["PTV"] >= 52).mean() >= 0.98),
        ("PTV: Mean >= 56 Gy", lambda d: d["PTV"].mean() >= 56),
        ("Body: Mean <= 22.5 Gy", lambda d: d["Body"].mean() <= 22.5),
        ("Cord: gEUD(a=8) <= 20 Gy", lambda d: np.mean(d["Cord"] ** 8) ** (1 / 8) <= 20),
        ("PTV: gEUD(a=-10) >= 55 Gy", lambda d: np.mean(d["PTV"] ** -10.0) ** -0.1 >= 55),
        ("Air: Max <= 0 Gy", lambda d: d["Air"][0] == 0),
    ],
)
def test_every_kind_of_goal(goal, holds):
    outcome = plan(CASE, f"PTV: Min >= 48 Gy\nPTV: Max <= 60 Gy\n{goal}")
    assert outcome.met
    assert holds(doses(CASE, outcome.weights))


@pytest.mark.parametrize(("slack", "met"), [(0.03, True), (-0.03, False)])
def test_the_verdict_changes_where_a_linear_program_says(slack, met):
    x = cvxpy.Variable(72, nonneg=True)
    target = ROWS["PTV"] @ x
    least = solve_cvxpy(cvxpy.max(ROWS["Cord"] @ x), [target >= 50, target <= 56])
    goals = f"PTV: Min >= 50 Gy\nPTV: Max <= 56 Gy\nCord: Max <= {least * (1 + slack):.4f} Gy"
    assert plan(CASE, goals).met is met


def test_the_voxel_that_starts_hottest_need_not_be_the_one_given_up():
    # The organ's second voxel gets the target's dose whatever the weights.
    case = Case(np.array([[1.0, 1], [0, 3], [1, 1]]), {"T": [0], "O": [1, 2]})
    outcome = plan(case, "T: Min >= 10 Gy\nO: V5Gy <= 50%")
    assert outcome.met
    assert outcome.dose[1] < 5 < 10 <= outcome.dose[2]


def test_contradicting_goals_meet_halfway():
    outcome = plan(
        CASE, "PTV: Min >= 60 Gy\nPTV: Max <= 50 Gy\nCord: Max <= 70 Gy", compromise="shared"
    )
    assert (outcome.met, outcome.status) == (False, "compromise")
    assert [goal.met for goal in outcome.goals] == [False, False, True]
    assert [goal.shortfall_gy for goal in outcome.goals] == pytest.approx([5, 5, 0], abs=0.7)
    assert {c.goal: c.against for c in outcome.conflicts} == {
        "PTV: Min >= 60 Gy": ("PTV: Max <= 50 Gy",),
        "PTV: Max <= 50 Gy": ("PTV: Min >= 60 Gy",),
    }


@pytest.mark.parametrize("method", ["lbfgs", "mm", "string-averaging", "subgradient"])
@pytest.mark.parametrize("first", [0, 1])
def test_the_lower_priority_gives_way(first, method):
    lines = ["PTV: Min >= 60 Gy", "PTV: Max <= 50 Gy"]
    goals = f"{lines[first]}, priority 1\n{lines[1 - first]}, priority 2"
    kept, lost = plan(CASE, goals, method=method).goals
    assert kept.met
    assert lost.shortfall_gy >= 10
    if METHODS[method].honours_weights:
        assert lost.shortfall_gy < 12


def test_a_low_priority_is_met_where_a_higher_one_cannot_be():
    goals = """
    PTV: Min >= 50 Gy, priority 1
    PTV: Max <= 58 Gy, priority 1
    PTV: Mean <= 40 Gy, priority 2
    Cord: Max <= 30 Gy
    """
    outcome = plan(CASE, goals)
    assert [goal.met for goal in outcome.goals] == [True, True, False, True]
    assert outcome.goals[2].value < 51.5
    assert outcome.conflicts[0].against == ("PTV: Min >= 50 Gy",)


def test_running_out_of_time_is_not_called_a_conflict():
    outcome = plan(CASE, GOALS, time_limit=0)
    assert (outcome.met, outcome.status, outcome.conflicts) == (False, "time_limit", ())
    assert "time ran out" in outcome.message


def test_ctrl_c_keeps_the_plan_so_far(monkeypatch):
    def interrupt(self, run):
        if run.iteration == 1:
            raise KeyboardInterrupt

    goals = "PTV: Min >= 60 Gy\nPTV: Max <= 50 Gy"
    untouched = plan(CASE, goals, time_limit=0)
    monkeypatch.setattr(Journal, "__call__", interrupt)
    outcome = plan(CASE, goals)
    assert outcome.status == "interrupted"
    assert outcome.goals[1].shortfall_gy < untouched.goals[1].shortfall_gy


def test_voxels_that_no_beamlet_reaches():
    case = Case(np.diag([1.0, 2.0, 0.0, 1.0]), {"T": range(4)})
    assert plan(case, "T: D75% >= 5 Gy").met
    outcome = plan(case, "T: Min >= 5 Gy")
    assert outcome.status == "compromise"
    assert (outcome.dose >= 5).tolist() == [True, True, False, True]
    assert "No beamlet reaches 1 of the 4 voxels" in outcome.notes[0]
    assert not plan(CASE, "Air: Min >= 1 Gy").met


def test_without_a_target_the_weights_are_zero():
    outcome = plan(CASE, "Cord: Max <= 10 Gy")
    assert outcome.met
    assert not outcome.weights.any()
    assert "No goal asks for any dose" in outcome.notes[0]


def test_bounds_on_the_weights():
    most = 0.8 * plan(CASE, GOALS).weights.max()
    outcome = plan(CASE, GOALS, min_weight=0.2, max_weight=most)
    assert_meets_goals(CASE, outcome.weights)
    assert 0.2 <= outcome.weights.min() <= outcome.weights.max() <= most
    assert plan(CASE, GOALS, max_weight=1.0).conflicts[0].against == (BOUNDS,)


def test_a_start_that_meets_the_goals_is_kept():
    weights = plan(CASE, GOALS, method="mm").weights
    np.testing.assert_array_equal(plan(CASE, GOALS, start=weights, spare=False).weights, weights)
    assert plan(CASE, GOALS + "Cord: gEUD(a=4) <= 25 Gy", start=np.zeros(72)).met


def test_a_second_objective_keeps_the_first():
    goals = "PTV: Min >= 50 Gy\nPTV: Max <= 58 Gy\nminimize Cord: Mean\n"
    one, two = plan(CASE, goals), plan(CASE, goals + "minimize Body: Mean")
    assert two.met
    assert two.objectives["minimize Cord: Mean"] <= one.objectives["minimize Cord: Mean"] + 0.5
    assert two.objectives["minimize Body: Mean"] < doses(CASE, one.weights)["Body"].mean()


def test_smoothing_the_fluence():
    def variation(weights):
        return abs(np.diff(weights.reshape(6, 12))).sum()

    plain, smooth = plan(CASE, GOALS), plan(CASE, GOALS, smooth="fluence")
    assert_meets_goals(CASE, smooth.weights)
    assert variation(smooth.weights) < 0.7 * variation(plain.weights)
    expected = {"before": variation(plain.weights), "after": variation(smooth.weights)}
    assert smooth.smoothing == pytest.approx(expected)


def test_smoothing_survives_goals_that_can_only_just_be_met():
    outcome = plan(CASE, GOALS.replace("<= 28 Gy", "<= 12.25 Gy"), smooth="fluence")
    assert outcome.met
    assert outcome.smoothing["after"] < 0.75 * outcome.smoothing["before"]


def test_smoothing_the_dose():
    def variation(outcome):
        image = np.full(24 * 24, np.nan)
        image[CASE.structures["PTV"]] = outcome.dose[CASE.structures["PTV"]]
        steps = (np.diff(image.reshape(24, 24), axis=axis, append=np.nan) for axis in (0, 1))
        return np.hypot(*map(np.nan_to_num, steps)).sum()

    smooth = plan(CASE, GOALS, smooth="dose")
    assert_meets_goals(CASE, smooth.weights)
    assert variation(smooth) < 0.7 * variation(plan(CASE, GOALS))
    assert smooth.smoothing["after"] == pytest.approx(variation(smooth))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"goals": "Liver: Max <= 5 Gy"}, "Liver"),
        ({"goals": None}, "no goals are given"),
        ({"goals": "minimize Cord: Mean"}, "at least one goal"),
        ({"method": "newton"}, "the method must be one of"),
        ({"smooth": "both"}, "smooth must be one of"),
        ({"start": np.ones(5)}, r"shape \(72,\)"),
        ({"start": np.full(72, np.nan)}, "NaN"),
        ({"min_weight": -1}, "must not be negative"),
        ({"min_weight": 2, "max_weight": 1}, "exceeds"),
        ({"max_weight": [1, 2]}, "one number or 72"),
        ({"time_limit": -1}, "time limit"),
        ({"device": "tpu"}, "cpu, cuda or cuda:N"),
        ({"device": "cuda:99"}, "not available"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(ValueError, match=cause):
        plan(CASE, **{"goals": GOALS, **options})


@pytest.mark.parametrize("smooth", ["fluence", "dose"])
def test_smoothing_needs_the_geometry(smooth):
    with pytest.raises(ValueError, match="which the case does not give"):
        plan(Case(CASE.matrix, CASE.structures), GOALS, smooth=smooth)


def test_planning_on_the_other_devices_path(device_path):
    with torch.device("meta"):
        outcome = plan(CASE, GOALS + "Cord: Mean <= 22 Gy", smooth="fluence")
    assert_meets_goals(CASE, outcome.weights)


@pytest.mark.cuda
def test_planning_on_a_gpu():
    assert_meets_goals(CASE, plan(CASE, GOALS, device="cuda").weights)


@pytest.mark.parametrize(
    ("limit", "shown"), [(50, "50.004 Gy"), (50.004, "50.004 Gy"), (49, "50.00 Gy")]
)
def test_a_shown_value_stays_on_its_side_of_the_limit(limit, shown):
    outcome = evaluate(Case(np.eye(1), {"T": [0]}), f"T: Max <= {limit} Gy", [50.004])
    assert outcome.shown_value(outcome.goals[0]) == shown
