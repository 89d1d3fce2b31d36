import json
import shlex
from pathlib import Path

import numpy as np
import pytest

from tests.radiotherapy.dicom_files import BOXES, independent_dvh, write_patient, write_structures
from tests.test_docs import blocks
from torchsfp.cli import main
from torchsfp.radiotherapy import load_case, load_dose, prepare_case

CENTRE = np.array([11, -111, 81.2])  # of the PTV, which is off centre along each axis
COARSE = {"voxel_mm": 4, "beamlet_mm": 10}


def offsets(case):
    """Of each voxel from the target's centre."""
    return np.stack(np.meshgrid(*case.grid.axes, indexing="ij"), -1).reshape(-1, 3) - CENTRE


@pytest.mark.parametrize(
    ("position", "orientation", "sources"),
    [
        ("HFS", (1, 0, 0, 0, 1, 0), [(0, -1, 0), (0, 0, 1)]),  # the front, then the left
        ("FFS", (-1, 0, 0, 0, 1, 0), [(0, -1, 0), (0, 0, -1)]),
        ("HFP", (-1, 0, 0, 0, -1, 0), [(0, 1, 0), (0, 0, -1)]),
    ],
)
def test_protons_come_from_the_gantry_and_stop_in_the_target(position, orientation, sources):
    write_patient(Path("dicom"), orientation, PatientPosition=position)
    case = prepare_case("dicom", "PTV", beams=[0, 90], protons=True, **COARSE)
    assert case.beam_angles == {0: (0, 0), 1: (90, 0)}
    assert "RBE" in case.dose_label
    for beam, source in enumerate(sources):
        dose, towards = case.matrix @ (case.beam == beam), offsets(case) @ source
        assert dose[case.structures["PTV"]].min() > 0.3 * dose.max()
        assert dose[towards > 20].max() > 0.3 * dose.max()
        aside = np.linalg.norm(np.cross(offsets(case), source), axis=1)
        assert dose[(towards < -30) & (aside < 15)].max() < 0.01 * dose.max()


def test_a_robust_case_has_its_errors_and_let():
    write_patient(Path("dicom"))
    arguments = "dicom --target PTV --beams 1 --protons --voxel-mm 4 --beamlet-mm 15 --out case.npz"
    assert main(["prepare", *arguments.split(), "--robust", "--fractions", "30"]) == 0
    case = load_case("case.npz")
    central, (z, y, x) = 1.0 * ~case.beamlet_position_mm.any(1), offsets(case).T

    def centre(matrix):
        return (matrix @ central) @ np.c_[x, y, z] / (matrix @ central).sum()

    moves = {name: centre(matrix) - centre(case.matrix) for name, matrix in case.scenarios.items()}
    assert (len(moves), case.fractions, case.rbe) == (8, 30, 1.1)
    # The dose moves against the patient. The beam comes from the front, along y.
    assert [moves["x+"][0], moves["z-"][2]] == pytest.approx([-3, 3], abs=0.1)
    assert moves["short"][1] < -0.2 < 0.2 < moves["long"][1]
    dose, let_dose = case.matrix @ central, case.quantities["let_dose"] @ central
    entrance, target = y < -25, case.structures["PTV"]
    lets = [let_dose[part].sum() / dose[part].sum() for part in (entrance, target)]
    assert 0.5 < lets[0] < lets[1] < 8


def test_photons_are_aimed_at_the_target_and_fade_with_depth(capsys):
    write_patient(Path("dicom"))
    case = prepare_case("dicom", ["PTV"], beams=1, progress=True, **COARSE)
    assert "computing the dose" in capsys.readouterr().err
    dose, (z, y, x) = case.matrix @ np.ones(case.shape[1]), offsets(case).T
    assert np.isin(case.voxels, case.structures["Skin"]).all()
    field = dose > 0.5 * dose.max()
    assert [z[field].mean(), x[field].mean()] == pytest.approx([0, 0], abs=3)
    on_axis = (abs(z) < 5) & (abs(x) < 5)
    near, far = (dose[on_axis & (abs(y - depth) <= 2)].mean() for depth in (-10, 30))
    assert 0.75 < far / near < 0.9  # 6 MV loses about 4% a centimetre


@pytest.mark.parametrize(
    ("target", "cause"),
    [([], "are Skin, PTV, Ring"), ("PVT", "did you mean 'PTV'"), ("PTV - Skin", "is empty")],
)
def test_a_bad_target_is_named(target, cause):
    with pytest.raises(ValueError, match=cause):
        prepare_case(write_patient(Path("dicom")), target)


def test_a_target_may_reach_the_edge_of_the_ct():
    case = prepare_case(write_patient(Path("dicom")), "Skin", beams=[30], voxel_mm=8, beamlet_mm=20)
    dose = case.matrix @ np.ones(case.shape[1])
    assert case.voxels.tolist() == case.structures["Skin"].tolist()
    assert dose[case.voxels].min() > 0.3 * dose.max()


def test_protons_cannot_stop_in_air():
    write_patient(Path("dicom"))
    write_structures(Path("dicom/rs.dcm"), BOXES | {"Air": [((0, 10), (-149, -145), (60.2, 72))]})
    with pytest.raises(ValueError, match="beam 1 has no energy"):
        prepare_case("dicom", "Air", beams=[180, 0], protons=True, voxel_mm=5, beamlet_mm=5)


def test_the_manuals_two_commands(real_dicom, capsys):
    Path("head").symlink_to(real_dicom("dcpt_head_phantom"))
    Path("protocol.csv").write_text(blocks("docs/dicom.md", "csv")[0])
    prepare, plan = (shlex.split(c)[1:] for c in blocks("docs/dicom.md", "sh")[1].splitlines())
    assert (main(prepare), capsys.readouterr().err) == (0, "")
    assert main(plan) == 0
    assert '"greys"' in Path("runs/head/report.html").read_text("utf-8")
    case, path = load_case("head.npz"), "runs/head/RTDOSE.torchsfp.dcm"
    dose = case.matrix @ np.load("runs/head/weights.npy")
    assert load_dose(path, case) == pytest.approx(dose, abs=1e-5)
    dvh = independent_dvh(next(Path("head").glob("RS*")), path, "CTV")
    on_ct = json.loads(Path("runs/head/comparison.json").read_text())["on_ct"]
    assert [dvh.D95.value, dvh.D2.value] == pytest.approx([g["value"] for g in on_ct[:2]], abs=0.5)
