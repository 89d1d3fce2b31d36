"""`minimize` on nonlinear programs, with default settings, beside IPOPT."""

import functools
import json
import statistics
import tarfile
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from experiment import Experiment

import torchsfp as sfp
from benchmarks import nonlinear_models
from benchmarks.cutest_files import Simulator
from benchmarks.measuring import SCRIPTS, in_new_process, peer, timed
from benchmarks.nonlinear_models import Algebra, Model
from benchmarks.suites import suite

TORCH = Algebra(
    torch.sin,
    torch.cos,
    torch.sum,
    torch.cat,
    torch.tensor,
    torch.tensor,
    lambda values, index, length: values.new_zeros(length).index_add(0, index, values),
)
_NO_PEER = {"seconds": np.inf, "solver seconds": np.inf, "iterations": 0, "x": None}


def minimized(model: Model, **options: Any) -> sfp.Result:
    objective, rows = model.functions(TORCH)
    problem = sfp.Problem(sfp.Constraint(sfp.Box(*model.limits), rows), sfp.Box(*model.bounds))
    return sfp.minimize(objective, problem, model.start, progress=False, **options)


def violation(rows: Any, x: Any, model: Any) -> float:
    """The worst, relative to 1 and the value."""
    values = np.append(rows, x)
    lower, upper = map(np.append, model.limits, model.bounds)
    return float(np.max(abs(values - values.clip(lower, upper)) / (1 + abs(values))))


def is_solution(model: Model, x: Any, least: float) -> bool:
    objective, rows = (function(torch.as_tensor(x)) for function in model.functions(TORCH))
    return violation(rows, x, model) <= 1e-6 and float(objective) <= least * (1 + 2e-4)


def power(experiment: Experiment) -> None:
    rows, ratios = [], []
    minimized(nonlinear_models.swing_up(100))  # loads the kernels
    for path in sorted(
        suite(experiment, "pglib/*.gz"), key=lambda p: int(p.name[4:].split("_")[0])
    ):
        name, model = path.name.split(".")[0], nonlinear_models.power_flow(path)
        least, buses = (
            json.loads(path.with_name("optima.json").read_text())[name],
            int(name[4:].split("_")[0]),
        )
        seconds, result = timed(
            functools.partial(minimized, model, time_limit=15 if buses < 1000 else 30)
        )
        theirs = _NO_PEER if experiment.quick else peer("ipopt", grid=str(path))
        ours = [is_solution(model, result.x, least), result.optimal, result.iterations, seconds]
        is_right = theirs["x"] is not None and is_solution(model, theirs["x"], least)
        rows.append(
            [
                name,
                *ours,
                is_right,
                theirs["iterations"],
                theirs["seconds"],
                theirs["solver seconds"],
            ]
        )
        ratios += [seconds / theirs["seconds"]] * (buses >= 300)
    header = ["grid", "solved", "optimal", "iterations", "seconds"]
    header += ["IPOPT solved", "iterations", "seconds with CasADi's building", "alone"]
    median = f"{statistics.median(ratios):.2f}" if ratios else "not run"
    experiment.table(
        f"Optimal power flow. From 300 buses, ours over theirs: {median}", header, rows
    )


def swing_up(experiment: Experiment) -> None:
    rows = []
    for steps in (50,) if experiment.quick else (200, 2000, 20_000):
        seconds, result = timed(functools.partial(minimized, nonlinear_models.swing_up(steps)), 3)
        theirs = _NO_PEER if experiment.quick else peer("ipopt", steps=steps)
        script = (
            f"import sys; sys.path.append({str(SCRIPTS)!r}); "
            "import benchmarks.nonlinear_programs as n; "
            f"n.minimized(n.nonlinear_models.swing_up({steps}))"
        )
        peak = "not run" if experiment.quick else in_new_process("-c", script)[1]
        each = 1e3 * float(result.history["time"].diff().median())
        ours = [result.objective, result.optimal, seconds, each, peak]
        rows.append([steps, *ours, theirs["seconds"], theirs["solver seconds"]])
    header = ["steps", "objective", "optimal", "seconds", "ms an iteration", "peak GB"]
    experiment.table("A pendulum's swing-up", [*header, "CasADi and IPOPT s", "IPOPT alone"], rows)


def cutest(experiment: Experiment) -> None:
    for archive in suite(experiment, "cutest/problems.tar.xz"):
        optima = json.loads(archive.with_name("optima.json").read_text())
        missed, uncertain, ratios = [], [], []
        with tempfile.TemporaryDirectory() as folder, tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
            names = [name for name in optima if Path(folder, f"{name}.py").exists()]
            for name in names[: 2 if experiment.quick else None]:
                p, least = Simulator(Path(folder), name), optima[name]["value"]
                rows = sfp.Constraint(sfp.Box(*p.limits), lambda x, p=p: p.outputs(x)[1:])
                problem = sfp.Problem(rows, sfp.Box(*p.bounds))
                result = sfp.minimize(
                    lambda x, p=p: p.outputs(x)[0], problem, p.start, time_limit=4
                )
                ratios.append(len(p.points) / optima[name]["points"])
                outputs = p.outputs(result.x)
                is_low = outputs[0] <= least + 1e-5 * (1 + abs(least))
                missed += [] if is_low and violation(outputs[1:], result.x, p) <= 1e-6 else [name]
                uncertain += [] if result.optimal else [name]
        row = [f"{len(ratios) - len(missed)} of {len(ratios)}", statistics.median(ratios)]
        experiment.table(
            "CUTEst in 4 s: feasible, and as low as IPOPT from the same start",
            ["solved", "points over IPOPT's, median", "missed", "not claimed optimal"],
            [[*row, " ".join(missed), " ".join(uncertain)]],
        )
