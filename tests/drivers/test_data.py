"""Batches whose items have their own data and matrices."""

import warnings

import numpy as np
import pytest
import scipy.sparse
import torch

import torchsfp as sfp
from tests.helpers import assert_close, every_solver, randn, tensor

TARGETS = tensor([[3.0, 4], [0, -2], [0.3, 0.1]])
ON_THE_DISC = [[0.6, 0.8], [0, -1], [0.3, 0.1]]
DISC = sfp.Problem(sfp.Constraint(sfp.Ball(0.0, 1.0)))
GAINS = tensor([[1.0, 2], [4, 5], [8, 10]])


def distance(x, target):
    return (x - target).square().sum()


@pytest.mark.parametrize("method", [None, sfp.AugmentedLagrangian(), sfp.LevelSet(decrement=1e-9)])
def test_each_item_has_its_own_objective(method):
    result = sfp.minimize(distance, DISC, np.zeros(2), data=TARGETS, method=method)
    assert_close(result.x, ON_THE_DISC, 1e-3 if isinstance(method, sfp.LevelSet) else 1e-6)


@every_solver
def test_each_item_has_its_own_map(solver):
    problem = sfp.Problem(sfp.Constraint(sfp.Point(1.0), lambda x, g: g * x))
    result = sfp.solve(problem, [0.0, 0.0], solver, data=GAINS)
    assert_close(result.x, 1 / GAINS, 1e-7)
    assert_close(problem(result.x, GAINS), [0, 0, 0], 1e-14)


def test_items_that_end_early_leave_the_others_their_data():
    powers = torch.linspace(1, 9, 12).double()
    problem = sfp.Problem(sfp.Constraint(sfp.Point(2.0), lambda x, p: x**p))
    result = sfp.solve(problem, [2.0], data=powers)
    assert len(set(result.iterations.tolist())) > 3
    assert_close(result.x[:, 0], 2 ** (1 / powers), 1e-8)


def test_kinks_and_superiorization_take_data():
    def objective(x, item):
        return distance(x, item["target"]) / 2 + item["weight"] * x.abs().sum()

    data = {"target": TARGETS, "weight": [1.0, 0.5, 0.2]}
    result = sfp.minimize(objective, sfp.Problem([]), np.zeros(2), data=data)
    assert result.optimal.all()
    assert_close(result.x, [[2, 3], [0, -1.5], [0.1, 0]], 1e-5)
    solver = sfp.Superiorized(sfp.CQ(), distance, 0.99)
    assert_close(sfp.solve(DISC, np.zeros(2), solver, data=TARGETS).x, ON_THE_DISC, 0.05)


def test_a_function_that_vmap_refuses_gets_each_items_data():
    def objective(x, item):
        target, side = item
        return distance(x, target if side > 0 else -target)

    result = sfp.minimize(objective, DISC, np.zeros(2), data=(TARGETS, np.array([1, -1, 1])))
    assert_close(result.x, tensor(ON_THE_DISC) * tensor([[1], [-1], [1]]), 1e-6)


def test_any_form_of_start_serves_all_items_and_its_result_is_a_warm_start():
    def objective(x, target):
        return distance(x["net"].weight[0], target) + (x["z"] - 1j * target[0]).abs().square().sum()

    start = {"net": torch.nn.Linear(2, 1, bias=False).double(), "z": torch.ones(1).cdouble()}
    problem = sfp.Problem(sfp.Constraint(sfp.Ball(0.0, 1.0), lambda x: x["net"].weight))
    result = sfp.minimize(objective, problem, start, data=TARGETS)
    for found in (result, sfp.minimize(objective, problem, result, data=TARGETS)):
        assert_close(found.x["net"]["weight"][:, 0], ON_THE_DISC, 1e-5)
        assert_close(found.x["z"].imag, TARGETS[:, :1], 1e-6)


def test_a_second_argument_with_a_default_keeps_it():
    problem = sfp.Problem(sfp.Constraint(sfp.Box(upper=0.0), lambda x, most=0.5: x - most))
    assert_close(
        sfp.minimize(distance, problem, [0.0, 0.0], data=TARGETS).x, TARGETS.clamp(max=0.5), 1e-6
    )


@pytest.mark.parametrize(
    ("objective", "start", "data", "message"),
    [
        (distance, [0.0, 0], None, "the objective requires a second argument.*data="),
        (torch.sum, [0.0, 0], TARGETS, "no objective or map requires a second argument"),
        (distance, np.zeros((2, 2)), TARGETS, "data has 3, x0 has 2"),
        (distance, [0.0, 0], (TARGETS, torch.ones(2)), r"data\[1\] has shape \(2,\)"),
        (distance, [0.0, 0], {"a": 1.0}, r"data\['a'\] has shape \(\)"),
        (distance, [0.0, 0], TARGETS[:0], r"shape \(0, 2\)"),
        (distance, [0.0, 0], "text", "data must be an array"),
    ],
)
def test_data_that_does_not_fit_is_refused(objective, start, data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sfp.minimize(objective, DISC, start, data=data)


@pytest.mark.parametrize(
    ("objective", "start"),
    [
        (lambda x: distance(x, TARGETS), torch.zeros(3, 2).double()),
        (lambda x: distance(x, TARGETS), TARGETS),
        (lambda x: (TARGETS @ x).sum(), torch.zeros(3, 2).double()),
        (lambda x: (TARGETS.diag_embed() @ x).square().sum(), TARGETS),
    ],
)
def test_a_closure_over_the_batch_is_named(objective, start):
    with pytest.warns(UserWarning, match="the objective.*data="):
        sfp.minimize(objective, DISC, start)


def test_a_map_that_closes_over_the_batch_is_named():
    problem = sfp.Problem(sfp.Constraint(sfp.Point(1.0), lambda x: GAINS * x, name="gain"))
    with pytest.warns(UserWarning, match="'gain'.*data="):
        sfp.solve(problem, np.zeros((3, 2)))


def test_a_matrix_as_long_as_the_batch_by_chance_is_no_closure():
    with warnings.catch_warnings(action="error"):
        sfp.minimize(lambda x: (GAINS @ x).exp().sum(), DISC, TARGETS)
        sfp.solve(
            sfp.Problem(sfp.Constraint(sfp.Point(GAINS @ GAINS.T), lambda x: GAINS @ x)),
            np.zeros((3, 2)),
        )


MATRICES = torch.eye(3) + randn(4, 3, 3) / 5 * (randn(4, 3, 3, seed=1) > 0)
RIGHT = randn(4, 3, seed=2)


@every_solver
def test_a_matrix_for_each_item(solver):
    problem = sfp.Problem(sfp.Constraint(sfp.Point(RIGHT), MATRICES))
    result = sfp.solve(problem, np.zeros(3), solver)
    assert_close(result.x, torch.linalg.solve(MATRICES, RIGHT), 1e-7)


@pytest.mark.parametrize(
    "form",
    [torch.Tensor.numpy, torch.Tensor.to_sparse, lambda m: scipy.sparse.coo_array(m.numpy())],
    ids=["numpy", "torch-sparse", "scipy"],
)
def test_every_storage_of_such_matrices(form):
    linear = sfp.Linear(form(MATRICES))
    assert linear.shape == (3, 3)
    assert_close(linear.adjoint(RIGHT), (RIGHT.unsqueeze(1) @ MATRICES)[:, 0])
    problem = sfp.Problem(sfp.Constraint(sfp.Point(RIGHT), linear))
    x = sfp.minimize(torch.sum, problem, np.zeros(3)).x
    assert_close(x, torch.linalg.solve(MATRICES, RIGHT), 1e-8)
    assert problem(x).max() < 1e-15


def test_complex_matrices_for_each_item():
    matrices = MATRICES + 0.3j * MATRICES.flip(0)
    result = sfp.solve(sfp.Problem(sfp.Constraint(sfp.Point(1j), matrices)), np.zeros(3, complex))
    assert (result.x - 1j * matrices.inverse().sum(-1)).abs().max() < 1e-7


@pytest.mark.parametrize("driver", ["solve", "minimize", "subspace"])
def test_the_matrices_get_gradients(driver):
    matrices = MATRICES.clone().requires_grad_()
    problem = sfp.Problem(sfp.Constraint(sfp.Point(RIGHT), matrices))
    if driver == "subspace":
        problem = sfp.Problem([], sfp.AffineSubspace(matrices, RIGHT))
    if driver == "solve":
        x = sfp.solve(problem, np.zeros(3), differentiable=True).x
    else:
        x = sfp.minimize(torch.sum, problem, np.zeros((4, 3)), differentiable=True).x
    exact = torch.linalg.solve(matrices, RIGHT)
    assert_close(*(torch.autograd.grad(v.sin().sum(), matrices)[0] for v in (x, exact)), 1e-6)


def test_the_largest_entry_of_each_items_matrix():
    rows = torch.cat([MATRICES, -MATRICES], 1)
    problem = sfp.Problem(sfp.Constraint(sfp.Hyperplane([1, 1, 1], 1)))
    result = sfp.minimize(sfp.Linear(rows), problem, np.zeros(3))
    assert_close(result.objective, 1 / MATRICES.inverse().sum(1).abs().sum(1), 1e-5)


def test_matrices_for_another_number_of_items_are_refused():
    with pytest.raises(ValueError, match="the matrix of constraint 0 has 4, x0 has 2"):
        sfp.solve(sfp.Problem(sfp.Constraint(sfp.Point(0.0), MATRICES)), np.zeros((2, 3)))


def test_a_checkpoint_of_other_data_is_refused(tmp_path):
    sfp.minimize(distance, DISC, np.zeros(2), data=TARGETS, checkpoint=tmp_path / "run.pt")
    with pytest.raises(ValueError, match="another problem"):
        sfp.minimize(distance, DISC, np.zeros(2), data=-TARGETS, checkpoint=tmp_path / "run.pt")
