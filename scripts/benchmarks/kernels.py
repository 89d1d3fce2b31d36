"""Single passes over the full case's matrix."""

import functools

import numpy as np
import scipy.sparse
import torch
from experiment import Experiment

import torchsfp as sfp
from benchmarks.measuring import case_file, peer, timed
from benchmarks.prescription import TARGET, Phantom


def products(experiment: Experiment) -> None:
    phantom = Phantom(*Phantom.read(case_file(experiment)))
    matrix, x = phantom.matrix, np.full(phantom.matrix.shape[1], phantom.uniform_weight())
    linear = sfp.Linear(matrix.astype(np.float32))  # the file's own entries, so nothing is lost
    rows = []
    for share in (0.03, 0.003):
        upper = np.quantile(matrix @ x, 1 - share)
        problem = sfp.Problem(sfp.Constraint(sfp.Box(upper=upper), linear))
        ours, gradient = timed(functools.partial(_gradient, problem, x), 30)
        theirs, expected = timed(functools.partial(_scipy_gradient, matrix, upper, x), 30)
        gap = np.abs(gradient - expected).max() / np.abs(expected).max()
        rows.append([f"{share:.1%}", 1e3 * ours, 1e3 * theirs, theirs / ours, gap])
    header = ["rows violated", "torchsfp ms", "SciPy ms", "ratio", "relative difference"]
    experiment.table("Proximity and gradient in float64", header, rows)

    stream = torch.ones(2**20 if experiment.quick else 2**28)
    bandwidth = stream.nbytes / timed(stream.sum, 10)[0]
    rows = []
    for dtype in (torch.float64, torch.float32):
        seconds, _ = timed(functools.partial(linear, torch.from_numpy(x).to(dtype)), 30)
        rate = 8 * matrix.nnz / seconds
        rows.append([dtype, 1e3 * seconds, rate / 1e9, bandwidth / 1e9, rate / bandwidth])
    header = ["x", "ms", "GB/s of CSR", "memory GB/s", "fraction"]
    experiment.table("The sparse product, at 8 bytes an entry", header, rows)


def _gradient(problem: sfp.Problem, x: np.ndarray) -> np.ndarray:
    leaf = torch.tensor(x, requires_grad=True)
    problem(leaf).backward()
    return leaf.grad.numpy()


def _scipy_gradient(matrix: scipy.sparse.csr_array, upper: float, x: np.ndarray) -> np.ndarray:
    return matrix.T @ (matrix @ x - upper).clip(min=0)


def sweep(experiment: Experiment) -> None:
    path = case_file(experiment)
    phantom = Phantom(*Phantom.read(path))
    height, width = phantom.matrix.shape
    lower, upper = np.full(height, -np.inf), np.full(height, 55.0)
    lower[phantom.regions[TARGET]], upper[phantom.regions["Core"]] = 50, 25
    x0 = np.full(width, phantom.uniform_weight())
    problem = sfp.Problem(sfp.Constraint(sfp.Box(lower, upper), phantom.matrix.astype(np.float32)))
    sweeps = []

    class TimedSweeps(sfp.StringAveraging):
        """Times the step alone, as for SupPy. The loop's test of the result is one product more."""

        def step(self, state: sfp.State) -> sfp.State:
            seconds, moved = timed(functools.partial(super().step, state), 5)
            sweeps.append(seconds)
            return moved

    x = sfp.solve(problem, x0, TimedSweeps(), max_iter=1).x.numpy()
    row = [1e3 * sweeps[0]]
    if not experiment.quick:
        theirs = peer("suppy_sweep", case=str(path), lower=lower, upper=upper, x0=x0)
        gap = np.abs(x - theirs["x"]).max() / np.abs(x).max()
        row += [1e3 * theirs["seconds"], theirs["seconds"] / sweeps[0], gap]
    header = ["torchsfp ms", "SupPy ms", "ratio", "relative difference"]
    experiment.table("One sequential sweep of the full case", header[: len(row)], [row])
