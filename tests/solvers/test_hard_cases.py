"""What every solver must get right. The solvers are listed in `tests/helpers.py`."""

import copy
import gc
import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch

import torchsfp as sfp
from tests.helpers import (
    SOLVERS,
    assert_close,
    every_descending_solver,
    every_solver,
    mixed_problem,
    randn,
    slab_problem,
    slabs,
    tensor,
)


def zeros(*shape, dtype=torch.float64):
    return torch.zeros(*shape, dtype=dtype, device="cpu")


def assert_in_slabs(result, matrix, lower, upper, tol=1e-8):
    assert result.status == "feasible", result.message
    image = matrix @ result.x.to(matrix.dtype)
    assert (image >= lower - tol).all()
    assert (image <= upper + tol).all()


@every_solver
def test_every_kind_of_map_at_once(solver):
    problem = mixed_problem()
    result = sfp.solve(problem, zeros(6), solver)
    assert result.status == "feasible"
    assert result.violation <= 1e-8
    assert problem(result.x) <= 1e-15
    assert (result.x >= 0).all()


@every_solver
def test_feasible_start(solver):
    problem = sfp.Problem([sfp.Constraint(sfp.Box(-1, 1), randn(4, 3))])
    result = sfp.solve(problem, zeros(3), solver)
    assert result.status == "feasible"
    assert torch.equal(result.x, zeros(3))
    assert result.iterations == 0 or isinstance(solver, sfp.Superiorized)


@every_solver
def test_inconsistent_constraints_are_never_called_feasible(solver):
    matrix, target = randn(8, 3), randn(8, seed=1)
    problem = sfp.Problem([sfp.Constraint(sfp.Point(target), matrix)])
    result = sfp.solve(problem, zeros(3), solver, max_iter=300)
    assert result.status in ("stationary", "stalled", "max_iter")
    assert_close(result.violation, (matrix @ result.x - target).norm())
    if result.status == "stationary":
        assert_close(result.x, np.linalg.lstsq(matrix, target)[0], 1e-3)


@every_descending_solver
def test_best_compromise_within_bounds(solver):
    matrix, target = randn(20, 6), 3 * randn(20, seed=1)
    problem = sfp.Problem([sfp.Constraint(sfp.Point(target), matrix)], sfp.Box(0, 0.5))
    result = sfp.solve(problem, zeros(6), solver)
    assert result.status == "stationary"
    best = scipy.optimize.lsq_linear(matrix.numpy(), target.numpy(), (0, 0.5), method="bvls")
    assert_close(result.x, best.x, 1e-6)


@every_solver
def test_one_unknown(solver):
    problem = sfp.Problem([sfp.Constraint(sfp.Box(4, 6), [[2.0]]), sfp.Constraint(sfp.Box(2.5))])
    result = sfp.solve(problem, [0.0], solver)
    assert result.status == "feasible"
    assert 2.5 - 1e-8 <= result.x.item() <= 3 + 1e-8


@every_solver
def test_more_unknowns_than_equations(solver):
    matrix, target = randn(3, 20), randn(3, seed=1)
    result = sfp.solve(slab_problem(matrix, target, target), zeros(20), solver)
    assert_in_slabs(result, matrix, target, target)


@every_solver
@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
def test_zero_rows_and_columns(solver, storage):
    matrix, lower, upper = slabs()
    matrix = torch.cat([matrix, zeros(12, 2)], 1)
    matrix[3], lower[3], upper[3] = 0, -1, 1
    result = sfp.solve(slab_problem(storage(matrix.numpy()), lower, upper), zeros(7), solver)
    assert_in_slabs(result, matrix, lower, upper)
    assert torch.equal(result.x[5:], zeros(2))


@every_solver
def test_zero_matrix(solver):
    result = sfp.solve(slab_problem(zeros(3, 2), 1.0, 2.0), zeros(2), solver, max_iter=200)
    assert result.status in ("stationary", "stalled")
    assert torch.equal(result.x, zeros(2))


@every_solver
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_data_of_extreme_size(solver, scale):
    matrix, lower, upper = slabs()
    problem = slab_problem(matrix, lower * scale, upper * scale)
    result = sfp.solve(problem, zeros(5), solver, tol=1e-8 * scale)
    assert_in_slabs(result, matrix, lower * scale, upper * scale, 1e-8 * scale)


@every_solver
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_matrix_of_extreme_size(solver, scale):
    matrix, lower, upper = (part * scale for part in slabs())
    result = sfp.solve(
        slab_problem(matrix, lower, upper), zeros(5), solver, tol=1e-8 * scale, max_iter=2000
    )
    if isinstance(solver, sfp.ProductSpace) and scale < 1:
        # The method adds ‖x‖² to ‖Ax‖², so a tiny matrix has no say in it.
        assert result.status == "max_iter"
    else:
        assert_in_slabs(result, matrix, lower, upper, 1e-8 * scale)


@every_solver
def test_map_that_leaves_its_domain(solver):
    # From 5, a full Newton step for log x = -3 lands at a negative x.
    problem = sfp.Problem([sfp.Constraint(sfp.Point(-3.0), torch.log, name="log")])
    result = sfp.solve(problem, [5.0, 5.0], solver)
    assert result.x.isfinite().all()
    assert np.isfinite(result.proximity)
    if result.status == "feasible":
        assert_close(result.x, np.exp([-3, -3]), 1e-7)
    else:
        assert result.status == "nonfinite"
        assert "'log'" in result.message


@every_descending_solver
def test_line_searches_stay_in_a_maps_domain(solver):
    problem = sfp.Problem([sfp.Constraint(sfp.Point(-3.0), torch.log)])
    assert sfp.solve(problem, [5.0, 5.0], solver).status == "feasible"


@every_solver
def test_map_that_turns_nan_midway(solver):
    def fragile(x):
        return torch.where(x > 2, torch.nan, x**3)

    result = sfp.solve(sfp.Problem(sfp.Constraint(sfp.Point(27.0), fragile)), [1.0], solver)
    assert result.status in ("nonfinite", "stalled")
    assert result.x.item() <= 2
    assert np.isfinite(result.violation)


@every_solver
def test_unreachable_float32_tolerance_stalls_promptly(solver):
    matrix = randn(30, 4).float()
    target = (matrix.double() @ randn(4, seed=1)).float()
    problem = sfp.Problem([sfp.Constraint(sfp.Point(target), matrix)])
    result = sfp.solve(problem, zeros(4, dtype=torch.float32), solver, tol=1e-12)
    assert result.status == "stalled"
    assert result.iterations < 500
    assert result.violation < 1e-4
    assert result.x.dtype == torch.float32


@every_solver
@pytest.mark.parametrize(
    ("convert", "x0", "dtype"),
    [
        (lambda t: t.numpy(), np.zeros(5), torch.float64),
        (lambda t: t.tolist(), [0] * 5, torch.float64),
        (lambda t: t.float(), zeros(5), torch.float64),
        (lambda t: t.float(), [0.0] * 5, torch.float32),
        (lambda t: t, np.zeros(5, np.float32), torch.float32),
    ],
)
def test_arrays_lists_and_mixed_dtypes(solver, convert, x0, dtype):
    data = slabs()
    result = sfp.solve(slab_problem(*map(convert, data)), x0, solver)
    assert result.x.dtype == dtype
    assert_in_slabs(result, *data, tol=2e-4)


@every_solver
@pytest.mark.parametrize("path", ["host", "device"])
def test_unsorted_and_repeated_sparse_indices(solver, path, request):
    if path == "device":
        request.getfixturevalue("device_path")
    matrix, lower, upper = slabs()
    backwards = matrix.numpy()[:, ::-1]
    data = np.hstack([backwards * 0.25, backwards * 0.75]).ravel()
    messy = scipy.sparse.csr_array(
        (data, np.tile([4, 3, 2, 1, 0], 24), np.arange(0, 121, 10)), shape=(12, 5)
    )
    # The default solver sweeps only what is stored sparse.
    tidy = matrix.to_sparse() if solver is SOLVERS["default"] else matrix
    results = [
        sfp.solve(slab_problem(m, lower, upper), zeros(5), solver, max_iter=3)
        for m in (messy, tidy)
    ]
    assert_close(results[0].x, results[1].x)
    assert messy.nnz == 120


@every_solver
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_grad_mode(solver, mode):
    problem = mixed_problem()
    expected = sfp.solve(problem, zeros(6), solver, max_iter=5)
    with mode():
        result = sfp.solve(problem, zeros(6), solver, max_iter=5)
    assert torch.equal(result.x, expected.x)


@every_solver
def test_trainable_map_and_inputs_are_untouched(solver):
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(4, 3), torch.nn.Tanh()).double()
    center = torch.nn.Parameter(tensor([0.3, -0.2, 0.1]))
    x0 = zeros(4).requires_grad_()
    result = sfp.solve(sfp.Problem(sfp.Constraint(sfp.Ball(center, 0.05), network)), x0, solver)
    assert result.status == "feasible"
    assert all(p.grad is None for p in (*network.parameters(), center, x0))
    assert torch.equal(x0, zeros(4))
    assert not result.x.requires_grad
    assert not any(values.requires_grad for values in result.history.values())


@every_solver
def test_copying_and_pickling_after_a_solve(solver):
    matrix, lower, upper = slabs()
    problem = slab_problem(scipy.sparse.csr_array(matrix.numpy()), lower, upper, sfp.NonNegative())
    result = sfp.solve(problem, zeros(5), solver)
    for clone in (copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))):
        assert torch.equal(sfp.solve(clone(problem), zeros(5), clone(solver)).x, result.x)
        assert clone(result).status == "feasible"


@every_solver
def test_memory_is_flat_over_hundreds_of_solves(solver):
    problem = mixed_problem()

    def tensors_alive_after(solves):
        for _ in range(solves):
            sfp.solve(problem, zeros(6), solver, max_iter=1)
        gc.collect()
        return sum(type(value) is torch.Tensor for value in gc.get_objects())

    assert tensors_alive_after(2) >= tensors_alive_after(200)


@every_solver
@pytest.mark.parametrize("max_iter", [4, 10_000])
def test_batch_equals_loop(solver, max_iter):
    matrix, lower, upper = slabs()
    widths, starts = tensor([[0.0], [50.0], [0.2], [1.0], [0.0]]), 2 * randn(5, 5, seed=7)
    radii = tensor([9.0, 50.0, 8.0, 9.0, 10.0])

    def problem(width, radius):
        constraints = [
            sfp.Constraint(sfp.Box(lower - width, upper + width), matrix.to_sparse()),
            sfp.Constraint(sfp.Ball(0.0, radius), lambda x: x + 0.1 * x.sin()),
        ]
        return sfp.Problem(constraints, sfp.Box(-1.0, 9.0))

    batch = sfp.solve(problem(widths, radii), starts, solver, max_iter=max_iter, tol=1e-6)
    for k in range(5):
        one = sfp.solve(
            problem(widths[k], radii[k]), starts[k], solver, max_iter=max_iter, tol=1e-6
        )
        assert batch.status[k] == one.status
        assert_close(batch.x[k], one.x, 1e-6)
        assert_close(batch.violation[k], one.violation, 1e-6)
