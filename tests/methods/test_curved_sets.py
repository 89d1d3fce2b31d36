"""The methods on cones and sets of matrices: their answers, and what those cost."""

import cvxpy as cp
import pytest
import torch

import torchsfp as sfp
from tests.helpers import assert_close, randn, solve_cvxpy, tensor
from torchsfp.linalg.curvature import Implicit

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

ORDER = 40
GIVEN = (randn(ORDER, ORDER).triu(1) + randn(ORDER, ORDER).triu(1).T).tanh().fill_diagonal_(1)
CONE, DIAGONAL = sfp.PositiveSemidefinite(), sfp.Constraint(sfp.Point(1.0), torch.diagonal)
BOUNDS = sfp.Box(2 * torch.eye(ORDER).double() - 1, 1.0)


class OwnCone(sfp.Set):
    def project(self, y):
        values, vectors = torch.linalg.eigh((y + y.T) / 2)
        return vectors * values.relu() @ vectors.T


class ConeInNumPy(sfp.Set):
    def project(self, y):
        return OwnCone().project(torch.from_numpy(y.numpy()))


def distance(x):
    return (x - GIVEN.to(x)).square().sum()


def correlations(constraints=DIAGONAL, domain=CONE):
    return sfp.Problem(constraints, domain, shape=GIVEN.shape)


def higham(tol):
    y, correction = GIVEN, 0
    while True:
        x = OwnCone().project(shifted := y - correction)
        correction, y = x - shifted, x.clone().fill_diagonal_(1)
        if (y - x).norm() <= tol * y.norm():
            return y


@pytest.fixture
def decompositions(monkeypatch):
    calls, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda y: calls.append(y.shape) or eigh(y))
    return calls


@pytest.mark.parametrize(
    ("objective", "problem"),
    [
        (distance, correlations()),
        (distance, correlations(domain=OwnCone())),
        (distance, correlations([DIAGONAL, sfp.Constraint(CONE)], None)),
        (distance, correlations([DIAGONAL, sfp.Constraint(OwnCone(), lambda x: x + 0)], None)),
        (distance, correlations(sfp.Constraint(CONE), BOUNDS)),
        (distance, correlations(sfp.Constraint(BOUNDS))),
        (lambda x: (x - GIVEN).norm(), correlations()),
    ],
)
def test_the_nearest_correlation_costs_less_than_highams(objective, problem, decompositions):
    result = sfp.minimize(objective, problem, GIVEN)
    ours = len(decompositions)
    higham(1e-6)
    assert result.optimal and result.method == "AugmentedLagrangian, Splitting"
    assert ours < len(decompositions) - ours
    assert_close(result.x, higham(1e-10), 1e-7)


def test_its_multipliers_are_cvxpys_and_make_a_warm_start(decompositions):
    result, v = sfp.minimize(distance, correlations(), GIVEN), cp.Variable(GIVEN.shape, PSD=True)
    cp.Problem(cp.Minimize(cp.sum_squares(v - GIVEN)), [unit := cp.diag(v) == 1]).solve(
        "SCS", eps=1e-8
    )
    assert_close(result.multipliers[0], unit.dual_value, 1e-5)
    cold = len(decompositions)
    assert sfp.minimize(distance, correlations(), result).optimal
    assert len(decompositions) - cold < cold / 2


def test_a_valid_matrix_is_its_own_nearest():
    valid = higham(1e-12) / 2 + torch.eye(ORDER) / 2
    result = sfp.minimize(lambda x: (x - valid).norm(), correlations(), valid)
    assert result.optimal and result.objective < 1e-8


def test_single_precision():
    result = sfp.minimize(distance, correlations(), GIVEN.float())
    assert result.optimal and result.x.dtype == torch.float32
    assert_close(result.x, higham(1e-8), 1e-4)


def test_an_item_that_is_infeasible_leaves_the_others_their_optimum():
    diagonal = sfp.Constraint(sfp.Point(tensor([[1.0] * 4, [-1.0] * 4])), torch.diagonal)
    problem = sfp.Problem(diagonal, CONE, shape=(4, 4))
    result = sfp.minimize(lambda x: (x - 2).square().sum(), problem, randn(2, 4, 4))
    assert result.optimal.tolist() == [True, False] and result.infeasible.tolist() == [False, True]
    assert_close(result.x[0], torch.ones(4, 4), 1e-6)


@pytest.mark.parametrize("is_linear", [False, True])
def test_a_checkpoint_resumes(is_linear, tmp_path):
    given, weights = GIVEN[:6, :6], 1 + 2 * randn(6, 6).abs()

    def run(**options):
        def objective(x):
            return (given * x).sum() if is_linear else (weights * (x - 3 * given)).square().sum()

        return sfp.minimize(objective, sfp.Problem(DIAGONAL, CONE, shape=(6, 6)), given, **options)

    whole = run()
    run(max_iter=whole.iterations - 1, checkpoint=tmp_path / "run")
    assert whole.optimal and whole.iterations > 1
    assert torch.equal(run(checkpoint=tmp_path / "run").x, whole.x)


@pytest.mark.parametrize("as_domain", [False, True])
def test_a_cone_program_in_standard_form(as_domain):
    cone, rows = sfp.SecondOrderCone(), randn(10, 24)
    inside, dual = (cone(randn(6, 4, seed=seed)) + tensor([0.5, 0, 0, 0]) for seed in (1, 2))
    cost, v = dual.flatten() + rows.T @ randn(10, seed=3), cp.Variable((6, 4))
    flat, equations = cp.vec(v, "C"), sfp.Constraint(sfp.Point(rows @ inside.flatten()), rows)
    stated = [rows.numpy() @ flat == rows @ inside.flatten(), cp.norm(v[:, 1:], axis=1) <= v[:, 0]]
    parts = (equations, cone) if as_domain else ([equations, sfp.Constraint(cone)], None)
    result = sfp.minimize(lambda x: cost @ x.flatten(), sfp.Problem(*parts, shape=(6, 4)), 0 * dual)
    assert (
        result.optimal and abs(result.objective - solve_cvxpy(cost.numpy() @ flat, stated)) < 1e-6
    )


@pytest.mark.parametrize("cone", [CONE, OwnCone(), ConeInNumPy()], ids=lambda c: type(c).__name__)
def test_newton_steps_solve_a_matrix_inequality_without_forming_its_curvature(cone, monkeypatch):
    monkeypatch.setattr(Implicit, "root_times", None)
    basis, unit = randn(4, 20, 20) + randn(4, 20, 20).mT, torch.eye(20).double()
    cost, v = (basis * CONE(randn(20, 20, seed=1))).sum((1, 2)), cp.Variable(4)
    holds = sfp.Constraint(cone, lambda x: unit + torch.tensordot(x, basis, 1))
    result = sfp.minimize(cost.dot, sfp.Problem(holds), 0 * cost)
    matrix = unit.numpy() + sum(v[k] * basis[k].numpy() for k in range(4))
    assert result.optimal and "GaussNewton" in result.method
    assert abs(result.objective - solve_cvxpy(cost.numpy() @ v, [matrix >> 0])) < 1e-6


@pytest.mark.parametrize("as_domain", [False, True])
def test_the_leading_eigenvectors_are_found_from_a_saddle(as_domain):
    matrix = randn(30, 30) + randn(30, 30).T
    values, vectors = torch.linalg.eigh(matrix)
    parts = ([], sfp.Orthonormal()) if as_domain else (sfp.Constraint(sfp.Orthonormal()), None)
    problem = sfp.Problem(*parts, shape=(30, 4))
    result = sfp.minimize(lambda x: -torch.trace(x.T @ matrix @ x), problem, vectors[:, 10:14])
    assert result.optimal and abs(result.objective + values[-4:].sum()) < 1e-9
    assert (vectors[:, :-4].T @ result.x).abs().max() < 1e-6


def test_a_nearest_point_that_is_only_stationary_is_left():
    problem = sfp.Problem([], sfp.Sphere())
    result = sfp.minimize(lambda x: (tensor([1, 2, 3]) * x * x).sum(), problem, [0.0, 1.0, 0.0])
    assert result.optimal and result.objective == pytest.approx(1)
