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
from benchmarks.prescription import TARGET, as_text, limits
from torchsfp.radiotherapy import example_case, load_case, plan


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
    case, core = case_file(experiment), 25 if experiment.quick else 10
    runs = [
        [in_new_process("-c", "import torch")[0], *_plan_command(case, experiment.folder, core)]
        for _ in range(1 if experiment.quick else 5)
    ]
    importing, whole, peak, planning = np.median(runs, 0)
    helping = in_new_process("-m", "torchsfp", "--help")[0]
    header = ["plan, harder goals", "import torch", "planning", "the rest", "peak GB", "--help"]
    row = [whole, importing, planning, whole - importing - planning, peak, helping]
    experiment.table("The command, in seconds", header, [row])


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
            "grid_shape": file["grid_shape"] * [count, 1, 1],
            **{name: file[name] for name in ("voxel_size_mm", "beam", "beamlet_position_mm")},
        }
        for name in file:
            if name.startswith("structures/"):
                arrays[name] = (file[name] + height * np.arange(count)[:, None]).ravel()
    np.savez(target, **arrays)
    return sum(arrays[name].nbytes for name in ("data", "indices", "indptr")) / 1e9


def _solve_and_plan(path: str) -> None:
    case = load_case(path)
    doses, (height, width) = sfp.Linear(case.influence), case.influence.shape
    target, core = (case.locate(case.structures[name]) for name in (TARGET, "Core"))

    def problem(most_in_core: float) -> sfp.Problem:
        lower, upper = np.full(height, -np.inf), np.full(height, 58.0)
        lower[target], upper[core] = 47, most_in_core
        return sfp.Problem(sfp.Constraint(sfp.Box(lower, upper), doses), sfp.NonNegative())

    start = torch.zeros(width, dtype=torch.float64)
    means = doses.adjoint(torch.full((height,), 1 / height, dtype=torch.float64))
    goals, roomy, tol = as_text(limits(core=25)), problem(30), 1e-3
    works = {
        "solve": lambda: sfp.solve(roomy, start, tol=tol),
        "solve, a conflict, 100 iterations": lambda: sfp.solve(problem(3), start, max_iter=100),
        "minimize, 20 rounds": lambda: sfp.minimize(means.dot, roomy, start, tol=tol, max_iter=20),
        "plan(spare=False)": lambda: plan(case, goals, spare=False),
        "plan": lambda: plan(case, goals),
    }
    # These two load the kernels.
    plan(example_case(), goals)
    sfp.solve(roomy, start, max_iter=1)
    timings = {name: timed(work) for name, work in works.items()}
    print(json.dumps({name: (seconds, end.status) for name, (seconds, end) in timings.items()}))


def tenfold(experiment: Experiment) -> None:
    columns = {}
    with tempfile.TemporaryDirectory() as folder:
        for count in (2,) if experiment.quick else (1, 10):
            path = Path(folder, "case.npz")
            stored = _write_scenarios(case_file(experiment), count, path)
            _, peak, output = in_new_process("-m", __name__, "_solve_and_plan", path)
            cells = {name: f"{s:.3g} s, {end}" for name, (s, end) in json.loads(output).items()}
            sizes = {"matrix GB": stored, "peak GB": peak, "ratio": peak / stored}
            columns[f"{count} copies"] = cells | sizes
    rows = [[name, *(column[name] for column in columns.values())] for name in cells | sizes]
    experiment.table("Scenarios of the full case, stacked", ["", *columns], rows)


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
