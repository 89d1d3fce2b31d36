"""Files as each format version wrote them. They are never regenerated."""

import dataclasses
import json
import pickle
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import torchsfp as sfp
from tests.helpers import assert_close, tensor
from tests.stored import objects
from torchsfp import cli
from torchsfp.radiotherapy import load_case, load_weights, parse_goals, plan, save_run

FIRST = Path(__file__).with_name("version-1")
SECOND = FIRST.with_name("version-2")  # of the checkpoint
each_release = pytest.mark.parametrize("release", [FIRST, SECOND], ids=lambda path: path.name)
GOALS = "T: Min >= 10 Gy\nO: V5Gy <= 50%"
SOLVERS = {
    "default": None,
    "default-batch": None,
    "default-nonlinear": None,
    "accelerated": sfp.Accelerated(sfp.MM(), secants=1),
    "cq": sfp.CQ(),
    "working-set": sfp.WorkingSet(sfp.LBFGS(), steps=1),
    "subgradient": sfp.SubgradientProjection(perturbation=sfp.HeavyBall()),
    "product-space": sfp.ProductSpace(),
    "superiorized": sfp.Superiorized(sfp.StringAveraging(), torch.sum, restart_every=3),
}
BATCHES = {"cq": [[9, 0, 9], [1, 2, 3]], "default-batch": [[90, 0, 9], [1, 2, 3], [0, 50, 0]]}


def unpickled(name, release=FIRST):
    return pickle.loads((release / "pickles" / f"{name}.pkl").read_bytes())


def solve(name, **options):
    if name == "default-nonlinear":
        problem = sfp.Problem(sfp.Constraint(sfp.Point([0.5, -0.2]), torch.tanh))
        return sfp.solve(problem, [2.0, 1.0], **options)
    x0 = BATCHES.get(name, [90, 0, 9])
    return sfp.solve(objects.slabs(), x0, SOLVERS[name], **options)


def in_slabs(x):
    image = np.atleast_2d(x.numpy()) @ np.array([[1, 2, 0], [3, 1, 1], [0, 1, 4], [2, 2, 2]]).T
    return (abs(image - [4.5, 7.5, 13.5, 11.5]) <= 0.5 + 1e-8).all() and (x >= 0).all()


@pytest.mark.parametrize("name", SOLVERS)
def test_a_checkpoint_resumes_and_finishes(name, tmp_path):
    seen, path = [], shutil.copy(FIRST / f"{name}.pt", tmp_path)
    resumed = solve(name, checkpoint=path, callbacks=[lambda run: seen.append(run.iteration)])
    assert seen[0] == 2
    assert set(np.atleast_1d(resumed.status)) == {"feasible"}
    assert len(resumed.history["proximity"]) == seen[-1] + 1
    if name == "default-nonlinear":
        assert_close(resumed.x, np.arctanh([0.5, -0.2]), 1e-7)
    else:
        assert in_slabs(resumed.x)


@pytest.mark.parametrize("name", objects.runs())
def test_a_checkpoint_of_the_second_format_resumes_and_finishes(name, tmp_path):
    (run, iteration), seen = objects.runs()[name], []
    path = shutil.copy(SECOND / f"{name}.pt", tmp_path)
    resumed = run(checkpoint=path, callbacks=[lambda state: seen.append(state.iteration)])
    assert (seen[0], set(np.atleast_1d(resumed.status))) == (iteration, {"feasible"})
    assert resumed.optimal is None or np.all(np.asarray(resumed.optimal))
    assert_close(resumed.x, torch.ones_like(resumed.x), 1e-5)
    assert torch.equal(run(checkpoint=path).x, resumed.x)  # as it has now been written


def test_a_finished_plan_of_the_second_format_is_replayed(tmp_path):
    folder = shutil.copytree(SECOND / "smoothed", tmp_path / "plan")

    def iterations():
        return {path.name: torch.load(path)["iteration"] for path in folder.iterdir()}

    before = iterations()
    assert objects.smoothed_plan(checkpoint_dir=folder).met
    assert iterations() == before


@pytest.mark.parametrize("method", ["lbfgs", "mm"])
@pytest.mark.parametrize("solves", [1, None])
def test_a_plan_of_the_second_format_resumes(method, solves, tmp_path):
    folder = shutil.copytree(SECOND / method, tmp_path / "plan")
    for path in sorted(folder.iterdir())[solves:] if solves else ():
        path.unlink()
    outcome = plan(load_case(FIRST / "case.npz"), method=method, checkpoint_dir=folder)
    assert outcome.met


@pytest.mark.parametrize("pickled", [False, True])
def test_a_case_opens_whole(pickled):
    case = unpickled("case") if pickled else load_case(FIRST / "case.npz")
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


@pytest.mark.parametrize(
    ("release", "solves"), [(FIRST, 1), (FIRST, 5), (FIRST, 18), (SECOND, 4), (SECOND, None)]
)
def test_a_run_folder_resumes_wherever_it_stopped(release, solves, tmp_path):
    folder = shutil.copytree(release / "run", tmp_path / "run")
    for path in sorted(folder.glob("checkpoints/*"))[solves:] if solves else ():
        path.unlink()
    files = [FIRST / "case.npz", "--goals", FIRST / "goals.txt", "--out", folder]
    files += ["--smooth", "dose"] if release is SECOND else []
    assert cli.main(["plan", *map(str, files), "--resume"]) == 0
    old, new = (json.loads((f / "summary.json").read_text()) for f in (release / "run", folder))
    assert set(old) <= set(new)
    for before, after in zip(old["goals"], new["goals"], strict=True):
        assert set(before) <= set(after)
        assert (after["text"], after["met"]) == (before["text"], True)
    assert new["objectives"][0]["value"] == pytest.approx(5, abs=0.1)  # half of T's dose


def test_a_run_folders_weights_are_judged_as_they_were(tmp_path):
    files = [FIRST / "case.npz", "--goals", FIRST / "goals.txt", "--out", tmp_path]
    assert (
        cli.main(["evaluate", *map(str, files), "--weights", str(FIRST / "run/weights.csv")]) == 0
    )
    old, new = (json.loads((f / "summary.json").read_text()) for f in (FIRST / "run", tmp_path))
    for before, after in zip(old["goals"], new["goals"], strict=True):
        assert {key: after[key] for key in before} == pytest.approx(before)


@each_release
def test_a_pickled_problem_has_its_value_and_is_solved(release):
    problem, x = unpickled("problem", release), tensor([0.3, 0.9, 0.2, 0.1])
    assert_close(problem(x), objects.every_set()(x))
    assert sfp.solve(problem, x).status == "feasible"
    assert repr(problem) == repr(objects.every_set())


def test_a_state_dict_loads():
    problem, x = objects.every_set(), tensor([0.3, 0.9, 0.2, 0.1])
    problem.constraints[0].set.radius.fill_(0.01)
    problem.load_state_dict(torch.load(FIRST / "state_dict.pt", weights_only=True))
    assert_close(problem(x), objects.every_set()(x))


@each_release
def test_pickled_solvers_solve(release):
    for old, new in zip(unpickled("solvers", release), objects.solvers(), strict=True):
        assert repr(old) == repr(new)
        assert in_slabs(sfp.solve(objects.slabs(), [90, 0, 9], old).x)


@each_release
def test_pickled_callbacks_write(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sfp.solve(objects.slabs(), [90, 0, 9], callbacks=unpickled("callbacks", release))
    assert (tmp_path / "run.pt").exists() and list(tmp_path.glob("logs/events*"))


@each_release
def test_pickled_dose_functions_have_their_values(release):
    values = [
        float(function(tensor([1.0, 2.0]))) for function in unpickled("dose_functions", release)
    ]
    assert values == [0.5, 2.5, 8, 0.5]


@each_release
def test_pickled_results_open(release):
    result, program = unpickled("result", release), unpickled("program", release)
    assert result.status is sfp.Status.FEASIBLE and in_slabs(result.x)
    assert len(result.history["proximity"]) == result.iterations + 1
    assert str(result).startswith("feasible") and "iterations=4" in repr(result)
    assert_close(torch.cat([program.x, program.multipliers]), [1, 1.5, 0, 1], 1e-6)
    assert dataclasses.asdict(program)["infeasible"] is False


@each_release
def test_pickled_goals_are_planned_on_a_pickled_case(release):
    goals = unpickled("goals", release)
    assert goals == parse_goals(objects.GOALS)
    assert plan(unpickled("case", release), goals).met


@pytest.mark.parametrize("name", ["outcome", "missed"])
@each_release
def test_a_pickled_outcome_is_reported(release, name, tmp_path):
    outcome = unpickled(name, release)
    assert outcome.met == (name == "outcome")
    assert outcome.dose.tolist() == (outcome.case.matrix @ outcome.weights).tolist()
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        save_run(outcome, tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert len(summary["conflicts"]) == (0 if outcome.met else {FIRST: 2, SECOND: 1}[release])
    assert "T: Min &gt;= 10 Gy" in (tmp_path / "report.html").read_text("utf-8")


@each_release
def test_every_call_is_still_accepted(release):
    """Parameters keep their places and defaults, and new ones are optional."""
    now = objects.signatures()
    # The default has become the policy's choice, and this value still gives the old method.
    now["torchsfp.minimize"].append(["method", "KEYWORD_ONLY", "'multipliers'"])
    for name, before in json.loads((release / "signatures.json").read_text()).items():
        positional = [p for p in before if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert [p[0] for p in now[name][: len(positional)]] == [p[0] for p in positional], name
        assert all(p in now[name] for p in before), name
        added = [p for p in now[name] if p not in before]
        assert all(default is not None or "VAR" in kind for _, kind, default in added), name


@each_release
def test_every_flag_is_still_accepted(release):
    now = objects.flags(cli._parser())
    for flag, (default, choices, count) in json.loads((release / "flags.json").read_text()).items():
        assert (now[flag][0], now[flag][2]) == (default, count), flag
        assert set(choices) <= set(now[flag][1]), flag


def test_a_pickled_optimum_opens():
    result = unpickled("optimum", SECOND)
    assert result.optimal and "optimal=True" in repr(result)
    assert_close(torch.cat([result.x, result.multipliers[0]]), [1, 1, 4, 4], 1e-6)
    assert in_slabs(sfp.solve(objects.slabs(), [90, 0, 9], unpickled("newton", SECOND)).x)
