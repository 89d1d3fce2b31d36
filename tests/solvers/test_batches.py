"""A batch gives what a loop over its items gives, iterate by iterate."""

import pytest
import torch

import torchsfp as sfp
from tests.helpers import SOLVERS, assert_close, every_solver, randn, slab_problem, slabs, tensor

MATRIX = randn(4, 4)


def assert_batch_equals_loop(build, parameters, starts, solver, **options):
    """`parameters` have the batch axis; whatever else `build` uses is shared."""
    batch = sfp.solve(build(*parameters), starts, solver, **options)
    for k, start in enumerate(starts):
        one = sfp.solve(build(*(p[k] for p in parameters)), start, solver, **options)
        assert (batch.status[k], batch.iterations[k]) == (one.status, one.iterations)
        assert_close(batch.x[k], one.x, 1e-7)
        assert_close(batch.proximity[k], one.proximity, 1e-7)
        if one.objective is not None:
            assert_close(batch.objective[k], one.objective, 1e-7)
        for name in one.history.keys() & {"violation", "objective", "perturbation_size"}:
            assert_close(batch.history[name][: one.iterations + 1, k], one.history[name], 1e-7)
    return batch


def every_set(vector, number):
    """Under a matrix and under the identity, each with parameters of both ranks."""
    return [
        sfp.Constraint(sfp.Box(vector - 1, vector + 1), MATRIX),
        sfp.Constraint(sfp.Halfspace(vector, number), MATRIX),
        sfp.Constraint(sfp.Point(vector[..., :1]), MATRIX[:1] + 1),
        sfp.Constraint(sfp.Hyperplane(vector, number)),
        sfp.Constraint(sfp.Ball(vector, number), torch.asinh),
        sfp.Constraint(sfp.L1Ball(vector, number), weight=0.5),
        sfp.Constraint(sfp.Simplex(number), weight=0.5),
        sfp.Constraint(sfp.AffineSubspace(MATRIX[:2], vector[..., :2])),
        sfp.Constraint(sfp.PercentViolation(upper=vector, fraction=0.25), 2 * MATRIX),
        sfp.Constraint(sfp.Sparsity(3)),
    ]


@every_solver
@pytest.mark.parametrize("own", ["vectors", "numbers"])
def test_every_set_with_and_without_the_batch_axis(solver, own):
    # As many items as entries, so that an axis taken for the other shows in the values.
    vectors, numbers = randn(4, 4, seed=1), tensor([0.5, 1.0, 1.5, 2.0])

    def build(parameter):
        vector, number = (parameter, numbers[0]) if own == "vectors" else (vectors[0], parameter)
        return sfp.Problem(every_set(vector, number), sfp.Ball(vector, 2 * number))

    parameters = [vectors if own == "vectors" else numbers]
    assert_batch_equals_loop(build, parameters, randn(4, 4, seed=2), solver, max_iter=2)


@every_solver
def test_each_item_has_its_own_status(solver):
    def build(upper):
        apart = [sfp.Constraint(sfp.Box(lower=1.0), [[1.0, 1.0]]), sfp.Constraint(sfp.Box(-9, 9))]
        return sfp.Problem(apart, sfp.Box(-upper.abs(), upper))

    uppers = tensor([[2.0, 2.0], [0.1, 0.2], [0.3, 2.0]])
    starts = tensor([[1.0, 1.0], [0.0, 0.0], [0.0, -2.0]])
    batch = assert_batch_equals_loop(build, [uppers], starts, solver, tol=1e-6, max_iter=200)
    assert batch.status[0] == batch.status[2] == "feasible" != batch.status[1]


@every_solver
@pytest.mark.parametrize("count", [1, 3])
def test_many_starts_and_a_batch_axis_of_length_one(solver, count):
    matrix, lower, upper = slabs()
    starts = randn(count, 5, seed=3)
    shared = assert_batch_equals_loop(
        lambda: slab_problem(matrix, lower, upper, sfp.NonNegative()),
        [],
        starts,
        solver,
        max_iter=3,
    )
    problem = slab_problem(matrix, lower[None], upper, sfp.Box(lower=torch.zeros(1, 5)))
    assert_close(sfp.solve(problem, starts, solver, max_iter=3).x, shared.x)


def test_a_nan_in_one_item_leaves_the_others_alone():
    problem = sfp.Problem(sfp.Constraint(sfp.Point(1.0), torch.log))
    for name, solver in SOLVERS.items():
        batch = sfp.solve(problem, [[2.0], [-1.0], [3.0]], solver)
        assert batch.status == ["feasible", "nonfinite", "feasible"], name
        assert_close(batch.x[::2].log(), [[1.0], [1.0]], 1e-7)


class Band(sfp.Set):
    """A user's set that `vmap` cannot handle."""

    def project(self, y):
        return y if abs(y[0].item()) <= 2 else torch.cat([y[:1].clamp(-2, 2), y[1:]])


def branching_objective(x):
    return x @ x if x[0].item() > 0 else 2 * x @ x


@pytest.mark.parametrize(
    "solver",
    [
        sfp.Superiorized(sfp.LBFGS(), branching_objective, 0.6, 30.0, 2, restart_every=[4, 4]),
        sfp.Superiorized(sfp.CQ(), sfp.TotalVariation(4), 0.7, 30.0, stop_at_feasible=True),
        sfp.Superiorized(
            sfp.ProductSpace(),
            [sfp.Subvector(torch.norm, [0, 1]), sfp.Subvector(torch.norm, [1, 2, 3], of=0)],
            0.6,
            30.0,
        ),
    ],
    ids=["restarts", "variation", "subvectors"],
)
def test_superiorized_items_keep_their_own_step_lengths(solver):
    def build(lower):
        return sfp.Problem([sfp.Constraint(sfp.Box(lower), MATRIX), sfp.Constraint(Band())])

    starts = randn(3, 4, seed=5) * tensor([[0.1], [1.0], [9.0]])
    batch = assert_batch_equals_loop(
        build, [randn(3, 4, seed=6)], starts, solver, tol=1e-3, max_iter=40
    )
    assert len(batch.history["perturbation_size"][1].unique()) > 1
