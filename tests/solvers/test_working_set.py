import numpy as np
import pytest
import scipy.sparse
import torch

import torchsfp as sfp
from tests.helpers import assert_close, randn, slab_problem, slabs

SOLVERS = [sfp.LBFGS(), sfp.MM(), sfp.StringAveraging(relaxation=1.5)]


def roomy(rows=4000, columns=10):
    """Many hyperslabs, of which few are near the feasible set."""
    matrix, lower, upper = slabs(rows, columns)
    room = 20 * randn(rows, seed=3).abs()
    return matrix, lower - room, upper + room


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
def test_all_rows_hold_though_few_were_used(solver, storage):
    matrix, lower, upper = roomy()
    problem = slab_problem(storage(matrix.numpy()), lower, upper, sfp.NonNegative())
    result = sfp.solve(problem, np.zeros(10), sfp.WorkingSet(solver))
    image = matrix @ result.x
    assert result.status == "feasible"
    assert (image - image.clamp(lower, upper)).norm() <= 1e-8
    assert result.history["working_rows"].max() <= 600


def test_the_status_comes_from_all_rows():
    matrix, lower, upper = roomy()
    problem = slab_problem(matrix, lower, upper)
    result = sfp.solve(problem, 50 * randn(10), sfp.WorkingSet(sfp.MM(), steps=1), max_iter=1)
    assert result.status == "max_iter"
    assert_close(result.proximity, problem(result.x))


def test_the_compromise_is_that_of_the_whole_problem():
    matrix, lower, upper = roomy()
    problem = slab_problem(matrix, lower + 3, upper + 3)
    whole, working = (
        sfp.solve(problem, np.zeros(10), s) for s in (None, sfp.WorkingSet(SOLVERS[0]))
    )
    assert whole.status == working.status == "stationary"
    assert_close(working.x, whole.x, 1e-6)


def test_a_share_of_violations_refers_to_all_rows():
    matrix = randn(3000, 6).abs()
    problem = sfp.Problem(
        [
            sfp.Constraint(sfp.PercentViolation(upper=8.5, fraction=0.02), matrix),
            sfp.Constraint(sfp.Point(6.0), torch.sum),
        ]
    )
    result = sfp.solve(problem, 3 * torch.eye(6).double()[0], sfp.WorkingSet(sfp.LBFGS()))
    assert result.status == "feasible"
    assert 30 < (matrix @ result.x > 8.5 + 1e-8).sum() <= 60
    assert result.history["working_rows"].max() < 1500
