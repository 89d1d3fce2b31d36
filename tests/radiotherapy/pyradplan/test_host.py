from pathlib import Path

import numpy as np
import pytest

from tests.test_docs import blocks
from torchsfp.radiotherapy import from_pyradplan, load_case, save_case
from torchsfp.radiotherapy.outcome.comparison import Comparison


def test_the_manuals_code():
    import SimpleITK
    from pyRadPlan import fluence_optimization

    page = {}
    exec("\n".join(blocks("docs/dicom.md", "python")), page)
    ct, cst, stf, dij, pln, case, weights = map(
        page.get, ["ct", "cst", "stf", "dij", "pln", "case", "weights"]
    )
    # pyRadPlan's own dose on its CT's grid, and its own masks.
    cube = SimpleITK.GetArrayFromImage(dij.compute_result_ct_grid(weights)["physical_dose"])
    doses = {voi.name: cube[SimpleITK.GetArrayFromImage(voi.mask) > 0] for voi in cst.vois}
    on_ct = [verdict.value for verdict in Comparison(page["info"]["result_info"]["outcome"]).on_ct]
    expected = [*np.percentile(doses["OuterTarget"], [5, 90]), doses["Core"].mean()]
    assert on_ct == pytest.approx(expected, abs=0.05)
    save_case(case, "case.npz")
    assert load_case("case.npz").grid == case.grid

    def optimise(**options):
        pln.prop_opt = {"problem": "torchsfp", **options}
        return fluence_optimization(ct, cst, stf, dij, pln)

    Path("goals.txt").write_text(page["goals"])
    with pytest.warns(UserWarning, match="not met"):
        assert optimise(goals=Path("goals.txt"), max_weight=1e-3).max() <= 1e-3
    with pytest.raises(ValueError, match="does not take 'gaols'"):
        optimise(gaols="")
    with pytest.raises(ValueError, match=r"needs pln.prop_opt\['goals'\]"):
        optimise()


@pytest.mark.parametrize("particle", ["photons", "protons"])
def test_a_workspace_is_the_same_case_through_pyradplan(particle, real_files):
    import pyRadPlan

    path = real_files / "matrad" / f"{particle}_testData.mat"
    objects, direct = pyRadPlan.load_data(path), load_case(path)
    case = from_pyradplan(*(objects[name] for name in ("ct", "cst", "stf", "dij")))
    assert (case.grid_shape, case.voxel_size_mm) == (direct.grid_shape, direct.voxel_size_mm)
    for name, voxels in direct.structures.items():
        assert case.structures[name].tolist() == voxels.tolist()
    assert abs(direct.fractions * case.matrix - direct.matrix).max() < 1e-6 * direct.matrix.max()
    assert case.beamlet_position_mm == pytest.approx(direct.beamlet_position_mm)
