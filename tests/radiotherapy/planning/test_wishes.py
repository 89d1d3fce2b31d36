import numpy as np
import pytest
import scipy.optimize

from tests.radiotherapy.phantom import doses, phantom
from torchsfp.radiotherapy import Case, load_case, plan
from torchsfp.radiotherapy.planning import factoring

CASE = phantom()
GOALS = "PTV: Min >= 50 Gy\nPTV: Max <= 58 Gy\n"


def rows(region):
    return CASE.matrix[CASE.region(region)].toarray()


def allowances_lost(wishes, outcome, limits):
    """Each value over its optimum by HiGHS, given those before it, in units of 1% or 0.1 Gy."""
    lost = []
    for (verb, region, metric), value in zip(wishes, outcome.objectives.values(), strict=True):
        sign = 1 if verb == "minimize" else -1
        own = sign * (rows(region).mean(0, keepdims=True) if metric == "Mean" else rows(region))
        held = np.vstack([block for block, _ in limits])
        least = scipy.optimize.linprog(
            np.r_[np.zeros(72), 1],
            np.block([[held, np.zeros((len(held), 1))], [own, -np.ones((len(own), 1))]]),
            np.concatenate([*(np.full(len(block), at) for block, at in limits), 0 * own[:, 0]]),
            bounds=[(0, None)] * 72 + [(None, None)],
        ).fun
        lost.append((sign * value - least) / max(0.1, abs(least) / 100))
        limits = [*limits, (own, sign * value)]
    return np.array(lost)


def planned(goals, wishes, **options):
    return plan(CASE, goals + "".join(f"{v} {r}: {m}\n" for v, r, m in wishes), **options)


WISHES = [
    ("minimize", "Cord", "Mean"),
    ("minimize", "Body - PTV", "Max"),
    ("maximize", "PTV", "Min"),
    ("minimize", "Body", "Mean"),
]
IN_RANGE = [(-rows("PTV"), -50), (rows("PTV"), 58)]


@pytest.mark.parametrize("spare", [False, True])
@pytest.mark.parametrize("wishes", [WISHES, WISHES[::-1], WISHES[2:] + WISHES[:2]])
def test_each_objective_reaches_the_optimum_of_highs(wishes, spare):
    outcome = planned(GOALS, wishes, spare=spare)
    assert outcome.met
    assert allowances_lost(wishes, outcome, IN_RANGE).max() <= 1


@pytest.mark.parametrize("wish", WISHES)
def test_the_method_for_large_cases_reaches_it_too(wish, monkeypatch):
    monkeypatch.setattr(factoring, "_MOST_WORK", 0)
    outcome = planned(GOALS, [wish], spare=False)
    assert outcome.met
    assert allowances_lost([wish], outcome, IN_RANGE).max() <= 1


def test_objectives_are_lowered_although_a_goal_is_missed():
    outcome = planned(GOALS + "Cord: Mean <= 0.1 Gy\n", WISHES[3:])
    assert [goal.met for goal in outcome.goals] == [True, True, False]
    reached = (rows("Cord").mean(0, keepdims=True), outcome.goals[2].value)
    assert allowances_lost(WISHES[3:], outcome, [*IN_RANGE, reached]).max() <= 1


def test_a_dose_at_a_volume_gains_from_the_voxels_that_it_exempts():
    whole = planned(GOALS, [("minimize", "Cord", "Max")], spare=False)
    (ranked,) = planned(GOALS, [("minimize", "Cord", "D30%")], spare=False).objectives.values()
    cord = doses(CASE, whole.weights)["Cord"]
    assert ranked < min(cord[0] - 1, cord[3])


@pytest.mark.parametrize(
    ("wish", "is_better"),
    [
        (("minimize", "Body - PTV", "V30Gy"), lambda new, old: new < 0.8 * old),
        (("maximize", "PTV", "V56Gy"), lambda new, old: new > 90 > old),
        (("maximize", "PTV", "D90%"), lambda new, old: new > 57 > old),
        (("minimize", "Cord", "gEUD(a=4)"), lambda new, old: new < 0.5 * old),
    ],
)
def test_other_metrics_improve_and_outlast_sparing(wish, is_better):
    first = plan(CASE, GOALS, spare=False)
    alone, spared = (planned(GOALS, [wish], spare=spare) for spare in (False, True))
    (cost,) = alone.costs
    assert alone.met
    assert spared.met
    for outcome in (alone, spared):
        assert is_better(outcome.objectives[cost.text], cost.value(first.dose_in(cost.voxels)))


@pytest.mark.parametrize("more", ["", "T: Max <= 70 Gy\nO: Max <= 30 Gy"])
def test_an_eud_is_taken_over_the_voxels_that_can_be_reached(more):
    case = Case(np.array([[1, 0], [0, 1], [0, 0], [0.3, 0.1]]), {"T": [0, 1, 2], "O": [3]})
    outcome = plan(case, "T: gEUD(a=-10) >= 60 Gy\n" + more)
    assert np.mean(outcome.weights**-10) ** -0.1 == pytest.approx(60, abs=1)
    assert not outcome.met
    assert any("No beamlet reaches 1 of the 3 voxels" in note for note in outcome.notes)


@pytest.mark.parametrize("name", ["photons", "protons"])
def test_matrads_own_objective_reaches_the_optimum_of_nnls(name, real_files):
    case = load_case(next(real_files.rglob(f"{name}_testData.mat")))
    terms = [term.resolve(case) for term in case.stored_problem.penalties]
    blocks = [case.matrix[term.voxels].toarray().astype(float) for term in terms]
    roots = [(term.weight / len(term.voxels)) ** 0.5 for term in terms]
    # An overdose is a deviation from the limit, but for a slack that is free of cost.
    slacks = [np.eye(len(t.voxels))[:, : len(t.voxels) * ("Over" in t.term.kind)] for t in terms]
    system = np.hstack([np.vstack(blocks), scipy.linalg.block_diag(*slacks)])
    weights = np.repeat(roots, [len(block) for block in blocks])
    wanted = np.repeat([term.term.dose for term in terms], [len(block) for block in blocks])
    best = scipy.optimize.nnls(system * weights[:, None], wanted * weights)[0][: case.shape[1]]
    outcome = plan(case)
    target = next(k for k, term in enumerate(terms) if term.term.kind == "SquaredDeviation")
    assert abs((blocks[target] @ (outcome.weights - best)).mean()) < 0.1
    assert outcome.met
