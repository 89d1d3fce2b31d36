import subprocess
import sys

import numpy as np
import pytest

from tests.linalg.test_sharded import ENVIRONMENT
from tests.radiotherapy.phantom import GOALS, assert_meets_goals, phantom
from torchsfp.radiotherapy import save_case

PLAN = ["plan", "case.npz", "--goals", "goals.txt", "--out", "run"]


@pytest.fixture
def run(tmp_path):
    save_case(phantom(), tmp_path / "case.npz")
    (tmp_path / "goals.txt").write_text(GOALS)
    np.save(tmp_path / "start.npy", np.ones(72))

    def python(*arguments):
        return subprocess.run(
            [sys.executable, "-m", *arguments],
            cwd=tmp_path, env=ENVIRONMENT, capture_output=True, text=True, timeout=200,
        )  # fmt: skip

    return python


def test_ranks_plan_from_a_start(run, tmp_path):
    done = run("torchsfp", *PLAN, "--ranks", "2", "--start", "start.npy")
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("All 5 goals are met.") == 1
    assert_meets_goals(phantom(), np.load(tmp_path / "run/weights.npy"))


def test_a_missed_goal_is_no_failure(run, tmp_path):
    (tmp_path / "goals.txt").write_text("PTV: Min >= 60 Gy\nPTV: Max <= 50 Gy")
    done = run("torchsfp", *PLAN, "--ranks", "2", "--max-weight", "1")
    assert (done.returncode, done.stderr) == (1, "")


def test_bad_input_that_only_the_last_rank_reads_gets_one_line(run, tmp_path):
    arrays = dict(np.load(tmp_path / "case.npz"))
    arrays["data"][-1] = np.nan
    np.savez(tmp_path / "case.npz", **arrays)
    done = run("torchsfp", *PLAN, "--ranks", "2")
    assert (done.returncode, done.stderr) == (
        2,
        "torchsfp: error: case.npz: the matrix holds NaN\n",
    )


def test_torchrun_passes_start_on_after_two_dashes(run):
    launch = ["torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
    launch += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
    done = run(*launch, "-m", "--", "torchsfp", *PLAN, "--start", "start.npy")
    assert done.returncode == 0, done.stderr
