"""A written plan must aim where the matrix puts the dose."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pydicom
import pytest

from tests.radiotherapy.dicom_files import write_patient
from tests.radiotherapy.room import in_beams_view, metersets, open_share, spots
from torchsfp.radiotherapy import evaluate, load_case, plan, prepare_case, save_case, save_run

POSITIONS = [("HFS", (1, 0, 0, 0, 1, 0)), ("FFP", (1, 0, 0, 0, -1, 0))]
GOALS = "PTV: D95% >= 50 Gy"


def prepared(position, orientation, **options):
    write_patient(Path("dicom"), orientation, PatientPosition=position)
    sizes = {"voxel_mm": 4, "beamlet_mm": 10, "fractions": 5}
    save_case(prepare_case("dicom", "PTV", beams=[20, 100], **sizes, **options), "case.npz")
    return load_case("case.npz")


def written(outcome):
    save_run(outcome, "run")
    dataset, dose = (pydicom.dcmread(f"run/{kind}.torchsfp.dcm") for kind in ("RTPLAN", "RTDOSE"))
    (named,) = dose.ReferencedRTPlanSequence
    assert named.ReferencedSOPInstanceUID == dataset.SOPInstanceUID
    assert named.ReferencedSOPClassUID == dataset.SOPClassUID
    assert (dataset.ApprovalStatus, dataset.PlanIntent) == ("UNAPPROVED", "RESEARCH")
    if shutil.which("dciodvfy"):  # dicom3tools' check against the standard
        said = subprocess.run(
            ["dciodvfy", "run/RTPLAN.torchsfp.dcm"], capture_output=True, text=True
        )
        assert "Plan" in said.stderr and "Error" not in said.stderr, said.stderr
    return dataset


def aims(case, label, dataset, point, distance):
    """Where each column's dose lies in the beam's view, without the case's own positions."""
    voxels = np.stack(np.meshgrid(*case.grid.axes, indexing="ij"), -1).reshape(-1, 3)[:, ::-1]
    doses = case.matrix[:, case.beam == label].power(4)
    return doses.T @ in_beams_view(dataset, point, voxels, distance) / doses.sum(0)[:, None]


@pytest.mark.parametrize(("position", "orientation"), POSITIONS)
def test_control_points_give_the_fluence(position, orientation):
    case = prepared(position, orientation)
    dataset = written(outcome := plan(case, GOALS, apertures=8))
    assert sum(len(b.ControlPointSequence) for b in dataset.BeamSequence) == 2 * len(
        outcome.apertures
    )
    weights = np.zeros(case.shape[1])
    for beam in dataset.BeamSequence:
        label, first = beam.BeamNumber - 1, beam.ControlPointSequence[0]
        share = open_share(beam, aims(case, label, dataset, first, float(beam.SourceAxisDistance)))
        weights[case.beam == label] = share * metersets(dataset)[beam.BeamNumber] / 100
    np.testing.assert_allclose(weights, outcome.weights, atol=1e-5)


@pytest.mark.parametrize(("position", "orientation"), POSITIONS)
def test_spots_give_the_weights(position, orientation):
    case = prepared(position, orientation, protons=True).select_beams([1])
    weights = np.random.default_rng(0).uniform(1, 2, case.shape[1])
    dataset = written(evaluate(case, GOALS, weights))
    assert dataset.SOPClassUID == pydicom.uid.RTIonPlanStorage
    (beam,) = dataset.IonBeamSequence
    found, first = spots(beam), beam.IonControlPointSequence[0]
    found = found[np.argsort(found[:, 3])][np.argsort(np.argsort(weights))]
    np.testing.assert_allclose(found[:, 3] * metersets(dataset)[1], 1e6 * weights, rtol=1e-5)
    np.testing.assert_allclose(found[:, 0], case.anatomy.setup.energies_of(1), atol=1e-6)
    places = aims(case, 1, dataset, first, beam.VirtualSourceAxisDistances[0])
    assert np.percentile(abs(found[:, 1:3] - places), 95) < 3
    with pytest.raises(ValueError, match="protons"):
        plan(case, GOALS, apertures=5)
