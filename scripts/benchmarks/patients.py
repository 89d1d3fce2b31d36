"""Real patients, with only their protocol as input. `scripts/make_patient.py` makes the cases."""

import functools
from pathlib import Path

import numpy as np
from experiment import Experiment

from benchmarks.head_and_neck import MEASURES, Patient, scipy_sparing
from benchmarks.measuring import SCRIPTS, peer, timed
from torchsfp.radiotherapy import example_case, example_goals, load_case, plan

WISHES = ["LeftParotid: Mean", "RightParotid: Mean", "SpinalCord: Max", "Mandible: Mean"]


def patient_cases(experiment: Experiment) -> list[Path]:
    paths = sorted((SCRIPTS.parent / "runs/cases").glob("patient-*[0-9].npz"))
    if experiment.quick or not paths:
        print("\nSkipped: this needs runs/cases/patient-NUMBER.npz, and no --quick")
        return []
    plan(example_case(), example_goals())  # loads the kernels
    return paths


def patients(experiment: Experiment) -> None:
    rows, paths = [], patient_cases(experiment)
    for path in paths:
        patient, case = Patient(path), load_case(path)
        seconds, outcome = timed(functools.partial(plan, case, patient.protocol))
        plans = {
            "torchsfp": (seconds, outcome.weights),
            "SciPy": timed(functools.partial(scipy_sparing, patient)),
        }
        if path == min(paths, key=lambda path: path.stat().st_size):
            plans["pyRadPlan"] = tuple(peer("pyradplan_patient", case=str(path)).values())
        doses = {tool: (time, patient.matrix @ weights) for tool, (time, weights) in plans.items()}
        doses["first plan"] = np.nan, outcome.before_sparing.dose
        doses["data set"] = np.nan, np.load(path.with_suffix(".reference.npy"))
        for tool, (time, dose) in doses.items():
            timing = ["", ""] if np.isnan(time) else [time, time / seconds]
            rows.append(
                [path.stem, tool, *timing, patient.missed(dose), *map(float, patient.quality(dose))]
            )
    experiment.table(
        "OpenKBP's patients", ["case", "plan", "seconds", "ratio", "goals missed", *MEASURES], rows
    )


def wish_list(experiment: Experiment) -> None:
    for path in patient_cases(experiment)[:1]:
        patient = Patient(path)
        outside = " - ".join(["BODY", *(target.name for target in patient.targets)])
        wishes = "".join(f"minimize {wish}\n" for wish in [*WISHES, f"{outside}: Mean"])
        outcome = plan(load_case(path), patient.protocol + wishes)
        rows = [
            [text, outcome.before_sparing.objectives[text], value]
            for text, value in outcome.objectives.items()
        ]
        title = f"A wish-list for {path.stem}: {outcome.elapsed:.1f} s. {outcome.message}"
        experiment.table(title, ["objective", "first plan", "result"], rows)


def conflict(experiment: Experiment) -> None:
    for path in patient_cases(experiment)[:1]:
        outcome = plan(load_case(path), Patient(path).protocol.replace("Mean <= 26", "Mean <= 8"))
        title = f"8 Gy for the parotids of {path.stem}: {outcome.elapsed:.1f} s. {outcome.message}"
        experiment.table(
            title, ["missed", "nearest"], [[c.goal, c.nearest] for c in outcome.conflicts]
        )
