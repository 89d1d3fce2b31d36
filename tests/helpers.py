"""Solvers and small problems that several test files use."""

import contextlib

import numpy as np
import pytest
import torch

import torchsfp as sfp
from torchsfp.methods.default import Default


def squared_norm(x):
    return (x * x).sum()


# A new solver joins every shared suite with one line here.
SOLVERS = {
    "mm": sfp.MM(),
    "mm-cg": sfp.MM("cg"),
    "lbfgs": sfp.LBFGS(),
    "gauss-newton": sfp.GaussNewton(),
    "default": Default(),
    "cq": sfp.CQ(),
    "sequential": sfp.StringAveraging(),
    "two-strings": sfp.StringAveraging(2, relaxation=1.5),
    "random": sfp.StringAveraging("random", seed=3),
    "blocks": sfp.StringAveraging(block_size=3),
    "cyclic": sfp.SubgradientProjection("cyclic"),
    "surrogate": sfp.SubgradientProjection(perturbation=sfp.SurrogateConstraint()),
    "product-space": sfp.ProductSpace(),
    "accelerated": sfp.Accelerated(sfp.MM()),
    "working-set": sfp.WorkingSet(sfp.LBFGS(), steps=5),
    "superiorized": sfp.Superiorized(
        sfp.StringAveraging(), squared_norm, 0.5, restart_every=[5, 5]
    ),
}
# These minimise the proximity; the others only promise to find a feasible point.
DESCENDING = ["mm", "mm-cg", "lbfgs", "gauss-newton", "default", "cq", "accelerated", "working-set"]

every_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
every_descending_solver = pytest.mark.parametrize(
    "solver", [SOLVERS[name] for name in DESCENDING], ids=DESCENDING
)


def tensor(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, device="cpu")


def randn(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def slabs(rows=12, columns=5, seed=0, width=0.3):
    """A matrix, and bounds on its image around that of a positive point."""
    matrix, inside = randn(rows, columns, seed=seed), randn(columns, seed=seed + 1).abs() + 0.5
    return matrix, matrix @ inside - width, matrix @ inside + width


def slab_problem(matrix, lower, upper, domain=None):
    return sfp.Problem([sfp.Constraint(sfp.Box(lower, upper), matrix, name="slabs")], domain)


def mixed_problem(dtype=torch.float64, device="cpu"):
    """A dense, a sparse, a nonlinear and an identity map, in a box domain. It is feasible."""
    inside = randn(6, seed=1).abs() + 0.2
    a, b, c = randn(9, 6, seed=2), randn(300, 6, seed=3).relu(), randn(3, 6, seed=4) / 4
    bounds = [a @ inside - 0.2, a @ inside + 0.2, b @ inside + 0.1, torch.tanh(c @ inside)]
    a, b, c, inside, lower, upper, most, middle = (
        t.to(device, dtype) for t in (a, b, c, inside, *bounds)
    )
    constraints = [
        sfp.Constraint(sfp.Box(lower, upper), a, name="dense"),
        sfp.Constraint(sfp.Box(upper=most), b.to_sparse(), weight=0.1, name="sparse"),
        sfp.Constraint(sfp.Ball(middle, 0.2), lambda x: torch.tanh(c @ x), weight=2.0),
        sfp.Constraint(sfp.Ball(inside, 1.0)),
    ]
    return sfp.Problem(constraints, sfp.NonNegative())


@contextlib.contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def assert_close(actual, expected, tolerance=1e-9):
    actual, expected = (
        torch.as_tensor(v, dtype=torch.float64, device="cpu").detach() for v in (actual, expected)
    )
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=tolerance)


def solve_cvxpy(objective, constraints):
    import cvxpy

    problem = cvxpy.Problem(cvxpy.Minimize(objective), constraints)
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert problem.status in ("optimal", "optimal_inaccurate")
    return problem.value
