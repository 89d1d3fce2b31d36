import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch

import torchsfp as sfp
from tests.helpers import assert_close

PLAIN = sfp.WorkingSet(sfp.LBFGS(), steps=10)
BALANCED = sfp.Balanced(PLAIN, steps=10)


def uneven(spread, seed=0):
    """A nonnegative matrix whose rows and columns differ in size, and an image of it."""
    random = np.random.default_rng(seed)
    matrix = random.random((120, 40)) * (random.random((120, 40)) < 0.2)
    rows, columns = (np.exp(spread * random.uniform(-1, 1, size)) for size in matrix.shape)
    matrix = rows[:, None] * matrix * columns
    return matrix, matrix @ (random.random(40) / columns)


def within(matrix, lower, upper):
    constraint = sfp.Constraint(sfp.Box(lower, upper), scipy.sparse.csr_array(matrix))
    return sfp.Problem(constraint, sfp.NonNegative())


@pytest.mark.parametrize("seed", range(3))
def test_uneven_rows_and_columns_take_fewer_steps(seed):
    matrix, image = uneven(2.0, seed)
    problem = within(matrix, 0.99 * image, 1.01 * image)
    balanced, plain = (sfp.solve(problem, np.ones(40), s, tol=1e-6) for s in (BALANCED, PLAIN))
    assert balanced.status == "feasible"
    assert (abs(matrix @ balanced.x.numpy() - image) <= 0.01 * image + 1e-6).all()
    assert 2 * balanced.iterations < plain.iterations


def conflict():
    matrix, image = uneven(1.0)
    wanted = image * (1 + np.cos(np.arange(120.0)))
    return within(matrix, wanted, wanted), scipy.optimize.nnls(matrix, wanted)[0]


def test_the_compromise_is_that_of_the_unscaled_rows():
    problem, expected = conflict()
    result = sfp.solve(problem, np.ones(40), BALANCED)
    assert result.status == "stationary"
    assert_close(result.x, expected, 1e-5)


@pytest.mark.parametrize("stop", [1, 3, 9])
def test_a_resumed_solve_makes_the_same_iterates(stop, tmp_path):
    problem, path = conflict()[0], tmp_path / "run.pt"
    sfp.solve(problem, np.ones(40), BALANCED, max_iter=stop, checkpoint=path)
    resumed = sfp.solve(problem, np.ones(40), BALANCED, max_iter=12, checkpoint=path)
    assert resumed.x.tolist() == sfp.solve(problem, np.ones(40), BALANCED, max_iter=12).x.tolist()


def test_the_plain_solver_takes_batches_and_perturbed_iterates():
    matrix, image = uneven(1.0)
    problem = within(matrix, 0.9 * image, 1.1 * image)
    for run in (
        lambda solver: sfp.solve(problem, np.ones((2, 40)), solver, max_iter=3),
        lambda solver: sfp.solve(
            problem, np.ones(40), sfp.Superiorized(solver, torch.sum), max_iter=3
        ),
    ):
        assert torch.equal(run(BALANCED).x, run(PLAIN).x)
