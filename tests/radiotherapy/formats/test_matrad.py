import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.radiotherapy.formats.support import assert_same_case, cell, damaged_copies, save_mat
from torchsfp.radiotherapy.formats import load_case, load_weights, save_case
from torchsfp.radiotherapy.formats.mat.values import Opaque
from torchsfp.radiotherapy.formats.matrad.cst import Structure
from torchsfp.radiotherapy.formats.matrad.dose_scale import DoseScale
from torchsfp.radiotherapy.formats.matrad.grids import Grid, resample
from torchsfp.radiotherapy.formats.matrad.objectives import read_entries

NY, NX, NZ = 4, 3, 2
# Cubes are laid out as MATLAB's: (y, x, z).
TARGET = np.zeros((NY, NX, NZ), dtype=bool)
TARGET[2:, 0, 1] = True
BODY = np.ones_like(TARGET)
CUBES = np.random.default_rng(2).random((3, NY, NX, NZ)) + 5 * TARGET  # one for each beamlet
EXPECTED = np.stack([cube.transpose(2, 0, 1).ravel() for cube in CUBES], axis=1)
NOTHING = np.zeros((0, 0))


def grid(sizes=(NX, NY, NZ), steps=(2.0, 3.0, 5.0)):
    axes = {axis: np.arange(n) * step for axis, n, step in zip("xyz", sizes, steps, strict=True)}
    return axes | {"resolution": dict(zip("xyz", steps, strict=True))}


def entry(name, *parameters, **fields):
    package = "DoseConstraints" if name.startswith("MinMax") else "DoseObjectives"
    return {"className": f"{package}.matRad_{name}", "parameters": cell(*parameters), **fields}


def row(name, mask, *entries, role="OAR", priority=1):
    indices = np.flatnonzero(mask.ravel(order="F"))[:, None] + 1.0
    return [0, name, role, cell(indices), {"Priority": priority}, cell(*entries)]


def workspace(*rows, pln=(), **dij):
    rows = rows or [row("Target", TARGET, role="TARGET"), row("Body", BODY)]
    matrix = scipy.sparse.csc_array(np.stack([cube.ravel(order="F") for cube in CUBES], axis=1))
    defaults = {"ctGrid": grid(), "doseGrid": grid(), "physicalDose": cell(matrix)}
    rays = cell({"rayPos_bev": [-5, 0, 10]}, {"rayPos_bev": [5, 0, 20]})
    return {
        "cst": cell(*(item for each in rows for item in each), shape=(len(rows), 6)),
        "dij": defaults | {"beamNum": [1, 1, 2], "rayNum": [1, 2, 2]} | dij,
        "pln": {"numOfFractions": np.uint8(30), "radiationMode": "protons"} | dict(pln),
        "stf": cell(*({"gantryAngle": a, "couchAngle": 10, "ray": rays} for a in (0, 90))),
    }


@pytest.fixture
def load(tmp_path):
    return lambda variables, version="7": load_case(save_mat(tmp_path / "x", variables, version))


def texts(case):
    return [goal.text for goal in case.stored_goals]


def has_note(case, words):
    return any(words in note for note in case.notes)


@pytest.mark.parametrize("version", ["6", "7", "7.3"])
def test_a_grid_of_three_sizes_comes_out_in_c_order(load, version):
    case = load(workspace(), version)
    assert (case.grid_shape, case.voxel_size_mm) == ((NZ, NY, NX), (5, 3, 2))
    np.testing.assert_array_equal(case.matrix.toarray(), 30 * EXPECTED)
    voxels = np.unravel_index(case.structures["Target"], case.grid_shape)
    assert np.transpose(voxels).tolist() == [[1, 2, 0], [1, 3, 0]]
    assert (case.beam.tolist(), case.beam_angles) == ([1, 1, 2], {1: (0, 10), 2: (90, 10)})
    assert case.beamlet_position_mm.tolist() == [[-5, 10], [5, 20], [5, 20]]
    assert (case.fractions, case.dose_label) == (30, "whole-course physical dose, 30 fractions")


def test_shards_and_beams(tmp_path):
    path = save_mat(tmp_path / "case.mat", workspace())
    shards = [load_case(path, beams=[2], shard=(rank, 2)) for rank in range(2)]
    np.testing.assert_array_equal(sum(s.matrix.toarray() for s in shards), 30 * EXPECTED[:, 2:])
    assert [len(shard.voxels) for shard in shards] == [12, 12]


def test_structures_are_resampled_and_their_volumes_noted(load):
    fine = np.zeros((8, 6, 2), dtype=bool)
    fine[3:7, 0, 1] = True
    speck = np.zeros_like(fine)
    speck[1, 1, 0] = True
    rows = row("Target", fine), row("Speck", speck, entry("SquaredOverdosing", 5))
    rows += (row("Body", np.ones_like(fine)),)
    with pytest.warns(UserWarning, match=r"over 10%: Target \(\+100%\), Speck \(-100%\)\."):
        case = load(workspace(*rows, ctGrid=grid((6, 8, 2), (1.0, 1.5, 5.0))))
    assert case.structures["Target"].tolist() == np.flatnonzero(TARGET.transpose(2, 0, 1)).tolist()
    assert has_note(case, "from 4 voxels (0.03 cc) on the CT grid to 2 voxels (0.06 cc)")
    assert has_note(case, "no voxel of the structure is left")


AXES = st.tuples(st.integers(1, 5), st.integers(1, 4), st.integers(-3, 3))  # count, step, start


@settings(derandomize=True, deadline=None, max_examples=100)
@given(st.tuples(AXES, AXES, AXES), st.tuples(AXES, AXES, AXES), st.integers(0, 99))
def test_resampling_takes_the_ct_voxel_around_each_centre(ct_axes, dose_axes, seed):
    ct, dose = (
        Grid(tuple(a + np.arange(n) * float(d) for n, d, a in axes), tuple(d for _, d, _ in axes))
        for axes in (ct_axes, dose_axes)
    )
    mask = np.random.default_rng(seed).random(ct.shape) < 0.5

    def is_member(index):
        nearest = []
        for centres, size, points, i in zip(ct.axes, ct.resolution, dose.axes, index, strict=True):
            around = np.flatnonzero(abs(centres - points[i]) <= size / 2)
            if len(around) == 0:
                return False
            nearest.append(around[-1])
        return mask[tuple(nearest)]

    expected = np.flatnonzero([is_member(index) for index in np.ndindex(dose.shape)])
    np.testing.assert_array_equal(resample(np.flatnonzero(mask), ct, dose), expected)


ALPHA = {"mAlphaDose": cell(scipy.sparse.csc_array(np.ones((24, 3))))}
WEIGHTED = {"propOpt": {"quantityOpt": "RBExDose"}}


@pytest.mark.parametrize(
    ("dij", "pln", "rbe", "keeps_goals", "note"),
    [
        ({"RBE": 1.2}, WEIGHTED | {"bioModel": "constRBE"}, 1.2, True, "applied once"),
        ({"RBE": 1.2}, {}, 1.2, True, "applied once"),
        ({}, {"propOpt": {"bioOptimization": "const_RBExD"}}, 1.1, True, "default for protons"),
        ({}, {"bioModel": {"model": "constRBE"}}, 1.1, True, "default for protons"),
        ({"RBE": 1.2}, {"propOpt": {"quantityOpt": "physicalDose"}}, 1, True, "not applied"),
        (ALPHA, {}, 1, False, "variable RBE"),
        (ALPHA, {"propOpt": {"quantityOpt": "physicalDose"}}, 1, True, "variable RBE"),
        ({}, WEIGHTED | {"bioModel": "MCN"}, 1, False, "variable RBE"),
        ({}, {"propOpt": {"quantityOpt": "BED"}}, 1, False, "optimises BED"),
    ],
)
def test_rbe(load, tmp_path, dij, pln, rbe, keeps_goals, note):
    case = load(workspace(row("Body", BODY, entry("SquaredOverdosing", 5)), pln=pln, **dij))
    np.testing.assert_allclose(case.matrix.toarray(), 30 * rbe * EXPECTED, rtol=1e-15)
    assert (bool(case.stored_goals), "RBE" in case.dose_label) == (keeps_goals, rbe != 1)
    assert has_note(case, note)
    save_case(case, tmp_path / "again.npz")
    assert_same_case(load_case(tmp_path / "again.npz"), case)


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_scenarios_and_their_quantities_are_read(load, version):
    variables = workspace(pln={"multScen": "wcScen"})
    first = variables["dij"]["physicalDose"].item()
    for name, unit in (("physicalDose", 1), ("mLETDose", 5)):
        items = unit * first, 3 * unit * first, 2 * unit * first, NOTHING
        variables["dij"][name] = cell(*items, shape=(1, 2, 2))
    case = load(variables, version)
    factors = {("shift 2", "dose"): 2, ("range 2", "dose"): 3, ("nominal", "let_dose"): 5}
    for key, factor in (factors | {("range 2", "let_dose"): 15}).items():
        np.testing.assert_allclose(
            case.matrices[key].full_height().toarray(), 30 * factor * EXPECTED
        )
    assert list(case.scenarios) == ["shift 2", "range 2"]


def test_what_is_left_out_is_noted(load):
    variables = workspace(row("Lung", TARGET), row("Lung", BODY), rayNum=[1, 2, 3])
    nominal = variables["dij"]["physicalDose"].item()
    variables["dij"]["physicalDose"] = cell(nominal, NOTHING, 2 * nominal)
    variables["cst"][0, 3] = cell(np.ones(1), np.ones(2))
    del variables["pln"]
    case = load(variables)
    np.testing.assert_array_equal(case.matrix.toarray(), EXPECTED)
    assert list(case.structures) == ["Lung (1)", "Lung (2)"]
    for words in ("dij holds 2 scenarios", "2 CT scenarios", "no pln.numOf", "stf does not fit"):
        assert has_note(case, words)


@pytest.mark.parametrize("version", ["7", "7.3"])
@pytest.mark.parametrize(
    ("model", "is_nominal"),
    [
        ("wcScen", True),
        ("rndScen", False),
        ({"TYPE": "rndScen", "includeNomScen": 1}, True),
        ({"shortName": "rndScen", "includeNominalScenario": 0}, False),
        ({"shortName": "rndScen", "isoShift": [[0, 0, 0], [1, 0, 0]]}, True),
        ({"isoShift": [[0, 2, 0], [0, 0, 0]]}, False),
        ({"isoShift": np.zeros((2, 3)), "relRangeShift": [0.03, 0]}, False),
    ],
)
def test_a_first_scenario_that_is_not_nominal_is_warned_of(
    load, recwarn, version, model, is_nominal
):
    variables = workspace(pln={"multScen": model})
    first = variables["dij"]["physicalDose"].item()
    variables["dij"]["physicalDose"] = cell(first, 2 * first)
    case = load(variables, version)
    np.testing.assert_array_equal(case.matrix.toarray(), 30 * EXPECTED)
    assert has_note(case, "the nominal one, is used") == is_nominal
    assert any("NOT the nominal" in str(each.message) for each in recwarn) != is_nominal


@pytest.mark.parametrize("version", ["6", "7", "7.3"])
@pytest.mark.parametrize("in_cell", [True, False])
def test_a_dense_matrix_is_the_same_case(load, version, in_cell):
    dense = workspace()["dij"]["physicalDose"].item().toarray()
    case = load(workspace(physicalDose=cell(dense) if in_cell else dense), version)
    assert_same_case(case, load(workspace()))


@pytest.mark.parametrize(("dij", "region"), [({}, "Body"), ({"quantities": "x"}, "Body - Target")])
def test_only_in_pyradplan_a_structure_without_entries_takes_voxels(load, dij, region):
    rows = row("Target", TARGET, role="TARGET"), row("Body", BODY, entry("MeanDose"), priority=2)
    case = load(workspace(*rows, beamNum=[1, 1, 1], rayNum=[1, 1, 1], **dij))
    assert case.stored_goals[0].region == case.stored_problem.penalties[0].region == region


def old_form(kind, dose, exponent=np.nan, volume=np.nan):
    return {"type": kind, "dose": dose, "EUD": exponent, "volume": volume}


@pytest.mark.parametrize(
    ("stored", "statements"),
    [
        (entry("MinMaxDose", 40, 60.5, 1), ["Min >= 40 Gy", "Max <= 60.5 Gy"]),
        (entry("MinMaxDose", 0, 60, 2), ["Max <= 60 Gy"]),
        (entry("MinMaxMeanDose", 10, np.inf), ["Mean >= 10 Gy"]),
        (entry("MinMaxEUD", 5, 0, 30), ["gEUD(a=5) <= 30 Gy"]),
        (entry("MinMaxDVH", 20, 0, 30), ["V20Gy <= 30%"]),
        (entry("MinMaxDVH", 20, 95, 100), ["V20Gy >= 95%"]),
        (entry("SquaredDeviation", 50), ["Min >= 50 Gy", "Max <= 50 Gy"]),
        (entry("SquaredUnderdosing", 50, robustness="none"), ["Min >= 50 Gy"]),
        (entry("MaxDVH", 30, 5), ["D5% <= 30 Gy"]),
        (entry("MinDVH", 50, 95), ["D95% >= 50 Gy"]),
        (entry("MinDVH") | {"parameters": [50.0, 95.0]}, ["D95% >= 50 Gy"]),
        (entry("MeanDose"), ["Mean"]),
        (entry("EUD") | {"parameters": np.array(["0.0", "3.5", "quadratic"])}, ["gEUD(a=3.5)"]),
        (old_form("max EUD constraint", 30, exponent=4), ["gEUD(a=4) <= 30 Gy"]),
        (old_form("min DVH constraint", 50, volume=95), ["V50Gy >= 95%"]),
        (old_form("mean", 20), ["Mean"]),
        (old_form("min max mean dose constraint", [10, 20]), ["Mean >= 10 Gy", "Mean <= 20 Gy"]),
        (
            old_form("min max EUD constraint", [10, 20], exponent=4),
            ["gEUD(a=4) >= 10 Gy", "gEUD(a=4) <= 20 Gy"],
        ),
    ],
)
def test_cst_entries_become_goals(load, stored, statements):
    case = load(workspace(row("A", BODY, stored)))
    assert [text.partition("A: ")[2] for text in texts(case)] == statements


@pytest.mark.parametrize(
    ("stored", "cause"),
    [
        (entry("DoseConstraintFromObjective", 1, 0), "no goal corresponds"),
        (entry("SquaredOverdosing", 5, robustness="COWC"), "several scenarios"),
        (entry("SquaredOverdosing", 5, penalty=0), "penalty is zero"),
        (entry("MaxDVH", 5), "needs 2 parameters"),
        (old_form("min max mean dose constraint", 10), "needs 2 parameters"),
        (entry("MaxDVH", 5, 120), "no valid goal"),
        (entry("MinMaxDose", 0, np.inf), "bounds nothing"),
        (entry("MinMaxDose", np.nan, 5), "one number"),
    ],
)
def test_unusable_entries_are_named(load, stored, cause):
    case = load(workspace(row("A", BODY, entry("MinMaxDose", 0, 9), stored)))
    assert texts(case) == ["A: Max <= 9 Gy"]
    assert "entry 2 of A" in case.notes[-1]
    assert cause in case.notes[-1]


def test_an_object_gets_no_default_parameters():
    structure = Structure("A", "OAR", np.arange(2), 1, [Opaque("matRad_MeanDose")])
    notes = []
    scale = DoseScale(1, None, "dose", "")
    assert read_entries([structure], {"A": structure.voxels}, scale, notes) == ([], None)
    assert "struct(obj)" in notes[0]


def test_the_overlap_rule(load):
    limit, aim = entry("MinMaxDose", 0, 9), entry("SquaredOverdosing", 5)
    case = load(
        workspace(
            row("Plain", BODY, priority=0),
            row("Ignored", TARGET, limit, role="IGNORED", priority=1),
            row("Equal", BODY, aim, priority=2),
            row("Body", BODY, limit, priority=2),
        )
    )
    assert texts(case) == ["Body - Ignored: Max <= 9 Gy", "Equal - Ignored: Max <= 5 Gy"]
    assert [goal.priority for goal in case.stored_goals] == [1, 2]
    assert len(case.stored_goals[0].resolve(case).voxels) == 22
    assert len(case.structures["Body"]) == 24
    assert has_note(case, "marked IGNORED")


def test_a_structure_named_like_a_difference_does_not_capture_a_stored_goal(load):
    limit = entry("MinMaxDose", 0, 9)
    rows = row("A", BODY, limit, priority=2), row("B", TARGET, limit), row("A - B", TARGET)
    case = load(workspace(*rows))
    assert len(case.stored_goals[0].resolve(case).voxels) == 22


def test_the_single_grid_of_version_2_1(load):
    variables = workspace(dimensions=np.uint8([NY, NX, NZ]), resolution=grid()["resolution"])
    dij = variables["dij"]
    del dij["ctGrid"], dij["doseGrid"]
    assert_same_case(load(variables), load(workspace()))


@pytest.mark.parametrize("is_swapped", [True, False])
def test_pyradplans_rows_are_read_in_the_order_that_reaches_the_target(load, is_swapped):
    variables = workspace(quantities="physical_dose", beamNum=[0, 0, 1], rayNum=[0, 1, 1])
    if is_swapped:
        iz, q = np.divmod(np.arange(24), NX * NY)
        scrambled = np.empty_like(EXPECTED)
        scrambled[iz * NX * NY + q % NY * NX + q // NY] = EXPECTED
        variables["dij"]["physicalDose"] = cell(scipy.sparse.csc_array(scrambled))
    case = load(variables)
    np.testing.assert_array_equal(case.matrix.toarray(), 30 * EXPECTED)
    assert (case.beams, case.beamlet_position_mm[0].tolist()) == ([1, 2], [-5, 10])


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"cst": workspace()["cst"]}, "has no dij"),
        ({"dij": workspace()["dij"]}, "has no cst"),
        (workspace(row("A", np.ones(25, bool))), "'A' in cst include 25"),
        (workspace(doseGrid=grid((3, 4, 3))), "24 rows for a dose grid of 36"),
        (workspace(doseGrid=grid((2000, 2000, 2000))), "past the limit"),
        (workspace(physicalDose=NOTHING), "no real sparse matrix"),
        (workspace(beamNum=[1, 1]), "2 entries for 3 columns"),
        (workspace(pln={"numOfFractions": 0}), "numOfFractions"),
    ],
)
def test_a_bad_workspace_is_refused(load, variables, cause):
    with pytest.raises(ValueError, match=cause):
        load(variables)


@pytest.mark.parametrize(("version", "count"), [("6", 400), ("7", 100), ("7.3", 30)])
def test_damage_raises_nothing_but_one_line(tmp_path, version, count):
    variables = workspace(row("A", BODY, entry("MinMaxDose", 0, 9)))
    refusals = []
    for path in damaged_copies(save_mat(tmp_path / "case.mat", variables, version), count):
        try:
            load_case(path)
        except ValueError as error:
            refusals.append(str(error))
    assert len(refusals) >= count / 4
    assert all("case.mat" in line and "\n" not in line for line in refusals)


@pytest.mark.parametrize("name", ["photons", "protons", "carbon"])
def test_matrads_own_weights_give_its_own_dose_cube(real_files, name):
    path = real_files / "matrad" / f"{name}_testData.mat"
    case = load_case(path)
    cube = scipy.io.loadmat(path, simplify_cells=True)["resultGUI"]["physicalDose"]
    dose = (case.matrix @ load_weights(path, case)).reshape(case.grid_shape) / case.fractions
    np.testing.assert_allclose(dose, cube.transpose(2, 0, 1), rtol=1e-12)
    assert has_note(case, "variable RBE") == (name == "carbon")


def test_pyradplans_export_is_its_original(real_files):
    original = load_case(real_files / "matrad" / "protons_testData.mat")
    exported = load_case(real_files / "matrad" / "protons_exported_by_pyradplan_0.5.0.mat")
    assert has_note(exported, "put back in order")
    exported.notes = original.notes
    assert_same_case(exported, original)


@pytest.mark.parametrize("name", ["photons", "protons"])
def test_a_v73_twin_is_the_same_case(real_files, load, name):
    path = real_files / "matrad" / f"{name}_testData.mat"
    variables = scipy.io.loadmat(path)
    twin = load({key: variables[key] for key in ("cst", "dij", "pln", "stf")}, "7.3")
    assert_same_case(twin, load_case(path))
