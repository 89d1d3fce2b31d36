import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch

from tests.radiotherapy.formats.support import save_mat
from tests.radiotherapy.formats.test_matrad import BODY, TARGET, entry, old_form, row, workspace
from torchsfp.radiotherapy import Case, load_case, save_case
from torchsfp.radiotherapy.commands.describe import describe
from torchsfp.radiotherapy.goals.penalties import Penalty
from torchsfp.radiotherapy.outcome.judging import resolve_stored

# One fraction of 30, in which 60 Gy are 2 Gy. Ascending, so that D25% is D[18] and D75% is D[6].
D = np.sort(np.random.default_rng(1).uniform(0.5, 3.5, 24))


def as_text(name, *parameters):
    return entry(name) | {"parameters": np.array(parameters)}


def load(tmp_path, *rows, **options):
    return load_case(save_mat(tmp_path / "case.mat", workspace(*rows)), **options)


@pytest.mark.parametrize(
    ("stored", "cost"),
    [
        (entry("SquaredDeviation", 60), np.mean((D - 2) ** 2)),
        (entry("SquaredOverdosing", 60), np.sum((D[D > 2] - 2) ** 2) / 24),
        (entry("SquaredUnderdosing", 60), np.sum((D[D < 2] - 2) ** 2) / 24),
        (entry("MeanDose"), D.mean()),
        (entry("MeanDose", 90), 3 - D.mean()),
        (entry("MeanDose", 90, 2), (3 - D.mean()) ** 2),
        (as_text("MeanDose", "0.0", "quadratic"), D.mean() ** 2),
        (entry("EUD", 30, 3.5), (scipy.stats.pmean(D, 3.5) - 1) ** 2),
        (entry("EUD", 90, -10), (scipy.stats.pmean(D, -10) - 3) ** 2),
        (as_text("EUD", "0.0", "2.0", "linear"), scipy.stats.pmean(D, 2)),
        (entry("MaxDVH", 30, 25), sum((d - 1) ** 2 for d in D[:19] if d > 1) / 24),
        (entry("MinDVH", 90, 75), sum((d - 3) ** 2 for d in D[6:] if d < 3) / 24),
        (old_form("mean", 20), D.mean()),
        (old_form("EUD", 20, exponent=4), scipy.stats.pmean(D, 4)),
    ],
)
def test_costs_are_matrads_on_the_dose_of_one_fraction(tmp_path, stored, cost):
    case = load(tmp_path, row("A", BODY, stored | {"penalty": 7}))
    _, (term,) = resolve_stored(case)
    doses = 30 * np.random.default_rng(0).permutation(D)
    assert term.value(doses) == pytest.approx(7 * cost, rel=1e-12)
    assert torch.autograd.gradcheck(term.cost, torch.tensor(doses, requires_grad=True))
    save_case(case, tmp_path / "case.npz")
    assert load_case(tmp_path / "case.npz").stored_problem == case.stored_problem


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("exponent", [-10, 0.5, 1, 40])
@pytest.mark.parametrize("doses", [[0, 0], [0, 20]])
def test_eud_pulls_on_voxels_with_no_dose(doses, exponent, dtype):
    term = Penalty("A", "EUD", 60, exponent).resolve(Case(np.eye(2), {"A": [0, 1]}))
    doses = torch.tensor(doses, dtype=dtype, requires_grad=True)
    (gradient,) = torch.autograd.grad(term.cost(doses), doses)
    assert gradient.isfinite().all() and gradient.sum() < 0


ROWS = (
    row("Target", TARGET, entry("SquaredDeviation", 45, penalty=800), entry("MinMaxDose", 0, 50)),
    row("Body", BODY, entry("MaxDVH", 20, 5), priority=2),
)


def test_the_problem_is_trimmed_listed_and_kept(tmp_path):
    case = load(tmp_path, *ROWS)
    texts = [
        "Target: Max <= 50 Gy",
        "Target: SquaredDeviation(45 Gy), penalty 800",
        "Body - Target: MaxDVH(20 Gy, 5%), penalty 1",
    ]
    constraints, terms = resolve_stored(case)
    assert [each.text for each in constraints + terms] == texts
    assert [len(term.voxels) for term in terms] == [2, 22]
    assert {line.strip() for line in describe(case).splitlines()} >= set(texts)
    save_case(case, tmp_path / "case.npz")
    for other in (
        pickle.loads(pickle.dumps(case)),
        load(tmp_path, *ROWS, beams=[2], shard=(1, 2)),
        load_case(tmp_path / "case.npz", beams=[2], shard=(0, 2)),
    ):
        assert other.stored_problem == case.stored_problem


def test_a_case_may_have_no_problem(tmp_path):
    case = load(tmp_path)
    assert case.stored_problem is None
    del case.stored_problem  # as in an older pickle
    assert resolve_stored(case) == ((), ())


@pytest.mark.parametrize(
    ("stored", "cause"),
    [(entry("MeanDose", 5, 3), "1 (linear) or 2"), (entry("MeanDose", 5, penalty=-1), "positive")],
)
def test_a_cost_that_cannot_be_taken_is_noted(tmp_path, stored, cause):
    case = load(tmp_path, row("A", BODY, stored))
    assert (case.stored_problem, len(case.stored_goals)) == (None, 2)
    assert cause in case.notes[-1]


@pytest.mark.parametrize(
    "text",
    [
        "[",
        "3",
        '[{"region": "A"}]',
        '[{"region": "A", "kind": "EUD", "dose": 1}]',
        '[{"region": "A", "kind": "Other", "dose": 1}]',
        '[{"region": "A", "kind": "MeanDose", "dose": "1"}]',
    ],
)
def test_bad_penalties_in_a_case_file_are_refused(tmp_path, text):
    save_case(Case(np.eye(2), {"A": [0]}), tmp_path / "case.npz")
    with np.load(tmp_path / "case.npz") as arrays:
        np.savez(tmp_path / "bad.npz", **arrays, stored_penalties=text)
    with pytest.raises(ValueError, match=r"bad\.npz.*stored_penalties"):
        load_case(tmp_path / "bad.npz")


@pytest.mark.parametrize(("name", "mean"), [("photons", 43.7), ("protons", 44.9)])
def test_the_optimum_gives_the_target_its_known_mean(real_files, name, mean):
    case = load_case(real_files / "matrad" / f"{name}_testData.mat")
    constraints, terms = resolve_stored(case)
    assert not constraints
    matrix = torch.tensor(case.matrix.toarray())
    matrix /= matrix.amax(0)

    def cost_and_gradient(x):
        weights = torch.tensor(x, requires_grad=True)
        cost = sum(term.cost(matrix[term.voxels] @ weights) for term in terms)
        return cost.item(), torch.autograd.grad(cost, weights)[0].numpy()

    start = np.ones(case.shape[1])
    bounds = scipy.optimize.Bounds(0, np.inf)
    best = scipy.optimize.minimize(cost_and_gradient, start, jac=True, bounds=bounds, tol=1e-12)
    assert (matrix.numpy() @ best.x)[case.region("Target")].mean() == pytest.approx(mean, abs=0.05)
