import numpy as np
import pytest
import torch

import torchsfp as sfp
from tests.helpers import assert_close, randn, slab_problem, slabs


class FixedPoint(sfp.Solver):
    def __init__(self, function):
        self.function = function

    def step(self, state):
        return sfp.State(state.point.at(self.function(state.point.x)))


def reference(step, proximity, x, secants, count):
    """The update as Zhou, Alexander and Lange state it, with the safeguard of Xu et al."""
    us, vs, accepted = [], [], []
    for _ in range(count):
        once, twice = step(x), step(step(x))
        us.append(once - x)
        vs.append(twice - once)
        u, v = (np.stack(columns[-secants:], 1) for columns in (us, vs))
        leap = once - v @ np.linalg.solve(u.T @ u - u.T @ v, u.T @ (x - once))
        accepted.append(proximity(leap) <= proximity(twice))
        x = leap if accepted[-1] else twice
    return x, accepted


@pytest.mark.parametrize("secants", [1, 2, 3])
def test_iterates_agree_with_the_published_update(secants):
    matrix, lower, upper = slabs(rows=20, columns=6, width=0.05)
    a, low, high, x0 = matrix.numpy(), lower.numpy(), upper.numpy(), 5 * randn(6, seed=7).numpy()

    def residual(x):
        return a @ x - (a @ x).clip(low, high)

    def step(x):
        return x - a.T @ residual(x) / np.linalg.norm(a, 2) ** 2

    expected, accepted = reference(step, lambda x: residual(x) @ residual(x), x0, secants, 6)
    solver = sfp.Accelerated(FixedPoint(lambda x: torch.from_numpy(step(x.numpy()))), secants)
    result = sfp.solve(slab_problem(matrix, lower, upper), x0, solver, max_iter=6)
    assert_close(result.x, expected, 1e-8)
    assert result.history["accelerated"][1:].tolist() == accepted


def test_as_many_secants_as_unknowns_solve_a_linear_iteration():
    rates = torch.tensor([0.999, 0.99, 0.9], dtype=torch.float64)
    solver = sfp.Accelerated(FixedPoint(lambda x: rates * x), secants=5)
    result = sfp.solve(sfp.Problem(sfp.Constraint(sfp.Point(0.0))), [1, 1, 1], solver, tol=1e-6)
    assert result.status == "feasible"
    assert result.iterations <= 3


def test_a_leap_that_raises_the_proximity_is_dropped():
    problem = sfp.Problem(sfp.Constraint(sfp.Point(7.0)))
    result = sfp.solve(problem, [8], sfp.Accelerated(FixedPoint(lambda x: 0.9 * x)), max_iter=1)
    assert_close(result.x, [8 * 0.9**2])


@pytest.mark.parametrize(
    "solver", [sfp.MM(), sfp.CQ(), sfp.StringAveraging()], ids=["mm", "cq", "strings"]
)
def test_saves_steps_of_any_fixed_point_solver(solver):
    # Two planes that meet at a narrow angle make every projection method slow.
    normals = torch.tensor([[1.0, 0.2], [1.0, -0.2]], dtype=torch.float64)
    problem = sfp.Problem([sfp.Constraint(sfp.Hyperplane(normal, 1.0)) for normal in normals])
    plain, fast = (sfp.solve(problem, [0, 5], s) for s in (solver, sfp.Accelerated(solver)))
    assert plain.status == fast.status == "feasible"
    assert 2 * fast.iterations <= plain.iterations / 10


def test_bad_input():
    with pytest.raises(ValueError, match="secants must be at least 1"):
        sfp.Accelerated(sfp.MM(), secants=0)
    with pytest.raises(TypeError, match="must be an instance"):
        sfp.Accelerated(sfp.MM)
