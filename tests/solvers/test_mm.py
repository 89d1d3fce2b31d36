import cvxpy
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsfp as sfp
from tests.helpers import assert_close, randn, solve_cvxpy, tensor
from torchsfp.problem.binding import bind
from torchsfp.problem.evaluation import first_evaluation
from torchsfp.solvers.models import choice, dense, iterative

KINDS = ["direct", "woodbury", "cg"]
every_kind = pytest.mark.parametrize("kind", KINDS)


@pytest.fixture
def exact_cg(monkeypatch):
    monkeypatch.setattr(iterative.Iterative, "rtol", 1e-13)


def paper_steps(x, function, jacobian, beta, count):
    """Algorithm 2 for x in [1, 2] with weight 0.3 and h(x) in [3, 4] with weight 0.7."""

    def divergence(v, u):
        if beta == 1:
            return np.sum(v * np.log(v / u) - v + u)
        return (
            np.sum(v**beta + (beta - 1) * u**beta - beta * v * u ** (beta - 1)) / beta / (beta - 1)
        )

    def proximity(x):
        return 0.3 * divergence(x.clip(1, 2), x) + 0.7 * divergence(
            function(x).clip(3, 4), function(x)
        )

    for _ in range(count):
        y, slope = function(x), jacobian(x)
        near, far = 0.3 * x ** (beta - 2), 0.7 * y ** (beta - 2)
        gradient = near * (x - x.clip(1, 2)) + slope.T @ (far * (y - y.clip(3, 4)))
        direction = -np.linalg.solve(np.diag(near) + slope.T * far @ slope, gradient)
        # Full steps pass Armijo's test here, so the rule for shortening them plays no part.
        assert proximity(x + direction) <= proximity(x) + 1e-4 * gradient @ direction
        x = x + direction
    return x


@every_kind
@pytest.mark.parametrize("beta", [1, 2, 4])
@pytest.mark.parametrize("rows", [3, 30])
@pytest.mark.parametrize("form", ["dense", "sparse", "nonlinear"])
@pytest.mark.usefixtures("exact_cg")
def test_iterates_are_those_of_the_paper(kind, beta, rows, form):
    a, x0 = randn(rows, 6).abs().numpy(), np.linspace(0.7, 2.6, 6)
    if form == "nonlinear":
        linear = sfp.Linear(scipy.sparse.csr_array(a))
        map, function = lambda x: 2 * linear(x).sqrt(), lambda x: 2 * np.sqrt(a @ x)
        expected = paper_steps(x0, function, lambda x: a / np.sqrt(a @ x)[:, None], beta, 3)
    else:
        map = a if form == "dense" else scipy.sparse.csr_array(a)
        expected = paper_steps(x0, lambda x: a @ x, lambda x: a, beta, 3)
    divergence = sfp.BetaDivergence(beta)
    problem = sfp.Problem([
        sfp.Constraint(sfp.Box(1, 2), None, 0.3, divergence),
        sfp.Constraint(sfp.Box(3, 4), map, 0.7, divergence),
    ])  # fmt: skip
    assert_close(sfp.solve(problem, x0, sfp.MM(kind), max_iter=3).x, expected, 1e-7)


@every_kind
def test_each_constraint_has_its_own_divergence(kind):
    a, b, root = randn(4, 3).abs(), randn(2, 3, seed=1), randn(2, 2, seed=2)
    metric, goal = root @ root.T + torch.eye(2), tensor([1.0, 0.0, 3.0, 2.0])
    problem = sfp.Problem([
        sfp.Constraint(sfp.Point(goal), a, 2.0, sfp.BetaDivergence(1)),
        sfp.Constraint(sfp.Point(1.0), b, divergence=sfp.Mahalanobis(metric)),
        sfp.Constraint(sfp.Point(1.0), divergence=sfp.BregmanDivergence(lambda u: -u.log())),
        sfp.Constraint(sfp.Halfspace([1, 1, 1], 0.5), divergence=sfp.BetaDivergence(1)),
    ])  # fmt: skip

    def proximity(logs):
        x = np.exp(logs)
        gap = b.numpy() @ x - 1
        return (
            2 * scipy.special.kl_div(goal.numpy(), a.numpy() @ x).sum()
            + gap @ metric.numpy() @ gap / 2
            + (1 / x + logs - 1).sum()
            + scipy.special.kl_div(min(0.5, x.sum()), x.sum())
        )

    best = scipy.optimize.minimize(proximity, np.zeros(3), jac="3-point", tol=1e-10)
    result = sfp.solve(problem, np.ones(3), sfp.MM(kind))
    assert result.status == "stationary"
    assert_close(result.proximity, best.fun)
    assert_close(result.x, np.exp(best.x), 1e-5)


@pytest.mark.parametrize(
    ("outputs", "unknowns", "linear", "expected"),
    [
        (50, 10, False, "direct"),
        (10, 5000, False, "woodbury"),
        (2000, 1000, True, "direct"),
        (1000, 2000, True, "woodbury"),
        (2000, 1000, False, "cg"),
        (500, 100_000, False, "cg"),
        (20_000, 20_000, True, "cg"),
    ],
)
def test_linear_solve_is_chosen_by_size(outputs, unknowns, linear, expected):
    matrix, x = sfp.Linear(scipy.sparse.eye_array(outputs, unknowns)), randn(unknowns)
    problem = sfp.Problem(sfp.Constraint(sfp.Point(1.0), matrix if linear else lambda x: matrix(x)))
    assert choice.choose(first_evaluation(bind(problem, x), x)) == expected


@pytest.mark.parametrize("kind", ["direct", "woodbury"])
@pytest.mark.parametrize(("beta", "factors"), [(2, 1), (4, 8)])
def test_a_constant_matrix_is_factored_once(kind, beta, factors, monkeypatch):
    calls, factor = [], dense.damped_cholesky
    monkeypatch.setattr(dense, "damped_cholesky", lambda *a: calls.append(a) or factor(*a))
    constraint = sfp.Constraint(sfp.Box(1, 2), randn(30, 5), divergence=sfp.BetaDivergence(beta))
    result = sfp.solve(sfp.Problem(constraint), randn(5), sfp.MM(kind), max_iter=8)
    assert (result.iterations, len(calls)) == (8, factors)


def test_a_hundred_thousand_unknowns():
    goal = randn(100_000).tanh()

    def function(x):
        return x + 0.3 * torch.tanh(x.roll(1))

    problem = sfp.Problem(sfp.Constraint(sfp.Point(function(goal)), function))
    assert_close(sfp.solve(problem, torch.zeros_like(goal), sfp.MM()).x, goal, 1e-7)


@every_kind
@pytest.mark.parametrize("linear", [True, False])
def test_singular_system_reaches_least_squares(kind, linear):
    matrix, goal = randn(8, 2) @ randn(2, 5, seed=1), randn(8, seed=2)
    matrix[:, 0] = 0
    constraint = sfp.Constraint(sfp.Point(goal), matrix if linear else lambda x: matrix @ x)
    result = sfp.solve(sfp.Problem(constraint), np.zeros(5), sfp.MM(kind))
    assert result.status == "stationary"
    assert_close(matrix @ result.x, matrix @ torch.linalg.pinv(matrix) @ goal, 1e-7)
    assert result.x.abs().max() < 10


@given(st.integers(0, 1000))
def test_woodbury_stays_accurate_when_rows_contradict_each_other(seed):
    matrix = randn(30, 10, seed=seed) @ randn(10, 60, seed=seed + 1)
    goal = randn(30, seed=seed + 2)
    problem = sfp.Problem(sfp.Constraint(sfp.Point(goal), matrix))
    result = sfp.solve(problem, np.zeros(60), sfp.MM("woodbury"))
    assert_close(matrix @ result.x, matrix @ torch.linalg.pinv(matrix) @ goal, 1e-8)


@every_kind
def test_jacobian_that_is_singular_at_the_solution(kind):
    def powell(x):
        a, b, c, d = x
        return torch.stack([a + 10 * b, c - d, (b - 2 * c) ** 2, (a - d) ** 2])

    problem = sfp.Problem(sfp.Constraint(sfp.Point(0.0), powell))
    assert sfp.solve(problem, [3, -1, 0, 1], sfp.MM(kind), max_iter=200).status == "feasible"


@every_kind
@pytest.mark.parametrize(
    ("domain", "stated"),
    [
        (sfp.Box(0, 0.3), lambda x: [x >= 0, x <= 0.3]),
        (sfp.Ball(0.0, 0.4), lambda x: [cvxpy.norm(x) <= 0.4]),
    ],
    ids=["box", "ball"],
)
def test_least_squares_within_a_domain(kind, domain, stated):
    matrix, goal, x = randn(7, 10), 3 * randn(7, seed=1), cvxpy.Variable(10)
    least = solve_cvxpy(cvxpy.sum_squares(matrix.numpy() @ x - goal.numpy()) / 2, stated(x))
    problem = sfp.Problem(sfp.Constraint(sfp.Point(goal), matrix), domain)
    result = sfp.solve(problem, np.zeros(10), sfp.MM(kind))
    assert result.status == "stationary"
    assert_close(result.proximity, least, 1e-8)


class BackwardOnly(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.sinh()

    @staticmethod
    def backward(ctx, cotangent):
        return torch.from_numpy(
            cotangent.detach().numpy() * np.cosh(ctx.saved_tensors[0].detach().numpy())
        )


def branching(y):
    return y.sinh() if y.sum().item() > 0 else -(-y).sinh()


@every_kind
@pytest.mark.parametrize("awkward", [BackwardOnly.apply, branching])
@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.usefixtures("exact_cg")
def test_maps_that_torch_func_cannot_transform(kind, awkward, batch):
    matrix, x0 = randn(14, 3) / 2, randn(*batch, 3, seed=1)

    def steps(function):
        problem = sfp.Problem(sfp.Constraint(sfp.Point(0.5), lambda x: function(matrix @ x)))
        return sfp.solve(problem, x0, sfp.MM(kind), max_iter=2).x

    assert_close(steps(awkward), steps(torch.sinh), 1e-6)


@every_kind
@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.detach() ** 3,
        lambda x: tensor([x[0].item(), x[1].item()]),
        lambda x: x.detach() * torch.ones(2, requires_grad=True),
        lambda x: torch.stack([x[0], x[1].detach()]),
    ],
    ids=["detach", "item", "parameter", "one path"],
)
def test_a_cut_graph_is_an_error(kind, function):
    problem = sfp.Problem(sfp.Constraint(sfp.Point(2.0), function, name="cut"))
    with pytest.raises(ValueError, match="'cut': autograd does not see"):
        sfp.solve(problem, [1, 1], sfp.MM(kind))


@every_kind
@pytest.mark.parametrize(
    "divergence",
    [sfp.BetaDivergence(4), sfp.BregmanDivergence(lambda u: u**4 / 12)],
    ids=["beta", "generator"],
)
@pytest.mark.parametrize("rows", [3, 9])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_fourth_power_from_zero(kind, divergence, rows, dtype):
    matrix = randn(rows, 5).abs().to(dtype)
    middle = matrix.sum(-1)
    problem = sfp.Problem([
        sfp.Constraint(sfp.NonNegative(), divergence=divergence),
        sfp.Constraint(sfp.Box(0.8 * middle, 1.2 * middle), matrix, divergence=divergence),
    ])  # fmt: skip
    assert sfp.solve(problem, matrix.new_zeros(5), sfp.MM(kind), max_iter=500).status == "feasible"


@every_kind
@pytest.mark.parametrize("beta", [0, 0.5, 1])
def test_steps_stay_in_the_divergences_domain(kind, beta):
    matrix, images = tensor([[1, 0], [1, 1], [0, 1]]), []
    goal = sfp.Point([1e-3, 1e-2, 5])  # the first full step makes the first entry negative
    problem = sfp.Problem(sfp.Constraint(goal, matrix, divergence=sfp.BetaDivergence(beta)))
    result = sfp.solve(
        problem, [1, 1], sfp.MM(kind), callbacks=[lambda run: images.append(matrix @ run.x)]
    )
    assert result.history["step_size"][1] < 1
    assert torch.stack(images).min() > 0
    assert result.status == "stationary"


@given(
    st.integers(0, 10**6),
    st.sampled_from(KINDS),
    st.sampled_from([0, 1, 1.5, 2, 4]),
    st.sampled_from([None, sfp.Box(-1, 1), sfp.Ball(0.0, 2.0), sfp.Sparsity(2)]),
    st.booleans(),
)
@settings(max_examples=24)
def test_proximity_never_rises(seed, kind, beta, domain, accelerated):
    matrix, goal = randn(5, 4, seed=seed), randn(5, seed=seed + 1).exp()
    constraints = [
        sfp.Constraint(
            sfp.Box(goal, 1.5 * goal),
            lambda x: (matrix @ x).sin().exp(),
            3.0,
            sfp.BetaDivergence(beta),
        ),
        sfp.Constraint(sfp.Complementarity()),
    ]
    solver = sfp.Accelerated(sfp.MM(kind)) if accelerated else sfp.MM(kind)
    result = sfp.solve(
        sfp.Problem(constraints, domain), randn(4, seed=seed + 2), solver, max_iter=3
    )
    assert (result.history["proximity"].diff() <= 0).all()


def test_unknown_linear_solver():
    with pytest.raises(ValueError, match="linear_solver must be one of auto, direct"):
        sfp.MM("qr")
