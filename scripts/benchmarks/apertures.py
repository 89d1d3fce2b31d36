"""Apertures for real patients: optimised directly, and sequenced from the free fluence."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from experiment import Experiment

from benchmarks.head_and_neck import MEASURES, Patient
from benchmarks.measuring import timed
from benchmarks.patients import patient_cases
from torchsfp.radiotherapy import Aperture, example_case, example_goals, load_case, plan
from torchsfp.radiotherapy.delivery.apertures import LeafLimits
from torchsfp.radiotherapy.delivery.collimator import Collimator
from torchsfp.radiotherapy.delivery.sequencing import sequenced

COUNTS, USUAL_COUNT = {"patient-305": 70}, 90


def delivered(patient: Patient, apertures: Sequence[Aperture]) -> np.ndarray:
    """The fluence, from the leaves' positions alone."""
    weights, (beam, along, across) = np.zeros(len(patient.places)), patient.places.T
    for each in apertures:
        pairs = zip(itertools.pairwise(each.edges), each.left, each.right, strict=True)
        for (low, high), left, right in pairs:
            is_open = (low < across) & (across < high) & (left < along) & (along < right)
            weights[is_open & (beam == each.beam)] += each.weight
    return weights


def apertures(experiment: Experiment) -> None:
    rows, paths = [], patient_cases(experiment)
    if paths:
        plan(example_case(), example_goals(), apertures=5)  # loads the kernels
    for path in paths:
        patient, case = Patient(path), load_case(path)
        count, reference = COUNTS.get(path.stem, USUAL_COUNT), path.with_suffix(".reference.npy")
        seconds, free = timed(functools.partial(plan, case, patient.protocol))
        longer, direct = timed(functools.partial(plan, case, patient.protocol, apertures=count))
        collimator = Collimator(case, LeafLimits(count))
        fitted = collimator.apertures(sequenced(collimator, free.weights))
        plans = {
            "free fluence": ([seconds, 1.0], free.weights),
            f"{len(direct.apertures)} direct": (
                [longer, longer / seconds],
                delivered(patient, direct.apertures),
            ),
            f"{len(fitted)} sequenced": (["", ""], delivered(patient, fitted)),
        }
        for name, (timing, weights) in plans.items():
            quality = list(map(float, patient.quality(dose := patient.matrix @ weights)))
            figures = [quality[0] / float(patient.quality(free.dose)[0]), *quality]
            faults = patient.faults(weights, np.load(reference))
            judged = [patient.missed(dose), faults, *figures, patient.modulation(weights)]
            rows.append([path.stem, name, *timing, *judged])
    titles = ["seconds", "ratio", "goals missed", "faults", "mean over the free plan's", *MEASURES]
    experiment.table("Apertures", ["case", "plan", *titles, "modulation"], rows)
