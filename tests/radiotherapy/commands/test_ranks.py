import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.linalg.test_sharded import ENVIRONMENT
from tests.radiotherapy.phantom import GOALS, assert_meets_goals, phantom
from torchsfp.cli import main
from torchsfp.radiotherapy import save_case
from torchsfp.radiotherapy.report import figures

PLAN = ["plan", "case.npz", "--goals", "goals.txt", "--out", "run", "--ranks", "2"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(figures, "figures", lambda *plans: {})
    for name in ("PYTHONPATH", "GLOO_SOCKET_IFNAME"):
        monkeypatch.setenv(name, ENVIRONMENT[name])
    save_case(phantom(), "case.npz")
    Path("goals.txt").write_text(GOALS)


def test_ranks_plan_from_a_start(capfd):
    np.save("start.npy", np.ones(72))
    assert main([*PLAN, "--start", "start.npy"]) == 0
    out, err = capfd.readouterr()
    assert (out.count("All 5 goals are met."), err) == (1, "")
    assert_meets_goals(phantom(), np.load("run/weights.npy"))


def test_a_missed_goal_is_no_failure(capfd):
    Path("goals.txt").write_text("PTV: Min >= 60 Gy")
    assert (main([*PLAN, "--max-weight", "1"]), capfd.readouterr().err) == (1, "")


def test_bad_input_that_only_the_last_rank_reads_gets_one_line(capfd):
    arrays = dict(np.load("case.npz"))
    arrays["data"][-1] = np.nan
    np.savez("case.npz", **arrays)
    assert main(PLAN) == 2
    assert capfd.readouterr().err == "torchsfp: error: case.npz: the matrix holds NaN\n"


def test_torchrun_passes_start_on_after_two_dashes():
    launch = [sys.executable, "-m", "torch.distributed.run", "--local-addr=127.0.0.1"]
    launch += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
    command = [*launch, "-m", "--", "torchsfp", "plan", "--start", "start.npy", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert "usage: torchsfp plan" in done.stdout
