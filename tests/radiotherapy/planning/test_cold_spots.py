import numpy as np
import pytest
import scipy.optimize
import torch

from tests.radiotherapy.phantom import REGION_GOALS, phantom
from torchsfp.radiotherapy import Case, plan
from torchsfp.radiotherapy.case.fluence import fluence_layout
from torchsfp.radiotherapy.planning import wishes
from torchsfp.radiotherapy.planning.fluence_costs import LongRows


def with_skin(share):
    """One voxel of the target gets only this share of its dose."""
    case = phantom()
    matrix = case.matrix.toarray()
    matrix[case.structures["PTV"][0]] *= share
    layout = {"beam": case.beam, "beamlet_position_mm": case.beamlet_position_mm}
    return Case(matrix, case.structures, grid_shape=case.grid_shape, voxel_size_mm=5.0, **layout)


@pytest.mark.parametrize("options", [{}, {"apertures": 18}])
def test_a_voxel_whose_dose_comes_dear_keeps_its_floor(options):
    case = with_skin(0.6)
    outcome = plan(case, "PTV: D95% >= 50 Gy\nBody: Max <= 80 Gy", **options)
    assert outcome.met and outcome.dose[case.structures["PTV"]].min() >= 45


def test_a_floor_that_cannot_hold_costs_neither_goals_nor_sparing():
    outcome = plan(with_skin(0.01), "PTV: D95% >= 50 Gy\nBody: Max <= 60 Gy")
    assert outcome.met and outcome.dose.mean() < outcome.before_sparing.dose.mean()


def test_only_long_rows_cost():
    cost = LongRows(fluence_layout(phantom()), ones := torch.ones(72, dtype=torch.float64))
    assert cost(3 * ones) == 0
    spiky = ones.index_fill(0, torch.tensor([2, 6]), 4.0)  # steps of 1, 3 and 3 in one of six beams
    assert float(cost(spiky)) == pytest.approx((7 - 4) ** 2 / 6, rel=0.1)


def test_the_stated_distance_covers_the_optimum(monkeypatch):
    case, estimates, note = phantom(), [], wishes.distance_note
    monkeypatch.setattr(wishes, "is_small", lambda *_: False)
    monkeypatch.setattr(
        "torchsfp.radiotherapy.planning.course.distance_note",
        lambda stages, wish: estimates.append(stages.best_possible) or note(stages, wish),
    )
    plan(case, REGION_GOALS + "\nminimize Cord: Mean", spare=False)
    target, cord = (case.matrix.toarray()[case.structures[name]] for name in ("PTV", "Cord"))
    limits = np.repeat([-48, 58, 40], [len(target), len(target), len(cord)])
    best = scipy.optimize.linprog(cord.mean(0), np.r_[-target, target, cord], limits).fun
    assert len(estimates) == 1 and estimates[0] <= best + 1e-3
