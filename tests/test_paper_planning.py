"""The papers' planning experiments, on a phantom with the structures of an OpenKBP patient."""

import importlib
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.radiotherapy.phantom import phantom
from torchsfp.radiotherapy import Case, save_case
from torchsfp.radiotherapy.dose_functions import EUD, Conformity


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts")
    return importlib.import_module


@pytest.fixture
def patient():
    case = phantom()
    body, target, cord = (case.structures[name] for name in ("Body", "PTV", "Cord"))
    structures = {"BODY": body, "PTV70": target[:20], "PTV56": target[15:], "SpinalCord": cord}
    kept = ("grid_shape", "voxel_size_mm", "beam", "beamlet_position_mm")
    return Case(
        case.matrix,
        {**structures, "LeftParotid": body[:30]},
        **{name: getattr(case, name) for name in kept},
    )


@pytest.mark.parametrize(
    ("module", "section"),
    [("bonacker_planning", "planning"), ("brooke_planning", "planning"), ("xu_planning", "imrt")],
)
def test_a_patients_file_gives_a_table_and_a_picture(script, patient, tmp_path, module, section):
    save_case(patient, tmp_path / "case.npz")
    experiment = script("experiment").Experiment(tmp_path, True, tmp_path / "case.npz")
    getattr(script(module), section)(experiment)
    assert "nan" not in (tmp_path / "tables.md").read_text("utf-8")
    assert (tmp_path / f"{section}.png").exists()


def test_a_case_with_other_structures_is_refused(script):
    with pytest.raises(SystemExit, match=r"PTV70.*it has Body, PTV"):
        script("planning_case").roles(phantom())


def test_beamlets_are_grouped_with_neighbours_of_their_own_beam(script, patient):
    groups = script("planning_case").beamlet_groups(patient, 2)
    assert np.array_equal(groups.toarray(), np.eye(36).repeat(2, 0))


def test_bonackers_quadratic_is_the_sum_of_the_dose_functions(script, patient):
    model = script("bonacker_planning").Planning(patient)
    x = torch.linspace(1, 20, 36, dtype=torch.float64, requires_grad=True)
    dose = torch.from_numpy((patient.matrix @ model.groups).toarray()) @ x
    expected = sum(
        Conformity(60, voxels=voxels)(dose) if name == "tumour" else EUD(voxels=voxels)(dose)
        for name, voxels in model.regions.items()
    )
    found = model.objective(x)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(torch.autograd.grad(found, x), torch.autograd.grad(expected, x))


def test_xus_regions_share_out_the_body(script, patient):
    regions = script("xu_planning").CrossSection(patient).regions
    assert np.array_equal(np.sort(np.concatenate([*regions.values()])), patient.structures["BODY"])
