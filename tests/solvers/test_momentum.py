import numpy as np
import torch

import torchsfp as sfp
from tests.helpers import assert_close, randn, slab_problem, slabs
from torchsfp.solvers.momentum import Momentum


def test_each_item_follows_nesterovs_recurrence_with_restarts():
    a, lower, upper = slabs(width=0.0)
    starts, restarts = 3 * randn(3, 5, seed=4), 0
    solver = Momentum(sfp.CQ(step=0.03))
    ends = sfp.solve(slab_problem(a, lower, upper), starts, solver, max_iter=25, tol=0).x
    for x, end in zip(starts, ends, strict=True):
        before, k = x, 0
        for _ in range(25):
            y = x + k / (k + 3) * (x - before)
            before, x = x, y - 0.03 * a.T @ (a @ y - upper)
            k = 0 if (x - y) @ (x - before) < 0 else k + 1
            restarts += k == 0
        assert_close(end, x)
    assert restarts


def test_it_crosses_a_narrow_valley_in_far_fewer_sweeps():
    problem = sfp.Problem(sfp.Constraint(sfp.Point([0.0, 0.0]), np.array([[1, 0.03], [1, -0.03]])))
    start = torch.tensor([0.0, 1.0], dtype=torch.float64)
    quick = sfp.solve(problem, start, Momentum(sfp.StringAveraging()), tol=1e-6)
    plain = sfp.solve(
        problem, start, sfp.StringAveraging(), tol=1e-6, max_iter=5 * quick.iterations
    )
    assert (quick.status, plain.status) == ("feasible", "max_iter")
