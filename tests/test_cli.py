import csv
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchsfp
from tests.radiotherapy.phantom import GOALS, assert_meets_goals, phantom
from torchsfp.cli import main
from torchsfp.radiotherapy import Case, save_case
from torchsfp.radiotherapy.report import figures, run_folder

CASE = phantom()
PLAN = ["plan", "case.npz", "--goals", "goals.txt"]
CONFLICT = "PTV: Min >= 60 Gy\nPTV: Max <= 50 Gy"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(Path(torchsfp.__file__).parents[1]), prepend=os.pathsep)
    save_case(CASE, "case.npz")
    Path("goals.txt").write_text(GOALS)


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of a run's time."""
    monkeypatch.setattr(figures, "figures", lambda *plans: {})


def summary(folder="run"):
    return json.loads(Path(folder, "summary.json").read_text())


def test_a_plan_fills_its_folder(capsys):
    assert main([*PLAN, "--out", "run"]) == 0
    assert_meets_goals(CASE, np.load("run/weights.npy"))
    assert summary()["met"] is True
    assert [goal["text"] for goal in summary()["goals"]] == GOALS.strip().splitlines()
    assert "All 5 goals are met." in capsys.readouterr().out
    assert Path("run/report.html").read_text().count("data:image/") >= 4
    events = EventAccumulator("run").Reload()
    assert {"plan/dvh", "plan/slice"} <= set(events.Tags()["images"])
    assert events.Scalars("shortfall/PTV: Min >= 46 Gy")[-1].value == 0


def test_a_missed_goal(capsys, no_figures):
    Path("goals.txt").write_text(CONFLICT)
    assert main([*PLAN, "--out", "run", "--compromise", "shared"]) == 1
    assert (summary()["met"], summary()["status"]) == (False, "compromise")
    for goal in summary()["goals"]:
        assert goal["shortfall_gy"] == pytest.approx(5, abs=0.7)
    assert "PTV: Min >= 60 Gy pulls against PTV: Max <= 50 Gy" in capsys.readouterr().out


def test_an_earlier_run_is_only_replaced_on_request(no_figures):
    assert main([*PLAN, "--out", "run"]) == 0
    Path("run/mine.txt").write_text("notes")
    Path("goals.txt").write_text(CONFLICT)
    assert main([*PLAN, "--out", "run"]) == 2
    assert main([*PLAN, "--out", "run", "--resume"]) == 2
    assert main([*PLAN, "--out", "run", "--overwrite", "--beams", "9"]) == 2
    assert summary()["met"]
    assert main([*PLAN, "--out", "run", "--overwrite"]) == 1
    assert not summary()["met"]
    assert Path("run/mine.txt").read_text() == "notes"
    assert [main(PLAN), main(PLAN), len(list(Path("runs").iterdir()))] == [1, 1, 2]


def damage(name):
    arrays = dict(np.load("case.npz"))
    if name == "cut":
        Path("case.npz").write_bytes(Path("case.npz").read_bytes()[:5000])
    elif name == "missing":
        Path("case.npz").unlink()
    elif name in ("unknown", "empty"):
        Path("goals.txt").write_text(
            {"unknown": "PVT", "empty": "PTV - Body"}[name] + ": Max < 1Gy"
        )
    else:
        changed = {"nan": {"data": arrays["data"] * np.nan}, "shape": {"shape": [500, 72]}}[name]
        np.savez("case.npz", **arrays | changed)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("cut", "cut off"),
        ("missing", "case.npz"),
        ("unknown", "'PTV'"),
        ("empty", "is empty"),
        ("nan", "NaN"),
        ("shape", "500 rows"),
    ],
)
def test_bad_input_gets_one_line_and_no_folder(fault, cause, capsys):
    damage(fault)
    assert main([*PLAN, "--out", "run"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not Path("run").exists()


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_cuda_without_a_gpu(capsys):
    assert main([*PLAN, "--device", "cuda"]) == 2
    assert "no CUDA GPUs" in capsys.readouterr().err


def test_beams_bounds_and_a_warm_start(no_figures):
    options = ["--beams", "0,1,2,3,5", "--max-weight", "40"]
    assert main([*PLAN, "--out", "run", *options]) == 0
    weights = np.load("run/weights.npy")
    assert_meets_goals(CASE, weights)
    assert not weights[48:60].any()
    assert weights.max() <= 40
    assert main([*PLAN, "--out", "again", "--start", "run/weights.csv", "--no-spare"]) == 0
    np.testing.assert_array_equal(np.load("again/weights.npy"), weights)


def test_evaluate_and_inspect(capsys, no_figures):
    save_case(Case(np.eye(20), {"=T": range(20)}), "case.npz")
    Path("goals.txt").write_text("=T: D95% >= 2 Gy\n=T: Mean <= 50%")
    np.savetxt("weights.txt", np.arange(1, 21))
    judge = ["evaluate", *PLAN[1:], "--weights", "weights.txt", "--prescription"]
    assert main([*judge, "21"]) == 0
    assert main([*judge, "20", "--out", "run"]) == 1
    assert [goal["value"] for goal in summary()["goals"]] == [2, 52.5]
    rows = list(csv.reader(Path("run/goals.csv").read_text("utf-8-sig").splitlines()))
    assert rows[1][:2] == ["'=T: D95% >= 2 Gy", "2.0"]
    assert main(["inspect", "--example", "tg119"]) == 0
    assert "OuterTarget" in capsys.readouterr().out


def test_a_failed_report_does_not_cost_the_plan(monkeypatch, capsys):
    monkeypatch.setattr(figures, "figures", lambda *plans: 1 / 0)
    assert main([*PLAN, "--out", "run"]) == 0
    assert_meets_goals(CASE, np.load("run/weights.npy"))
    assert "warning: could not write run/report.html" in capsys.readouterr().err


def test_weights_that_cannot_be_written_are_rescued(monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(run_folder.tempfile, "tempdir", str(tmp_path))
    Path("run/weights.npy").mkdir(parents=True)
    assert main([*PLAN, "--out", "run", "--overwrite"]) == 2
    rescue = capsys.readouterr().err.split("the weights are in ")[1].strip()
    assert_meets_goals(CASE, np.load(Path(rescue, "weights.npy")))


def test_a_killed_plan_resumes_to_the_same_weights(no_figures):
    Path("goals.txt").write_text(GOALS + "minimize Cord: Mean")
    command = [*PLAN, "--smooth", "fluence", "--out"]
    with subprocess.Popen([sys.executable, "-m", "torchsfp", *command, "run"]) as process:
        while process.poll() is None and not list(Path("run").glob("checkpoints/solve-*003.pt")):
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert main([*command, "run", "--resume"]) == main([*command, "unbroken"]) == 0
    np.testing.assert_array_equal(np.load("run/weights.npy"), np.load("unbroken/weights.npy"))


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "torchsfp", "plan", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "--goals" in done.stdout
    assert "argparse" in imported
    assert not imported & {"torch", "numpy"}
