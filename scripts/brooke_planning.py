"""Brooke's Algorithm 2 on a case, with all its voxels and beamlets."""

import numpy as np
from brooke_cycles import MARGIN, Limit, draw_histogram, draw_violations, run_cycles, tabulate
from experiment import Experiment
from matplotlib.figure import Figure
from planning_case import dose_rows, roles
from scipy.sparse.linalg import svds

import torchsfp as sfp
from torchsfp.radiotherapy import Case

CYCLES, LONG_CYCLES = 40, 150
ORGAN_MAXIMA = {"SpinalCord": 45, "Brainstem": 50, "Mandible": 73.5, "Core": 25}


def prescription(case: Case) -> list[Limit]:
    """Each structure's dose-volume limit comes before its hard ones, as in Algorithm 2."""
    anatomy, limits = roles(case), []
    for name, dose in anatomy.targets.items():
        limits += [Limit(name, False, 0.95 * dose, 0.01), Limit(name, False, 0.9 * dose)]
    limits += [Limit(name, True, 30, 0.5) for name in anatomy.parotids]
    limits += [Limit(k, True, dose) for k, dose in ORGAN_MAXIMA.items() if k in case.structures]
    return [*limits, Limit("BODY", True, 1.1 * max(anatomy.targets.values()))]


def frobenius_share(matrix) -> float:
    """The paper's step, `1 / ‖A‖_F²`, as a share of the default, `1 / ‖A‖₂²`."""
    (largest,) = svds(matrix, 1, tol=1e-3, return_singular_vectors=False, random_state=0)
    return float(largest**2 / np.square(matrix.data).sum())


def planning(experiment: Experiment) -> None:
    """The paper's settings, then one change after another."""
    case = experiment.case()
    limits = prescription(case)
    names = dict.fromkeys(limit.structure for limit in limits)
    matrices = {name: dose_rows(case, case.region(name)) for name in names}
    shares = {str(k): frobenius_share(matrices[k.structure]) for k in limits if k.fraction}
    experiment.table("The paper's step over the default", ["Limit", "Share"], shares.items())
    cycles, long_cycles = (1, 2) if experiment.quick else (CYCLES, LONG_CYCLES)
    settings = {
        "paper-steps": (shares, cycles, 0.0),
        "default-steps": (1.0, cycles, 0.0),
        "relaxation-1.9": (1.9, cycles, 0.0),
        "aiming-inside": (1.9, long_cycles, MARGIN),
    }
    outcomes = {
        name: run_cycles(
            matrices,
            limits,
            sfp.StringAveraging(relaxation=relaxation),
            *run,
            log_dir=experiment.log_dir(name),
        )
        for name, (relaxation, *run) in settings.items()
    }
    tabulate(experiment, f"Algorithm 2 on {case.shape[1]} beamlets", limits, outcomes)

    figure = Figure(figsize=(11, 3.6), layout="constrained")
    histogram, kinds, totals = figure.subplots(1, 3, width_ratios=[1.3, 1, 1])
    draw_histogram(histogram, limits, outcomes["paper-steps"].doses)
    figure.legend(fontsize=8, loc="outside left center")
    draw_violations(kinds, limits, outcomes["paper-steps"].violations)
    kinds.set(title="Violations with the paper's steps")
    for name, outcome in outcomes.items():
        totals.plot(outcome.violations.sum(1), label=name.replace("-", " "))
    totals.set_yscale("symlog", linthresh=1)
    totals.set(title="All violations, by setting", xlabel="cycle")
    totals.legend(fontsize=8)
    experiment.save(figure, "planning")
