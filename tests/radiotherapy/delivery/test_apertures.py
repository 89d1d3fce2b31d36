import csv
import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.radiotherapy.phantom import GOALS, assert_meets_goals, phantom, uncertain_phantom
from torchsfp.cli import main
from torchsfp.radiotherapy import Case, example_case, plan, save_case
from torchsfp.radiotherapy.delivery.apertures import LeafLimits
from torchsfp.radiotherapy.delivery.collimator import Collimator
from torchsfp.radiotherapy.delivery.kernels import cheapest_tips
from torchsfp.radiotherapy.delivery.sequencing import sequenced
from torchsfp.radiotherapy.goals.penalties import Penalty, StoredProblem
from torchsfp.radiotherapy.planning.shaping import Shaping


def fluence(case, apertures, width):
    """From the leaves' positions alone. No opening may lack a beamlet."""
    weights, (along, across) = np.zeros(case.shape[1]), case.beamlet_position_mm.T
    for each in apertures:
        pairs = zip(itertools.pairwise(each.edges), each.left, each.right, strict=True)
        for (low, high), left, right in pairs:
            inside = (low < across) & (across < high) & (left < along) & (along < right)
            inside &= case.beam == each.beam
            assert inside.sum() * width == pytest.approx(right - left)
            weights[inside] += each.weight
    return weights


def assert_obeys(apertures, limits):
    assert len(apertures) <= limits.count
    for each in apertures:
        gaps = each.right - each.left
        assert each.weight > 0 and each.weight >= limits.min_weight
        assert gaps.any() and (gaps[gaps != 0] >= max(limits.min_opening_mm, 1e-3)).all()
        if not limits.interdigitation:
            assert (each.left[1:] <= each.right[:-1]).all()
            assert (each.left[:-1] <= each.right[1:]).all()


@pytest.mark.parametrize("unit", [1.0, 1e-5, 1e4])
def test_the_verdict_is_that_of_the_apertures(unit):
    case = phantom(unit)
    outcome = plan(case, GOALS, apertures=16)
    assert outcome.met and outcome.free_fluence.met
    assert_obeys(outcome.apertures, LeafLimits(16))
    np.testing.assert_allclose(fluence(case, outcome.apertures, 5), outcome.weights, rtol=1e-12)
    assert_meets_goals(case, outcome.weights)


def test_the_example_is_met_under_all_limits_on_the_leaves():
    case, goals = (
        example_case(),
        "OuterTarget: D95% >= 50 Gy\nBODY: Max <= 60 Gy\nCore: Max <= 35 Gy",
    )
    width = np.diff(np.unique(case.beamlet_position_mm[:, 0])).min()
    least = 1.5
    limits = {"min_aperture_weight": least, "min_opening_mm": 2 * width, "interdigitation": False}
    outcome = plan(case, goals, apertures=30, **limits)
    assert outcome.met
    assert_obeys(outcome.apertures, LeafLimits(30, least, 2 * width, False))
    np.testing.assert_allclose(fluence(case, outcome.apertures, width), outcome.weights)


def test_too_few_apertures_are_no_success():
    outcome = plan(phantom(), GOALS, apertures=1)
    assert not outcome.met and len(outcome.apertures) == 1
    assert any("A free fluence meets" in note for note in outcome.notes)


def test_an_objective_is_pursued():
    plain = plan(phantom(), GOALS, apertures=20)
    wished = plan(phantom(), GOALS + "minimize Cord: Mean", apertures=20)
    assert wished.met
    assert wished.objectives["minimize Cord: Mean"] < plain.dose[phantom().region("Cord")].mean()


@pytest.mark.parametrize(
    ("goals", "options"),
    [
        (GOALS, {"dose_model": lambda dose: dose * (1 + dose / 200)}),
        (GOALS, {"spare": False}),
        (GOALS + "Cord: gEUD(a=4) <= 22 Gy", {}),
        ("PTV: D95% >= 48 Gy, robust\nBody: Max <= 62 Gy", {}),
    ],
)
def test_models_and_other_goals_are_met(goals, options):
    case = uncertain_phantom(quantities={})
    assert plan(case, goals, apertures=24, **options).met


def test_a_stored_objective_is_lowered():
    case = phantom()
    terms = (
        Penalty("PTV", "SquaredDeviation", 50, penalty=100),
        Penalty("Cord", "MeanDose", 0, power=1),
    )
    case.stored_problem = StoredProblem(penalties=(*terms, Penalty("Body", "MaxDVH", 30, 20)))
    outcome = plan(case, apertures=24)
    assert sum(outcome.objectives.values()) < 1.3 * sum(outcome.free_fluence.objectives.values())


def test_in_a_conflict_the_first_priority_holds():
    outcome = plan(
        phantom(), "PTV: Min >= 50 Gy, priority 1\nBody: Max <= 45 Gy, priority 2", apertures=18
    )
    assert [goal.met for goal in outcome.goals] == [True, False]
    assert outcome.goals[1].value < 55


def test_a_stopped_run_has_apertures_and_resumes_to_the_same_plan(tmp_path, monkeypatch):
    whole, rounds, next_round = plan(phantom(), GOALS, apertures=16), [], Shaping._round

    def counted(shaping):
        rounds.append(shaping.round)
        if len(rounds) == 13:
            raise KeyboardInterrupt
        next_round(shaping)

    monkeypatch.setattr(Shaping, "_round", counted)
    monkeypatch.setattr("torchsfp.radiotherapy.planning.shaping._CHECKPOINT_SECONDS", 0)
    stopped = plan(phantom(), GOALS, apertures=16, checkpoint_dir=tmp_path)
    np.testing.assert_allclose(fluence(phantom(), stopped.apertures, 5), stopped.weights)
    resumed = plan(phantom(), GOALS, apertures=16, checkpoint_dir=tmp_path)
    assert rounds[13] == 12
    np.testing.assert_array_equal(resumed.weights, whole.weights)
    with pytest.raises(ValueError, match="other settings of the apertures"):
        plan(phantom(), GOALS, apertures=17, checkpoint_dir=tmp_path)


def test_a_run_without_time_still_gives_apertures():
    outcome = plan(phantom(), GOALS, apertures=6, time_limit=0)
    assert outcome.status == "time_limit" and outcome.apertures
    np.testing.assert_allclose(fluence(phantom(), outcome.apertures, 5), outcome.weights)


@pytest.mark.parametrize(
    ("layout", "options", "message"),
    [
        ({"beamlet_position_mm": None}, {}, "each beamlet's position"),
        ({"beamlet_position_mm": np.zeros((72, 2))}, {}, "protons"),
        ({"rbe": 1.1}, {}, "protons"),
        ({}, {"apertures": 0}, "number of apertures"),
        ({}, {"apertures": None, "interdigitation": False}, "need apertures"),
        ({}, {"min_opening_mm": 61}, "least opening"),
        ({}, {"max_weight": 3}, "no bounds of its own"),
        ({}, {"smooth": "fluence"}, "smoothing"),
    ],
)
def test_what_leaves_cannot_do_is_refused(layout, options, message):
    old = phantom()
    layout = {"beam": old.beam, "beamlet_position_mm": old.beamlet_position_mm} | layout
    with pytest.raises(ValueError, match=message):
        plan(Case(old.matrix, old.structures, **layout), GOALS, **{"apertures": 5} | options)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 2), st.booleans())
def test_the_cheapest_aperture_is_that_of_enumeration(seed, gap, crosses):
    random = np.random.default_rng(seed)
    gradient = random.normal(size=12)
    cells = np.where(random.random((3, 4)) < 0.8, np.arange(12).reshape(3, 4), -1)

    def cost(tips):
        opened = np.concatenate([row[a:b] for row, (a, b) in zip(cells, tips, strict=True)])
        touch = all(a <= d and c <= b for (a, b), (c, d) in itertools.pairwise(tips))
        return gradient[opened].sum() if (opened >= 0).all() and (crosses or touch) else np.inf

    spans = [(a, b) for a in range(5) for b in range(a, 5) if not 0 < b - a < gap]
    tips = np.zeros((3, 2), np.int64)
    found = cheapest_tips(gradient, cells, gap, crosses, tips)
    assert found == pytest.approx(min(map(cost, itertools.product(spans, repeat=3))))
    assert cost(tips) == pytest.approx(found)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.3]), st.sampled_from([0, 7]), st.booleans())
def test_leaves_obey_their_limits_on_ragged_fields(seed, weight, opening, crosses):
    random = np.random.default_rng(seed)
    beam, row, column = np.nonzero(random.random((2, 5, 7)) < 0.85)
    places = 5.0 * np.c_[column - 3, row]
    case = Case(np.ones((1, len(beam))), {}, beam=beam, beamlet_position_mm=places)
    collimator = Collimator(case, limits := LeafLimits(7, weight, opening, crosses))
    segments = sequenced(collimator, wanted := random.random(len(beam)))
    assert_obeys(apertures := collimator.apertures(segments), limits)
    np.testing.assert_allclose(got := fluence(case, apertures, 5), collimator.fluence(segments))
    assert np.linalg.norm(got - wanted) < 0.8 * np.linalg.norm(wanted)


def test_the_run_folder_has_the_table_and_the_pictures(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    save_case(case := phantom(), "case.npz")
    Path("goals.txt").write_text(GOALS)
    command = ["plan", "case.npz", "--goals", "goals.txt", "--out", "run"]
    assert main([*command, "--apertures", "16", "--no-interdigitation"]) == 0
    assert "times the least possible" in capsys.readouterr().out
    weights, along = np.zeros(72), case.beamlet_position_mm[:, 0]
    rows = list(csv.DictReader(Path("run/apertures.csv").read_text("utf-8-sig").splitlines()))
    for row in rows:
        inside = (float(row["left_mm"]) < along) & (along < float(row["right_mm"]))
        weights[inside & (case.beam == int(row["beam"]))] += float(row["weight"])
    np.testing.assert_allclose(weights, np.load("run/weights.npy"))
    delivery = json.loads(Path("run/summary.json").read_text())["delivery"]
    least = np.diff(weights.reshape(6, 12), prepend=0).clip(0).sum()
    assert delivery["apertures"] == len(rows) and len(delivery["costs"]) == 5
    assert delivery["least_weight"] == pytest.approx(least)
    page = Path("run/report.html").read_text("utf-8")
    assert "<h2>Delivery</h2>" in page and 'alt="Apertures"' in page
    assert main([*command, "--overwrite"]) == 0
    assert not Path("run/apertures.csv").exists()
