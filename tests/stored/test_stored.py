"""Files as each format version wrote them. They are never regenerated."""

import shutil
from pathlib import Path

import pytest
import scipy.sparse
import torch

import torchsfp as sfp
from tests.helpers import assert_close
from torchsfp.radiotherapy import load_case, load_weights, plan

FIRST = Path(__file__).with_name("version-1")
GOALS = "T: Min >= 10 Gy\nO: V5Gy <= 50%"
SOLVERS = {
    "default": None,
    "accelerated": sfp.Accelerated(sfp.MM(), secants=1),
    "cq": sfp.CQ(),
    "working-set": sfp.WorkingSet(sfp.LBFGS(), steps=1),
    "subgradient": sfp.SubgradientProjection(perturbation=sfp.HeavyBall()),
    "product-space": sfp.ProductSpace(),
    "superiorized": sfp.Superiorized(sfp.StringAveraging(), torch.sum, restart_every=3),
}


def solve(name, max_iter, **options):
    matrix = scipy.sparse.csr_array([[1.0, 2, 0], [3, 1, 1], [0, 1, 4], [2, 2, 2]])
    slabs = sfp.Constraint(sfp.Box([4, 7, 13, 11], [5, 8, 14, 12]), matrix, name="slabs")
    x0 = [[9, 0, 9], [1, 2, 3]] if name == "cq" else [90, 0, 9]
    problem = sfp.Problem(slabs, sfp.NonNegative())
    return sfp.solve(problem, x0, SOLVERS[name], max_iter=max_iter, **options)


@pytest.mark.parametrize("name", SOLVERS)
def test_a_checkpoint_resumes(name, tmp_path):
    seen, path = [], shutil.copy(FIRST / f"{name}.pt", tmp_path)
    resumed = solve(name, 5, checkpoint=path, callbacks=[lambda run: seen.append(run.iteration)])
    assert seen[0] == 2
    assert_close(resumed.x, solve(name, 5).x, 1e-7)


def test_a_case_opens_whole():
    case = load_case(FIRST / "case.npz")
    assert case.matrix.toarray().tolist() == [[1, 1], [0, 3], [1, 1], [0, 0]]
    assert {n: rows.tolist() for n, rows in case.structures.items()} == {"T": [0], "O": [1, 2]}
    assert (case.grid_shape, tuple(case.voxel_size_mm)) == ((1, 2, 2), (5, 3, 2))
    assert (case.beam.tolist(), case.beamlet_position_mm.tolist()) == ([1, 2], [[0, 5], [5, 0]])
    assert case.beam_angles == {1: (0, 0), 2: (90, 10)}
    assert (case.fractions, case.dose_label, case.notes) == (30, "physical dose", ("A note.",))
    assert "\n".join(goal.text for goal in case.stored_goals) == GOALS


@pytest.mark.parametrize("suffix", ["npy", "csv", "mat"])
def test_weights_open(suffix):
    weights = load_weights(FIRST / f"weights.{suffix}", load_case(FIRST / "case.npz"))
    assert weights.tolist() == [0.1, 1 / 3]


def test_a_plan_resumes(tmp_path):
    folder = shutil.copytree(FIRST / "plan", tmp_path / "plan")
    assert plan(load_case(FIRST / "case.npz"), checkpoint_dir=folder).met
