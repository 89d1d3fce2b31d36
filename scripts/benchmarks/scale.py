"""Whole processes: their time and their peak memory."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from experiment import Experiment

import torchsfp as sfp
from benchmarks.measuring import case_file, in_new_process, timed
from benchmarks.prescription import as_text, limits
from torchsfp.radiotherapy import load_case, plan


def _plan_command(case: Path, folder: Path, core: float) -> tuple[float, float, float]:
    """The command's seconds and peak gigabytes, and the seconds of its planning alone."""
    (folder / "goals.txt").write_text(as_text(limits(core)))
    options = [
        "--goals",
        folder / "goals.txt",
        "--out",
        folder / "run",
        "--overwrite",
        "--no-spare",
    ]
    seconds, peak, _ = in_new_process("-m", "torchsfp", "plan", case, *options)
    return seconds, peak, json.loads((folder / "run/summary.json").read_text())["seconds"]


def command(experiment: Experiment) -> None:
    helping = in_new_process("-m", "torchsfp", "--help")[:2]
    planning = _plan_command(
        case_file(experiment), experiment.folder, 25 if experiment.quick else 10
    )
    rows = [["--help", *helping, ""], ["plan, harder goals", *planning]]
    experiment.table("The command", ["arguments", "seconds", "peak GB", "planning alone, s"], rows)


def _write_scenarios(source: Path, count: int, target: Path) -> float:
    """Stack copies of a case, each with errors in its beamlets' output. Returns its gigabytes."""
    random = np.random.default_rng(0)
    with np.load(source) as file:
        (height, width), data, columns = file["shape"], file["data"], file["indices"]
        errors = random.normal(1, 0.005 * (count > 1), (count, width)).astype(np.float32)
        arrays = {
            "format": "csr",
            "shape": (count * height, width),
            "data": np.concatenate([data * error[columns] for error in errors]),
            "indices": np.tile(columns, count),
            "indptr": np.r_[0, np.tile(np.diff(file["indptr"]), count).cumsum()],
        }
        for name in file:
            if name.startswith("structures/"):
                arrays[name] = (file[name] + height * np.arange(count)[:, None]).ravel()
    np.savez(target, **arrays)
    return sum(arrays[name].nbytes for name in ("data", "indices", "indptr")) / 1e9


def _iterate_and_plan(path: str) -> None:
    case = load_case(path)
    size = case.shape[1]
    linear = sfp.Linear(case.influence)
    upper = float(np.quantile(linear(torch.ones(size, dtype=torch.float64)), 0.97))
    problem = sfp.Problem(sfp.Constraint(sfp.Box(upper=upper), linear), sfp.NonNegative())
    result = sfp.solve(problem, np.ones(size), sfp.CQ(step=1e-9 / upper**2), max_iter=20)
    seconds, outcome = timed(lambda: plan(case, as_text(limits(core=25)), spare=False), 2)
    sparing, spared = timed(lambda: plan(case, as_text(limits(core=25))))
    point = outcome.weights
    default, _ = timed(lambda: sfp.solve(problem, np.ones(size), max_iter=10))
    rounds, _ = timed(lambda: sfp.minimize(lambda x: -x.sum(), problem, 0 * point, max_iter=3))
    each = float(result.history["time"].diff().median())
    print(each, default, rounds, seconds, sparing, int(outcome.met and spared.met))


def tenfold(experiment: Experiment) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for count in (2,) if experiment.quick else (1, 10):
            path = Path(folder, "case.npz")
            stored = _write_scenarios(case_file(experiment), count, path)
            _, peak, output = in_new_process("-m", __name__, "_iterate_and_plan", path)
            each, *seconds, met = map(float, output.split())
            rows.append([count, stored, 1e3 * each, *seconds, bool(met), peak, peak / stored])
    works = ["solve, 10 iterations", "minimize, 3 iterations", "first plan", "with sparing"]
    header = ["copies", "matrix GB", "iteration ms", *works, "met", "peak GB", "ratio"]
    experiment.table("Scenarios of the full case, stacked", header, rows)


def _solve_by_mm(size: str) -> None:
    def cubic(x: torch.Tensor) -> torch.Tensor:
        return 3 * x + x**3 - x.roll(1) - x.roll(-1)

    wanted = torch.linspace(0, 100, int(size), dtype=torch.float64).sin()
    problem = sfp.Problem(sfp.Constraint(sfp.Point(wanted), cubic))
    print(sfp.solve(problem, torch.zeros_like(wanted), sfp.MM()).status)


def many_unknowns(experiment: Experiment) -> None:
    size = 1000 if experiment.quick else 100_000
    row = in_new_process("-m", __name__, "_solve_by_mm", str(size))
    title = f"MM on {size:,} nonlinear equations, in a new process"
    experiment.table(title, ["seconds", "peak GB", "status"], [row])


if __name__ == "__main__":
    globals()[sys.argv[1]](sys.argv[2])
