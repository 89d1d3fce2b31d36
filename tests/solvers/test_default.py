import numpy as np
import pytest
import scipy.optimize
import torch

import torchsfp as sfp
from tests.helpers import assert_close, randn, slab_problem, slabs

MATRIX, LOWER, UPPER = slabs(400, 30, width=1.0)
SPARSE = MATRIX.to_sparse()


def test_roomy_sparse_hyperslabs_are_swept():
    problem = slab_problem(SPARSE, LOWER, UPPER)
    result, swept = (
        sfp.solve(problem, np.zeros(30), solver, max_iter=2)
        for solver in (None, sfp.StringAveraging(relaxation=1.5))
    )
    assert torch.equal(result.x, swept.x)
    assert sfp.solve(problem, np.zeros(30)).status == "feasible"


def test_inconsistent_rows_still_get_their_compromise():
    values = 3 * randn(400, seed=4)
    problem = sfp.Problem(sfp.Constraint(sfp.Point(values), SPARSE), sfp.NonNegative())
    result = sfp.solve(problem, 100 * randn(30))
    assert result.status == "stationary"
    assert (result.history["proximity"].diff() <= 0).all()
    assert_close(result.x, scipy.optimize.nnls(MATRIX.numpy(), values.numpy())[0], 1e-6)


@pytest.mark.parametrize("max_iter", [1, 3, 6, 12])
def test_items_change_over_when_they_would_alone(max_iter):
    shifts = torch.tensor([[0.0], [1.5], [40.0]])
    starts = 1000 * randn(3, 30)

    def solve(shift, x0):
        problem = slab_problem(SPARSE, LOWER + shift, UPPER + shift)
        return sfp.solve(problem, x0, max_iter=max_iter).x

    assert_close(solve(shifts, starts), torch.stack(list(map(solve, shifts, starts))), 1e-7)


def test_other_problems_and_devices_get_lbfgs(request):
    def is_lbfgs(matrix):
        problem = slab_problem(matrix, LOWER, UPPER)
        ends = (sfp.solve(problem, np.zeros(30), s, max_iter=2).x for s in (None, sfp.LBFGS()))
        return torch.equal(*ends)

    assert is_lbfgs(MATRIX)
    assert not is_lbfgs(SPARSE)
    request.getfixturevalue("device_path")
    assert is_lbfgs(SPARSE)
