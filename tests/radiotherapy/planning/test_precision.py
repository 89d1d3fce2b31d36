"""Plans on the path for other devices, which iterate in float32 and are judged in float64."""

import numpy as np
import pytest
import torch

from tests.other_device import other_device
from tests.radiotherapy.phantom import GOALS, REGION_GOALS, assert_meets_goals, phantom
from torchsfp.linalg import threads
from torchsfp.radiotherapy import Case, plan
from torchsfp.radiotherapy.case.influence import Influence
from torchsfp.radiotherapy.planning.conflicts import BOUNDS
from torchsfp.radiotherapy.planning.dose_bounds import DoseBounds
from torchsfp.radiotherapy.planning.methods import by_region
from torchsfp.radiotherapy.planning.sparing import Sparing
from torchsfp.radiotherapy.planning.stages import Journal

CASE = phantom()


@pytest.fixture
def dtypes(monkeypatch):
    """Those of a plan's solves."""
    seen, start = set(), Journal.start
    monkeypatch.setattr(Journal, "start", lambda j, run: (seen.add(run.x.dtype), start(j, run)))
    return seen


def test_sparing_does_as_well_in_float32(dtypes, monkeypatch):
    on_cpu = plan(CASE, GOALS)
    assert dtypes == {torch.float64}
    dtypes.clear()
    monkeypatch.setattr(threads, "CPU_IS_HOST", False)
    outcome = plan(CASE, GOALS)
    assert dtypes == {torch.float32}
    assert outcome.weights.dtype == np.float64
    assert_meets_goals(CASE, outcome.weights)
    np.testing.assert_allclose(outcome.dose, CASE.matrix.toarray() @ outcome.weights, rtol=1e-13)
    assert outcome.dose.mean() == pytest.approx(on_cpu.dose.mean(), rel=0.01)


def test_wishes_and_a_conflict_leave_nothing_on_the_host():
    case = Case(
        np.array([[1.0, 0.1], [0.1, 1], [0.5, 0.2], [0.2, 0.6]]), {"T": [0, 1], "A": [2], "B": [3]}
    )
    goals = "T: Min >= 50 Gy, priority 1\nA: Max <= 15 Gy, priority 2\nminimize B: Mean"
    with other_device() as device:
        outcome = plan(case, goals, device=device)
    assert [verdict.met for verdict in outcome.goals] == [True, False]
    assert outcome.conflicts[0].against == (outcome.goals[0].text,)
    # Both organs get least where the target has just its dose.
    np.testing.assert_allclose(outcome.weights, 50 / 1.1, rtol=0.02)


def test_a_regions_rows_are_on_the_device():
    with other_device() as device:
        bounds = DoseBounds(Influence(CASE, device))
        bound = bounds.of_goal(plan(CASE, REGION_GOALS, spare=False).criteria[0], None)
        assert {held.device for held in by_region(bound, 0.1).map.buffers()} == {device}


def test_a_goal_that_holds_only_in_float32_is_pursued_further(device_path):
    """Float32 rounds both the entry and the limit to 1."""
    case = Case(np.array([[1 + 4e-8]]), {"T": [0]})
    outcome = plan(case, "T: Max <= 1.00000001 Gy", start=[1.0], spare=False)
    assert outcome.met
    assert outcome.weights[0] * (1 + 4e-8) <= 1.00000001


@pytest.mark.parametrize("most", [0.1, 0.7], ids=["rounded-up", "rounded-down"])
def test_bounds_that_float32_cannot_hold(most, device_path):
    outcome = plan(Case(np.eye(2), {"T": [0, 1]}), "T: Min >= 1 Gy", max_weight=most, spare=False)
    assert outcome.weights.tolist() == [most, most]
    assert outcome.conflicts[0].against == (BOUNDS,)


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_extreme_units_stay_in_float64(unit, device_path):
    case = phantom(unit)
    assert_meets_goals(case, plan(case, GOALS, spare=False).weights)


@pytest.mark.parametrize("began_on_host", [True, False])
def test_a_resumed_plan_keeps_its_precision(began_on_host, dtypes, tmp_path, monkeypatch):
    weights = []
    for is_host in (began_on_host, not began_on_host):
        monkeypatch.setattr(threads, "CPU_IS_HOST", is_host)
        weights.append(plan(CASE, GOALS, spare=False, checkpoint_dir=tmp_path).weights)
    assert dtypes == {torch.float64 if began_on_host else torch.float32}
    np.testing.assert_allclose(*weights, rtol=1e-6)


def test_a_device_without_memory_costs_no_plan(monkeypatch):
    def full(*_):
        raise torch.OutOfMemoryError

    def fill_up(_, stages, held):
        stages.influence.matrix.product = full
        full()

    monkeypatch.setattr(Sparing, "lower", fill_up)
    with other_device() as device:
        outcome = plan(CASE, GOALS, device=device)
    assert_meets_goals(CASE, outcome.weights)
    assert outcome.met
    assert any("out of memory" in note for note in outcome.notes)


def test_mps_is_refused():
    with pytest.raises(ValueError, match="mps has no float64"):
        plan(CASE, GOALS, device="mps")
