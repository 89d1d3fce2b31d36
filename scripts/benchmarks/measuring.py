"""Timing, peak memory, and running the peers in their own environment."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from experiment import Experiment

from torchsfp.radiotherapy.examples import example_path

SCRIPTS = Path(__file__).parents[1]
PEERS = os.environ.get("TORCHSFP_PEERS")
CASES = {
    "full": [],
    "five": ["--beams", "5"],
    "fine": ["--beams", "7", "--voxel-mm", "3.5"],
    "protons": ["--beams", "3", "--protons"],
}


def case_file(experiment: Experiment, name: str = "full") -> Path:
    """A TG-119 case, computed on first use."""
    if experiment.case_path is not None and name == "full":
        return experiment.case_path
    if experiment.quick:
        return example_path("tg119", ".npz")
    path = SCRIPTS.parent / "runs" / "cases" / f"{name}.npz"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(".part.npz")
        _in_peers_environment([SCRIPTS / "make_case.py", unfinished, *CASES[name]])
        unfinished.rename(path)
    return path


def peer(task: str, **inputs: Any) -> dict[str, Any]:
    """The answer of a function of `benchmarks.peers`."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "exchange.npz")
        np.savez(path, **inputs)
        _in_peers_environment(["-m", "benchmarks.peers", task, path])
        with np.load(path) as answer:
            return {name: values[()] for name, values in answer.items()}


def _in_peers_environment(arguments: list[Any]) -> None:
    if PEERS is None:
        sys.exit("this needs the peers' environment: run scripts/benchmark, or add --quick")
    environment = {**os.environ, "PYTHONPATH": str(SCRIPTS)}
    done = subprocess.run([PEERS, *arguments], env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median seconds and the last result. If repeated, a call to warm up comes first."""
    return in_turns([work], repeats)[0]


def in_turns(works: list[Callable[[], Any]], repeats: int) -> list[tuple[float, Any]]:
    """`timed` for each. Taking turns spreads changes in the machine's speed over all of them."""
    seconds, results = [[] for _ in works], [None] * len(works)
    for _ in range(repeats + (repeats > 1)):
        for k, work in enumerate(works):
            began = time.perf_counter()
            results[k] = work()
            if torch.cuda.is_initialized():  # a call returns before its kernels have run
                torch.cuda.synchronize()
            seconds[k].append(time.perf_counter() - began)
    return [(statistics.median(s[-repeats:]), r) for s, r in zip(seconds, results, strict=True)]


def in_new_process(*arguments: Any) -> tuple[float, float, str]:
    """The seconds, peak gigabytes and output of Python with these arguments."""
    # A child's peak counts its parent's memory until it has started, so a small one starts it.
    launcher = (
        "import resource, subprocess, sys; status = subprocess.call(sys.argv[1:]); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss); sys.exit(status)"
    )
    command = [sys.executable, "-c", launcher, sys.executable, *arguments]
    seconds, done = timed(lambda: subprocess.run(command, stdout=subprocess.PIPE, check=True))
    output, _, peak = done.stdout.decode().rstrip().rpartition("\n")
    return seconds, int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e9, output
