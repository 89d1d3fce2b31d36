from dataclasses import replace

import pytest

import torchsfp as sfp
from tests.radiotherapy.phantom import GOALS, assert_meets_goals, phantom
from torchsfp.radiotherapy import plan
from torchsfp.radiotherapy.planning.methods import METHODS

FORMER = {
    "lbfgs": sfp.WorkingSet(sfp.LBFGS(), 15),
    "mm": sfp.WorkingSet(sfp.Accelerated(sfp.MM()), 5),
    "string-averaging": sfp.WorkingSet(sfp.StringAveraging(relaxation=1.9)),
    "subgradient": sfp.WorkingSet(
        sfp.SubgradientProjection("simultaneous", 1.9, sfp.SurrogateConstraint())
    ),
}


@pytest.mark.parametrize("method", FORMER)
def test_a_plan_begun_with_the_former_solver_resumes(method, tmp_path, monkeypatch):
    case, solver = phantom(), FORMER[method]
    options = {"method": method, "spare": False, "checkpoint_dir": tmp_path}
    with monkeypatch.context() as patch:
        patch.setitem(METHODS, method, replace(METHODS[method], solver=solver))
        assert not plan(case, GOALS, time_limit=0, **options).met
    assert list(tmp_path.iterdir())
    assert_meets_goals(case, plan(case, GOALS, **options).weights)
