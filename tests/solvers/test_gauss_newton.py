import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
import torch

import torchsfp as sfp
from tests.helpers import assert_close, randn, solve_cvxpy, tensor
from tests.sets.test_projections import SETS
from torchsfp.linalg import costs, saddle
from torchsfp.solvers.models import choice

KINDS = ["spectral", "direct", "woodbury", "sparse", "cg"]


@pytest.fixture(params=KINDS)
def kind(request, monkeypatch):
    monkeypatch.setattr(choice, "binding_choice", lambda *_: choice.Choice(request.param, 3.0))
    return request.param


def test_a_step_is_newtons_on_the_violated_rows(kind):
    matrix, x0 = randn(30, 4), randn(4, seed=1)
    weights, upper = (
        tensor([1.0] * 15 + [9.0] * 15),
        matrix @ x0 + 10 * (torch.arange(30) % 2) - 0.1,
    )
    halves = zip(matrix.chunk(2), upper.chunk(2), (1.0, 9.0), strict=True)
    problem = sfp.Problem([sfp.Constraint(sfp.Box(upper=u), a, w) for a, u, w in halves])
    roots = weights[::2].sqrt()
    step = np.linalg.lstsq(roots[:, None] * matrix[::2], -0.1 * roots)[0]
    result = sfp.solve(problem, x0, sfp.GaussNewton(), max_iter=1)
    assert_close(result.x - x0, step, 1e-3 if kind == "cg" else 1e-9)


def test_a_bounded_fit_in_wild_units_agrees_with_scipy(kind):
    matrix, target, units = randn(20, 6), 3 * randn(20, seed=1), 10 ** (4 * randn(6, seed=2))
    best = scipy.optimize.least_squares(
        lambda x: np.sinh(matrix.numpy() @ x) - target.numpy(),
        np.full(6, 0.1), "cs", (0, 0.3), ftol=1e-15, xtol=1e-15, gtol=1e-15,
    )  # fmt: skip
    fit = sfp.Constraint(sfp.Point(target), lambda x: torch.sinh(matrix @ (x / units)))
    result = sfp.solve(sfp.Problem(fit, sfp.Box(0, 0.3 * units)), 0.1 * units, sfp.GaussNewton())
    assert result.status == "stationary"
    assert_close(result.x / units, best.x, 1e-6)


def test_balls_and_planes_get_their_weighted_compromise(kind):
    import cvxpy

    a, b, normal = randn(7, 5), randn(6, 5, seed=1), randn(5, seed=2)
    constraints = [
        sfp.Constraint(sfp.Ball(4.0, 1.0), a, 2.0),
        sfp.Constraint(sfp.Simplex(3.0), b.to_sparse(), 0.5),
        sfp.Constraint(sfp.Hyperplane(normal / normal.norm(), 5.0)),
    ]
    batch = sfp.solve(sfp.Problem(constraints), randn(2, 5, seed=3), sfp.GaussNewton())
    x, share = cvxpy.Variable(5), cvxpy.Variable(6, nonneg=True)
    terms = 2 * cvxpy.pos(cvxpy.norm(a.numpy() @ x - 4) - 1) ** 2
    terms += cvxpy.sum_squares(b.numpy() @ x - share) / 2
    terms += ((normal / normal.norm()).numpy() @ x - 5) ** 2
    assert batch.status == ["stationary"] * 2
    assert_close(batch.proximity, [solve_cvxpy(terms / 2, [share.sum() == 3])] * 2, 1e-7)
    assert kind == "cg" or batch.iterations.max() < 15


def test_a_divergence_gives_the_poisson_fit(kind):
    design = randn(40, 3) / 2
    counts = torch.from_numpy(np.random.default_rng(0).poisson(design.sum(1).exp()) + 0.0)
    fit = sfp.Constraint(
        sfp.Point(counts), lambda x: (design @ x).exp(), 1.0, sfp.BetaDivergence(1)
    )
    result = sfp.solve(sfp.Problem(fit), np.zeros(3), sfp.GaussNewton())
    assert result.status == "stationary"
    assert_close(design.T @ ((design @ result.x).exp() - counts), np.zeros(3), 1e-6)


class OwnBall(sfp.Set):
    def project(self, y):
        return y / y.norm().clamp(min=1)


@pytest.mark.parametrize("name", [*SETS, "own"])
def test_what_binds_is_the_derivative_of_the_residual(name):
    region = OwnBall() if name == "own" else SETS[name]()
    y, v = 3 * randn(6, seed=5), randn(6, seed=6)
    ahead, behind = (z - region.project(z) for z in (y + 1e-6 * v, y - 1e-6 * v))
    curvature = region.binding_curvature(y, y - region.project(y))
    assert_close(curvature.times(v), (ahead - behind) / 2e-6, 1e-6)
    root = curvature.root_times(torch.eye(6, dtype=y.dtype))
    assert_close(root.T @ root @ v, curvature.times(v), 1e-6)


def bratu(side):
    def equations(x):
        u = torch.nn.functional.pad(x.view(side, side), (1, 1, 1, 1))
        around = u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2]
        return 4 * x - around.flatten() - 6 / (side + 1) ** 2 * x.exp()

    return sfp.Problem(sfp.Constraint(sfp.Point(0.0), equations))


def test_bratus_equation_takes_few_steps_and_one_ordering(monkeypatch):
    import qdldl

    orderings, factor = [], qdldl.Solver
    monkeypatch.setattr(qdldl, "Solver", lambda *a, **k: orderings.append(1) or factor(*a, **k))
    result = sfp.solve(bratu(49), np.zeros(49**2), tol=1e-10)
    assert (result.status, len(orderings)) == ("feasible", 1)
    assert result.iterations < 100
    assert result.x.max() == pytest.approx(0.7971, abs=2e-4)  # the continuous problem's centre


def test_a_factor_that_would_not_fit_is_never_begun(monkeypatch):
    monkeypatch.setattr(costs, "_MOST_FACTOR_ENTRIES", 1000)
    monkeypatch.setattr(saddle.SparseSaddle, "factor", None)
    assert sfp.solve(bratu(30), np.zeros(900), sfp.GaussNewton()).status == "feasible"


@pytest.mark.parametrize("density", [0.002, 0.02])
def test_the_size_of_a_factor_is_foreseen(density):
    rows = scipy.sparse.random_array(
        (900, 700), density=density, random_state=np.random.default_rng(0), format="csr"
    )
    system = saddle.SparseSaddle(None, rows)
    assert system.factor(np.ones(700), np.ones(900))
    counts = np.diff(system._factor._solver.factors()[0].indptr)
    work = counts @ (counts / 2 + 10)
    assert 0.7 * work < saddle.saddle_work(None, rows) < 1.5 * work


def test_the_default_passes_a_kink_that_jams_newton_steps():
    far, normal = tensor([3.0, -1.0, 0.5]), tensor([1.0, 2.0, 3.0])
    near = sfp.Constraint(sfp.Box(upper=1.01), lambda x: (x - far).abs().sum())
    problem = sfp.Problem([near, sfp.Constraint(sfp.Hyperplane(normal, far @ normal + 3))])
    assert sfp.solve(problem, np.zeros(3)).status == "feasible"


def test_the_default_changes_method_for_each_item_and_resumes(tmp_path):
    size = 80
    matrix = torch.diag(torch.logspace(0, -5, size, dtype=torch.float64)) @ randn(size, size)
    answers = torch.stack([randn(size, seed=1), matrix[0]])
    targets = answers @ matrix.T

    def solve(target, **options):
        problem = sfp.Problem(sfp.Constraint(sfp.Point(target), matrix))
        return sfp.solve(problem, torch.zeros_like(target), tol=1e-12, **options)

    batch = solve(targets)
    assert batch.iterations.tolist() == [solve(target).iterations for target in targets]
    assert batch.iterations.max() < 60
    assert_close(batch.x, answers, 1e-5)
    for limit in range(1, 60, 3):
        resumed = solve(targets, max_iter=limit, checkpoint=tmp_path / "run.pt")
    assert torch.equal(resumed.x, batch.x)
