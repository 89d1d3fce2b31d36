"""Two ranks on the loopback interface. Run as a script, this file is one of them."""

import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
import torch
import torch.distributed as dist

import torchsfp as sfp
from tests.helpers import SOLVERS, assert_close, randn, slabs
from tests.other_device import other_device
from tests.radiotherapy.phantom import GOALS, assert_meets_goals, phantom
from torchsfp.linalg import threads
from torchsfp.radiotherapy import Case, load_case, plan, save_case

SHARDABLE = ["mm", "mm-cg", "lbfgs", "cq", "surrogate", "accelerated", "working-set"]
MATRIX, LOWER, UPPER = slabs(300, 8)
FOUR_VOXELS = np.array([[1.0, 0.1], [0.1, 1.0], [0.5, 0.2], [0.2, 0.6]])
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


def on_a_device(rank, folder):
    """Under a backend that, like NCCL, serves only the device."""
    found, all_reduce = {}, dist.all_reduce
    with (
        other_device() as device,
        mock.patch.object(dist, "get_backend_config", lambda: f"{device}:nccl"),
        mock.patch.object(dist, "all_reduce", lambda tensor: all_reduce(tensor.host)),
    ):
        linear = sfp.Linear.sharded(scipy.sparse.csr_array(MATRIX.chunk(2)[rank].numpy()))
        slab = sfp.Problem(sfp.Constraint(sfp.Box(LOWER, UPPER), linear))
        found["x"] = sfp.solve(slab, randn(8).to(device), sfp.GaussNewton()).x.cpu()
        case = load_case(folder / "case.npz", shard=(rank, 2))
        found["met"] = plan(case, "T: Min >= 50 Gy", device=device, sharded=True, spare=False).met
    with mock.patch.object(threads, "CPU_IS_HOST", False):
        goals = "T: Min >= 50 Gy, priority 1\nA: Max <= 15 Gy, priority 2\nminimize B: Mean"
        outcome = plan(case, goals, sharded=True)
    found["against"] = outcome.conflicts[0].against
    return found | {"weights": torch.tensor(outcome.weights), "dose": torch.tensor(outcome.dose)}


def be_a_rank(task, rank, folder):
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    linear = sfp.Linear.sharded([MATRIX[:110].to_sparse(), MATRIX[110:]][rank])
    if task == "die":
        crash = [lambda run: rank == 1 and run.iteration == 2 and os._exit(9)]
        sfp.solve(problem(linear), randn(8), sfp.CQ(), callbacks=crash)
    found = solutions(linear, folder)
    own = folder / f"objective-{rank}"
    sfp.minimize(
        lambda x: linear(x).square().sum(), sfp.Problem(sfp.Constraint(sfp.Box(1.0))), randn(8),
        max_iter=2, log_dir=own, checkpoint=own / "run.pt",
    )  # fmt: skip
    found["refused"] = []
    for name in sorted(SOLVERS.keys() - SHARDABLE):
        try:
            found[name] = sfp.solve(problem(linear), randn(8), SOLVERS[name], max_iter=6).x
        except ValueError as error:
            found["refused"].append(str(error))
    torch.save(found, folder / f"{rank}.pt")
    torch.save(on_a_device(rank, folder), folder / f"device-{rank}.pt")
    dist.barrier()  # a thread of gloo that frees a tensor while Python shuts down would abort it
    dist.destroy_process_group()


def run_ranks(task, folder):
    with contextlib.ExitStack() as stack:
        ranks = []
        for rank in "01":
            command = [sys.executable, __file__, task, rank, folder]
            ranks.append(subprocess.Popen(command, env=ENVIRONMENT, stderr=subprocess.PIPE))
            stack.callback(ranks[-1].kill)
        return [(rank.communicate(timeout=120)[1].decode(), rank.returncode) for rank in ranks]


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    """The folder of the ranks' results."""
    folder = tmp_path_factory.mktemp("ranks")
    save_case(Case(FOUR_VOXELS, {"T": [0, 1], "A": [2], "B": [3]}), folder / "case.npz")
    endings = run_ranks("solve", folder)
    assert [status for _, status in endings] == [0, 0], endings
    return folder


def test_two_ranks_on_a_device(solved):
    first, second = (torch.load(solved / f"device-{rank}.pt") for rank in "01")
    image = MATRIX @ first["x"]
    assert_close(image, image.clamp(LOWER, UPPER), 1e-7)
    assert first["met"]
    assert first["against"][0].startswith("T: Min")
    assert torch.equal(first["weights"], second["weights"])
    # Both organs get least where the target has just its dose.
    np.testing.assert_allclose(first["weights"], 50 / 1.1, rtol=0.02)
    assert_close(first["dose"], FOUR_VOXELS @ first["weights"].numpy(), 1e-13)


def test_two_ranks_give_what_one_process_gives(solved):
    first, second = (torch.load(solved / f"{rank}.pt") for rank in "01")
    refused = first.pop("refused")
    assert refused
    assert all("cannot be sharded" in message for message in refused)
    for name, x in first.items():
        alone = sfp.solve(problem(sfp.Linear(MATRIX)), randn(8), SOLVERS[name], max_iter=6)
        assert torch.equal(x, second[name])
        assert_close(x, alone.x, 1e-6)
    writing_processes = {path.name.split(".")[-2] for path in solved.glob("*/events.*")}
    assert len(writing_processes) == 1


def test_one_rank_writes_even_if_only_the_objective_is_sharded(solved):
    assert (solved / "objective-0/run.pt").exists()
    assert not (solved / "objective-1").exists()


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
