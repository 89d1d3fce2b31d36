import cvxpy
import pytest

from tests.helpers import solve_cvxpy
from tests.radiotherapy.phantom import phantom
from torchsfp.radiotherapy import load_goals, plan
from torchsfp.radiotherapy.report.summary import as_json, as_text

CASE = phantom()
ROWS = {name: CASE.matrix[rows].toarray() for name, rows in CASE.structures.items()}
GOALS = "Body: Mean <= 3 Gy\nPTV: Min >= 50 Gy\nPTV: Max <= 58 Gy\nCord: Max <= 30 Gy"


def test_without_priorities_only_the_last_in_the_clinics_order_gives_way():
    outcome = plan(CASE, GOALS)
    assert [goal.met for goal in outcome.goals] == [False, True, True, True]
    assert any("clinic's order" in note for note in outcome.notes)
    x = cvxpy.Variable(72, nonneg=True)
    others = [ROWS["PTV"] @ x >= 50, ROWS["PTV"] @ x <= 58, ROWS["Cord"] @ x <= 30]
    (conflict,) = outcome.conflicts
    assert conflict.nearest == pytest.approx(
        solve_cvxpy(cvxpy.mean(ROWS["Body"] @ x), others), abs=0.02
    )
    assert conflict.nearest <= outcome.goals[0].value <= 1.01 * conflict.nearest
    assert f"could reach {conflict.nearest:.2f} Gy" in as_text(outcome)
    assert '"nearest"' in as_json(outcome)


def test_a_shared_compromise_spreads_the_miss():
    outcome = plan(CASE, GOALS, compromise="shared")
    assert [goal.met for goal in outcome.goals[:2]] == [False, False]
    assert not any("clinic's order" in note for note in outcome.notes)


def test_an_organs_maximum_comes_before_coverage():
    outcome = plan(CASE, "PTV: Min >= 50 Gy\n(PTV + 10 mm) - PTV: D2% <= 10 Gy", max_weight=30)
    assert [goal.met for goal in outcome.goals] == [False, True]


def test_priorities_overrule_that_order():
    outcome = plan(CASE, "Body: Mean <= 3 Gy, priority 1\nPTV: Min >= 50 Gy")
    assert [goal.met for goal in outcome.goals] == [True, False]


def test_a_variation_is_the_fallback(tmp_path):
    (tmp_path / "goals.csv").write_text(
        "Structure ID,Structure Code,Aliases,DVH Objective,Evaluator,Variation,Priority\n"
        "PTV,,,Min[Gy],>=60,52,1\nPTV,,,Max[Gy],<=50,57,2\n"
    )
    outcome = plan(CASE, load_goals(tmp_path / "goals.csv"))
    assert outcome.acceptable
    assert not outcome.met
    assert outcome.goals[0].value > 55  # what the variations leave goes to the first priority


def test_an_unknown_compromise_is_refused():
    with pytest.raises(ValueError, match="the compromise must be"):
        plan(CASE, GOALS, compromise="fair")
