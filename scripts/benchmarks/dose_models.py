"""Robust protons, a dose model, EQD2 and a user's metric, on OpenKBP's patient 305.

`scripts/make_patient.py` makes the cases: patient-305.npz, and robust-305.npz with --robust. They
are in runs/cases, or in the folder that TORCHSFP_CASES names.
"""

import os
from functools import partial
from pathlib import Path

import numpy as np
import torch
from experiment import Experiment

from benchmarks.head_and_neck import Patient
from benchmarks.measuring import SCRIPTS, timed
from benchmarks.robust_protons import ProtonPatient, scipy_robust
from torchsfp.radiotherapy import example_case, example_goals, load_case, plan

FRACTIONS = 35


def _case_file(experiment: Experiment, name: str) -> Path | None:
    folders = filter(None, [os.environ.get("TORCHSFP_CASES"), SCRIPTS.parent / "runs/cases"])
    path = next(filter(Path.exists, (Path(folder, name) for folder in folders)), None)
    if experiment.quick or path is None:
        print(f"\nSkipped: this needs runs/cases/{name}, and no --quick")
        return None
    plan(example_case(), example_goals())  # loads the kernels
    return path


def robust(experiment: Experiment) -> None:
    if (path := _case_file(experiment, "robust-305.npz")) is None:
        return
    patient, case = ProtonPatient(path), load_case(path)

    def weights(robust: bool, **options: float) -> np.ndarray:
        return plan(case, patient.protocol(robust), **options).weights

    seconds, x = timed(partial(weights, True))
    least = np.percentile(x[x > 0], 20)
    plans = {
        "torchsfp": (seconds, x),
        f"torchsfp, min_spot={least:.3g}": timed(partial(weights, True, min_spot=least)),
        "torchsfp, not robust": timed(partial(weights, False)),
        "SciPy": timed(partial(scipy_robust, patient)),
    }
    rows = []
    for name, (time, x) in plans.items():
        doses, used = patient.doses(x), x[x > 0]
        quality = [patient.missed(doses), float(doses[0, patient.outside].mean())]
        rows.append([name, time, time / seconds, *quality, len(used), float(used.min())])
    headings = ["seconds", "ratio", "goals missed", "mean outside, Gy", "spots", "least weight"]
    experiment.table("Protons in nine scenarios", ["plan", *headings], rows)


def wedenberg(dose, let_dose):
    """As a user would write it, with α/β = 2 Gy. It takes NumPy's arrays too."""
    d, let, k = dose / FRACTIONS, let_dose / dose, 2.0
    return FRACTIONS * ((k**2 / 4 + k * (1 + 0.434 * let / k) * d + d**2) ** 0.5 - k / 2)


def variable_rbe(experiment: Experiment) -> None:
    if (path := _case_file(experiment, "robust-305.npz")) is None:
        return
    patient, case, rows = ProtonPatient(path), load_case(path), []
    for name, model in {"linear": None, "Wedenberg": wedenberg}.items():
        seconds, outcome = timed(partial(plan, case, patient.protocol(False), dose_model=model))
        dose = patient.matrices[0] @ outcome.weights
        if model is not None:
            with np.errstate(invalid="ignore"):
                dose = np.nan_to_num(model(dose, case.quantities["let_dose"] @ outcome.weights))
        rows.append(
            [name, seconds, patient.missed(dose[None]), float(dose[patient.outside].mean())]
        )
    headings = ["dose model", "seconds", "goals missed", "mean outside, Gy"]
    experiment.table("Protons in the nominal scenario", headings, rows)


def lost(dose: torch.Tensor) -> torch.Tensor:
    return torch.sigmoid((dose - 15) / 4).mean()


def own_metrics(experiment: Experiment) -> None:
    if (path := _case_file(experiment, "patient-305.npz")) is None:
        return
    patient, case, rows = Patient(path), load_case(path), []

    def planned(line: str) -> float:
        options = {"metrics": {"Lost": lost}, "fractions": FRACTIONS}
        seconds, outcome = timed(partial(plan, case, patient.protocol + line, **options))
        dose = patient.matrix @ outcome.weights
        parotid = dose[patient.regions["RightParotid"]]
        eqd2 = np.mean(parotid * (3 + parotid / FRACTIONS) / 5)
        value = float(np.mean(1 / (1 + np.exp((15 - parotid) / 4))))
        rows.append([line, seconds, patient.missed(dose), str(outcome.met), float(eqd2), value])
        return value

    usual = planned("")
    planned("RightParotid: Mean(3)[EQD2Gy] <= 19")
    lowest = planned("minimize RightParotid: Lost")
    planned(f"RightParotid: Lost <= {(usual + lowest) / 2:.4f}")
    headings = ["added line", "seconds", "usual goals missed", "all met", "mean EQD2, Gy", "Lost"]
    experiment.table("Photons, and the right parotid", headings, rows)
