"""Two ranks on the loopback interface. Run as a script, this file is one of them."""

import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist

import torchsfp as sfp
from tests.helpers import SOLVERS, assert_close, randn, slabs
from tests.radiotherapy.phantom import GOALS, assert_meets_goals, phantom
from torchsfp.radiotherapy import plan, save_case
from torchsfp.solvers.models import choice

SHARDABLE = ["mm", "mm-cg", "lbfgs", "cq", "surrogate", "accelerated", "working-set"]
MATRIX, LOWER, UPPER = slabs(300, 8)
ENVIRONMENT = {
    **os.environ,
    "PYTHONPATH": str(Path(__file__).parents[2]),
    "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    "OMP_NUM_THREADS": "1",
}


def problem(linear):
    constraints = [
        sfp.Constraint(sfp.Box(LOWER, UPPER), linear),
        sfp.Constraint(sfp.PercentViolation(upper=UPPER - 0.28, fraction=0.3), linear),
        sfp.Constraint(sfp.Box(upper=200.0), torch.nn.Sequential(linear, torch.nn.Softplus())),
    ]
    return sfp.Problem(constraints, sfp.NonNegative())


def solutions(linear, folder):
    return {
        name: sfp.solve(
            problem(linear), randn(8), SOLVERS[name], max_iter=6, time_limit=600,
            log_dir=folder / name, checkpoint=folder / name / "run.pt",
        ).x
        for name in SHARDABLE
    }  # fmt: skip


def be_a_rank(task, rank, folder):
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    linear = sfp.Linear.sharded([MATRIX[:110].to_sparse(), MATRIX[110:]][rank])
    if task == "die":
        crash = [lambda run: rank == 1 and run.iteration == 2 and os._exit(9)]
        sfp.solve(problem(linear), randn(8), sfp.CQ(), callbacks=crash)
    found = solutions(linear, folder)
    found["refused"] = []
    for name in sorted(SOLVERS.keys() - SHARDABLE):
        try:
            found[name] = sfp.solve(problem(linear), randn(8), SOLVERS[name], max_iter=6).x
        except ValueError as error:
            found["refused"].append(str(error))
    torch.save(found, folder / f"{rank}.pt")
    dist.destroy_process_group()


def run_ranks(task, folder):
    with contextlib.ExitStack() as stack:
        ranks = []
        for rank in "01":
            command = [sys.executable, __file__, task, rank, folder]
            ranks.append(subprocess.Popen(command, env=ENVIRONMENT, stderr=subprocess.PIPE))
            stack.callback(ranks[-1].kill)
        return [(rank.communicate(timeout=120)[1].decode(), rank.returncode) for rank in ranks]


def test_two_ranks_give_what_one_process_gives(tmp_path, monkeypatch):
    # A sharded matrix gets neither of these Newton models, and each has its own step lengths.
    monkeypatch.setattr(choice, "_MOST_SPECTRAL_WORK", 0)
    monkeypatch.setattr(choice, "_MOST_ENTRIES_TO_ORDER", 0)
    endings = run_ranks("solve", tmp_path)
    assert [status for _, status in endings] == [0, 0], endings
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in "01")
    refused = first.pop("refused")
    assert refused
    assert all("cannot be sharded" in message for message in refused)
    for name, x in first.items():
        alone = sfp.solve(problem(sfp.Linear(MATRIX)), randn(8), SOLVERS[name], max_iter=6)
        assert torch.equal(x, second[name])
        assert_close(x, alone.x, 1e-6)
    writing_processes = {path.name.split(".")[-2] for path in tmp_path.glob("*/events.*")}
    assert len(writing_processes) == 1


def test_a_rank_that_dies_ends_the_other_with_an_error(tmp_path):
    (message, survivor), (_, dead) = run_ranks("die", tmp_path)
    assert (survivor, dead) == (1, 9)
    assert "Connection" in message


def test_the_command_under_torchrun(tmp_path):
    case, goals = phantom(), GOALS + "Cord: Mean <= 24 Gy"
    save_case(case, tmp_path / "case.npz")
    (tmp_path / "goals.txt").write_text(goals)
    launch = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--local-addr=127.0.0.1"]
    launch += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0"]
    command = ["-m", "torchsfp", "plan", "case.npz", "--goals", "goals.txt", "--out", "run"]
    done = subprocess.run(
        [sys.executable, *launch, *command],
        cwd=tmp_path, env=ENVIRONMENT, capture_output=True, text=True, timeout=200,
    )  # fmt: skip
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("All 6 goals are met.") == 1
    assert json.loads((tmp_path / "run/summary.json").read_text())["met"]
    weights = np.load(tmp_path / "run/weights.npy")
    assert_meets_goals(case, weights)
    np.testing.assert_allclose(weights, plan(case, goals).weights, atol=1e-4)


if __name__ == "__main__":
    be_a_rank(sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]))
