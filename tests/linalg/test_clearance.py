"""Skipping rows must change nothing but the work."""

import math

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsfp as sfp
from tests.helpers import randn, squared_norm
from torchsfp.linalg import clearance
from torchsfp.linalg.sweeps import Sweep, run_sweeps

SOLVERS = [
    sfp.StringAveraging(relaxation=1.9),
    sfp.StringAveraging(3),
    sfp.StringAveraging("random"),
    sfp.StringAveraging("simultaneous", block_step="extrapolated"),
    sfp.StringAveraging(row_step="art3", revisits=2),
    sfp.Superiorized(sfp.StringAveraging(row_step="arm"), squared_norm, 0.7),
]


def roomy(seed):
    """Rows of every length and depth, some empty, some with an open side and some in conflict."""
    random = np.random.default_rng(seed)
    a = random.normal(size=(80, 30)) * (random.random((80, 30)) < random.random((80, 1)) ** 2)
    inside = random.random(30)
    below, above = 10 * random.random((2, 80)) ** 3
    below[::5] = np.inf
    centre = a @ inside + (seed % 2) * (np.arange(80) < 10)
    return scipy.sparse.csr_array(a), centre - below, centre + above


@given(
    st.integers(0, 1000),
    st.sampled_from(SOLVERS),
    st.sampled_from([torch.float32, torch.float64]),
    st.sampled_from([(30,), (3, 30)]),
    st.booleans(),
)
def test_iterates_and_violations_are_the_same_to_the_bit(seed, solver, dtype, shape, is_mixed):
    a, lower, upper = roomy(seed)
    ball = [sfp.Constraint(sfp.Ball(0.0, 4.0))] * is_mixed
    problem = sfp.Problem([sfp.Constraint(sfp.Box(lower, upper), a), *ball], sfp.NonNegative())
    start, results = randn(*shape, seed=seed).to(dtype), []
    for fewest in (0, math.inf):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(clearance, "_FEWEST_ENTRIES", fewest)
            patch.setattr(clearance, "_FEWEST_ENTRIES_A_ROW", 0)
            results.append(sfp.solve(problem, start, solver, max_iter=20, tol=0))
    assert torch.equal(results[0].x, results[1].x)
    assert torch.equal(*(result.history["proximity"] for result in results))


def test_a_row_is_read_only_once_x_may_have_reached_it():
    matrix = sfp.Linear(scipy.sparse.csr_array(np.eye(2))).matrix
    x = torch.zeros(2, dtype=torch.float64)
    lower, upper = x.new_tensor(-math.inf), x.new_tensor([1.0, 5.0])
    known = clearance.Clearance(matrix, lower, upper, x)
    sweep = Sweep(matrix, np.arange(2), torch.ones_like(x), lower, upper, 1.0, clearance=known)
    run_sweeps([(sweep, x)])
    upper[1] = -1  # behind its back, so that reading the row shows
    near, far = x.new_tensor([2.0, 0.0]), x.new_tensor([9.0, 0.0])
    assert run_sweeps([(sweep, near)])[0].tolist() == [1, 0]
    assert known.excess(near).tolist() == [1, 0]
    assert known.excess(far).tolist() == [8, 1]


def test_a_solve_on_a_large_matrix_soon_reads_few_rows(monkeypatch):
    a = scipy.sparse.random(4000, 400, 0.2, "csr", random_state=0)
    image = a @ np.ones(400)
    problem = sfp.Problem(
        sfp.Constraint(sfp.Box(image - 1, image + np.arange(4000) / 100 - 0.9), a)
    )
    in_doubt, move_to = [], clearance.Clearance.move_to

    def counting(self, x):
        move_to(self, x)
        in_doubt.append(np.mean(self.radii <= 0))

    monkeypatch.setattr(clearance.Clearance, "move_to", counting)
    x = sfp.solve(problem, np.ones(400), sfp.StringAveraging(), max_iter=20).x.numpy()
    assert in_doubt[0] == 1
    assert in_doubt[-1] < 0.2
    assert not np.array_equal(x, np.ones(400))
