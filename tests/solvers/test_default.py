import numpy as np
import pytest
import scipy.optimize
import torch

import torchsfp as sfp
from tests.helpers import assert_close, randn, slab_problem, slabs

MATRIX, LOWER, UPPER = slabs(400, 30, width=1.0)
SPARSE = MATRIX.to_sparse()


def four_passes(x, least):
    """One iteration as the manual words it, and how many rows it takes."""
    matrix, lower, upper = MATRIX.numpy(), LOWER.numpy(), UPPER.numpy()
    lengths = np.linalg.norm(matrix, axis=1)
    depths = np.minimum(matrix @ x - lower, upper - matrix @ x) / lengths
    near = np.flatnonzero(depths < -depths.min())
    for _ in range(4):
        for i in near:
            value = matrix[i] @ x
            x = x + 1.5 * (value.clip(lower[i], upper[i]) - value) / lengths[i] ** 2 * matrix[i]
        x = x.clip(least)
    return x, len(near)


@pytest.mark.parametrize("parts", [1, 3])
@pytest.mark.parametrize("bounded", [False, True])
def test_the_rows_near_their_bounds_are_swept(parts, bounded):
    inside = sfp.solve(slab_problem(SPARSE, LOWER, UPPER), np.zeros(30), sfp.LBFGS()).x.numpy()
    least = inside - 0.002 if bounded else -np.inf
    x0 = (inside + 0.02 * randn(30).numpy()).clip(least)
    blocks = zip(*(values.chunk(parts) for values in (MATRIX, LOWER, UPPER)), strict=True)
    constraints = [sfp.Constraint(sfp.Box(low, high), a.to_sparse()) for a, low, high in blocks]
    problem = sfp.Problem(constraints, sfp.Box(least) if bounded else None)
    expected, taken = four_passes(x0, least)
    assert 0 < taken < 200
    assert_close(sfp.solve(problem, x0, max_iter=1).x, expected)
    assert sfp.solve(problem, x0).status == "feasible"


def test_empty_rows_and_the_units_of_rows_do_not_change_the_sweeps():
    units = 10 ** randn(400, seed=2)
    matrix = torch.cat([units[:, None] * MATRIX, MATRIX.new_zeros(3, 30)]).to_sparse()
    lower = torch.cat([units * LOWER, torch.tensor([-torch.inf, 0, 1])])
    upper = torch.cat([units * UPPER, torch.tensor([torch.inf, 0, 2])])
    result = sfp.solve(slab_problem(matrix, lower, upper), np.zeros(30), max_iter=1)
    assert_close(result.x, four_passes(np.zeros(30), -np.inf)[0])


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


def test_each_item_sweeps_its_own_rows():
    problem = slab_problem(SPARSE, LOWER, UPPER)
    inside = sfp.solve(problem, np.zeros(30)).x
    starts = inside + torch.tensor([[0], [0.01], [0.03], [5]]) * randn(4, 30)
    expected = np.stack([four_passes(x0, -np.inf)[0] for x0 in starts.numpy()])
    assert_close(sfp.solve(problem, starts, max_iter=1).x, expected)


def test_other_problems_and_devices_get_lbfgs(request):
    def is_lbfgs(matrix):
        problem = slab_problem(matrix, LOWER, UPPER)
        ends = (sfp.solve(problem, np.zeros(30), s, max_iter=2).x for s in (None, sfp.LBFGS()))
        return torch.equal(*ends)

    assert is_lbfgs(MATRIX)
    assert not is_lbfgs(SPARSE)
    request.getfixturevalue("device_path")
    assert is_lbfgs(SPARSE)
