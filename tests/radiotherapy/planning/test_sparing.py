import numpy as np
import pytest
import scipy.ndimage

from tests.radiotherapy.phantom import GOALS, assert_meets_goals, doses, phantom
from torchsfp import cli
from torchsfp.radiotherapy import Case, example_case, plan, save_case
from torchsfp.radiotherapy.case.margins import distances_to
from torchsfp.radiotherapy.planning.stages import Journal

CASE = phantom()
COVERAGE = "PTV: D95% >= 50 Gy\nCord: Max <= 45 Gy"


def test_sparing_lowers_healthy_dose_and_keeps_the_goals():
    first, spared = plan(CASE, GOALS, spare=False), plan(CASE, GOALS)
    assert_meets_goals(CASE, spared.weights)
    before, after = doses(CASE, first.weights), doses(CASE, spared.weights)
    assert after["Rest"].mean() < 0.95 * before["Rest"].mean()
    assert after["Cord"].mean() < before["Cord"].mean()
    assert first.before_sparing is None
    np.testing.assert_array_equal(spared.before_sparing.weights, first.weights)


def test_a_phantom_gets_a_conformal_even_and_smooth_plan():
    case, goals = example_case(), "OuterTarget: D95% >= 50 Gy\nCore: Max <= 30 Gy"
    first, spared = plan(case, goals, spare=False), plan(case, goals)
    target = np.zeros(case.shape[0], bool)
    target[case.structures["OuterTarget"]] = True
    mm = scipy.ndimage.distance_transform_edt(~target.reshape(case.grid_shape), 7.5).ravel()
    assert spared.met
    assert (spared.dose[~target] >= 50).sum() < (first.dose[~target] >= 50).sum() / 2
    assert spared.dose[mm > 20].max() < 0.85 * first.dose[mm > 20].max()
    assert 45 < spared.dose[target].min() < spared.dose[target].max() < 60
    assert spared.weights.max() < 8 * spared.weights.mean()


def test_a_target_with_only_a_mean_stays_even():
    found = doses(CASE, plan(CASE, "PTV: Mean >= 50 Gy\nCord: Mean <= 30 Gy").weights)["PTV"]
    assert 42 < found[-1] < found[0] < 58


def test_names_and_dose_levels_do_not_matter():
    renamed = phantom()
    renamed.structures = {name[::-1]: rows for name, rows in CASE.structures.items()}
    plain = plan(CASE, COVERAGE)
    other = plan(renamed, "VTP: D95% >= 6.25 Gy\ndroC: Max <= 5.625 Gy")
    np.testing.assert_allclose(8 * other.dose, plain.dose, atol=1e-3)


def test_a_bare_matrix_is_spared_as_far_as_it_can_be():
    bare = Case(CASE.matrix, CASE.structures)
    first, spared = plan(bare, COVERAGE, spare=False), plan(bare, COVERAGE)
    assert spared.met
    assert spared.dose.sum() < 0.9 * first.dose.sum()
    assert any("no grid" in note for note in spared.notes)
    assert any("smooth the fluence" in note for note in spared.notes)


@pytest.mark.parametrize("calls", [1, 2, 5])
def test_an_interrupted_run_keeps_its_best_plan_and_resumes(calls, tmp_path, monkeypatch):
    def interrupt(journal, run):
        watch(journal, run)
        if "objective" in run.scalars and run.iteration == calls:
            raise KeyboardInterrupt

    watch = Journal.__call__
    with monkeypatch.context() as patch:
        patch.setattr(Journal, "__call__", interrupt)
        stopped = plan(CASE, GOALS, checkpoint_dir=tmp_path)
    assert_meets_goals(CASE, stopped.weights)
    assert any("cut short" in note for note in stopped.notes)
    resumed = plan(CASE, GOALS, checkpoint_dir=tmp_path)
    np.testing.assert_array_equal(resumed.weights, plan(CASE, GOALS).weights)


def test_the_command_spares_unless_told_not_to(tmp_path, capsys):
    save_case(CASE, tmp_path / "case.npz")
    (tmp_path / "goals.txt").write_text(GOALS)
    arguments = ["plan", str(tmp_path / "case.npz"), "--goals", str(tmp_path / "goals.txt")]
    assert cli.main([*arguments, "--out", str(tmp_path / "spared")]) == 0
    assert "Sparing took" in capsys.readouterr().out
    assert cli.main([*arguments, "--out", str(tmp_path / "first"), "--no-spare"]) == 0
    weights = np.load(tmp_path / "first/weights.npy")
    np.testing.assert_array_equal(weights, plan(CASE, GOALS, spare=False).weights)


@pytest.mark.parametrize("shape", [(1, 9, 8), (5, 6, 7)])
@pytest.mark.parametrize("share", [0.05, 0.9])
def test_distances_are_those_of_the_distance_transform(shape, share):
    inside = np.random.default_rng(0).random(shape) < share
    expected = scipy.ndimage.distance_transform_edt(~inside, (3.0, 2.0, 1.0))[~inside]
    found = distances_to(np.flatnonzero(inside), np.flatnonzero(~inside), shape, (3, 2, 1), 99)
    np.testing.assert_allclose(found, expected)
