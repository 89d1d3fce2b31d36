"""Time until the goals hold, from a loaded case. Every plan gets the same independent check."""

import functools

import numpy as np
from experiment import Experiment

from benchmarks.baseline import scipy_plan
from benchmarks.measuring import case_file, peer, timed
from benchmarks.prescription import Limit, Phantom, as_text, limits
from torchsfp.radiotherapy import load_case, plan

SECONDS = 60.0
first_plan = functools.partial(plan, spare=False)
TASKS = [
    ("full", limits(core=10)),
    ("full", limits(core=25)),
    ("full", limits(core=15, hot=53)),
    ("five", limits(core=15)),
    ("five", limits(core=12)),
    ("fine", limits(core=15)),
    ("protons", limits(core=15)),
]


def verdict(phantom: Phantom, weights: np.ndarray, goals: list[Limit]) -> str:
    missed = phantom.missed(phantom.matrix @ weights, goals)
    return f"{missed} missed" if missed else "met" if weights.min() >= -1e-6 else "negative"


def planning(experiment: Experiment) -> None:
    rows = []
    for name, goals in TASKS[1:2] if experiment.quick else TASKS:
        path = case_file(experiment, name)
        case, raw = load_case(path), Phantom.read(path)
        ours, outcome = timed(functools.partial(first_plan, case, as_text(goals)), 3)
        theirs, weights = timed(functools.partial(scipy_plan, *raw, goals, SECONDS))
        phantom = Phantom(*raw)
        verdicts = [verdict(phantom, w, goals) for w in (outcome.weights, weights)]
        task = [name, f"{raw[0].nnz:,}", f"{goals[4].dose:g}, {goals[1].dose:g}"]
        rows.append([*task, ours, verdicts[0], theirs, verdicts[1], theirs / ours])
    header = ["case", "entries", "core D5, target D10", "plan() s", "", "SciPy s", "", "ratio"]
    experiment.table("Time until the goals hold, against the SciPy baseline", header, rows)


def planners(experiment: Experiment) -> None:
    if experiment.quick:
        return
    path, goals = case_file(experiment), limits()
    ours, outcome = timed(functools.partial(first_plan, load_case(path), as_text(goals)), 3)
    plans = {
        "torchsfp": {"seconds": ours, "weights": outcome.weights},
        "pyRadPlan, IPOPT": peer("pyradplan", solver="ipopt"),
        "pyRadPlan, SciPy": peer("pyradplan", solver="scipy"),
        "SupPy, CQ": peer("suppy_cq", case=str(path), seconds=SECONDS),
    }
    phantom = Phantom(*Phantom.read(path))
    rows = [
        [name, found["seconds"], verdict(phantom, found["weights"], goals), found["seconds"] / ours]
        for name, found in plans.items()
    ]
    experiment.table("The full case, harder goals", ["tool", "seconds", "goals", "ratio"], rows)


def smoothing(experiment: Experiment) -> None:
    path, seconds = case_file(experiment), 0.5 if experiment.quick else SECONDS
    case, phantom, rows = load_case(path), Phantom(*Phantom.read(path)), []
    for kind, core in (("fluence", 25), ("fluence", 10), ("dose", 25)):
        outcome = first_plan(case, as_text(limits(core)), smooth=kind, time_limit=seconds)
        before, after = (outcome.smoothing.get(when, 0.0) for when in ("before", "after"))
        met = verdict(phantom, outcome.weights, limits(core))
        rows.append([kind, core, before, after, outcome.elapsed, met])
    header = ["smoothed", "core D5", "TV before", "TV after", "seconds", "goals"]
    experiment.table("Smoothing on the full case", header, rows)


def methods(experiment: Experiment) -> None:
    path, seconds = case_file(experiment), 0.5 if experiment.quick else 30.0
    repeats = 1 if experiment.quick else 3
    case, phantom, rows = load_case(path), Phantom(*Phantom.read(path)), []
    for method in ("lbfgs", "mm", "string-averaging", "subgradient"):
        rows.append([method])
        for goals in (limits(core=25), limits(core=10)):
            work = functools.partial(first_plan, case, as_text(goals), method=method)
            taken, outcome = timed(functools.partial(work, time_limit=seconds), repeats)
            rows[-1] += [taken, verdict(phantom, outcome.weights, goals)]
    header = ["method", "easier goals, s", "", "harder goals, s", ""]
    experiment.table(f"The planning methods on the full case, given {seconds:g} s", header, rows)
