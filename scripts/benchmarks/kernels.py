"""Single passes over the full case's matrix."""

import functools
import time

import numpy as np
import scipy.sparse
import torch
from experiment import Experiment

import torchsfp as sfp
from benchmarks.measuring import case_file, in_turns, peer, timed
from benchmarks.prescription import TARGET, Phantom

SWEEPS = 20


def products(experiment: Experiment) -> None:
    phantom = Phantom(*Phantom.read(case_file(experiment)))
    matrix, x = phantom.matrix, np.full(phantom.matrix.shape[1], phantom.uniform_weight())
    linear = sfp.Linear(matrix.astype(np.float32))  # the file's own entries, so nothing is lost
    rows = []
    for share in (0.03, 0.003):
        upper = np.quantile(matrix @ x, 1 - share)
        problem = sfp.Problem(sfp.Constraint(sfp.Box(upper=upper), linear))
        works = [(_gradient, problem, x), (_scipy_gradient, matrix, upper, x)]
        (ours, gradient), (theirs, expected) = in_turns([functools.partial(*w) for w in works], 30)
        gap = np.abs(gradient - expected).max() / np.abs(expected).max()
        rows.append([f"{share:.1%}", 1e3 * ours, 1e3 * theirs, theirs / ours, gap])
    header = ["rows violated", "torchsfp ms", "SciPy ms", "ratio", "relative difference"]
    experiment.table("Proximity and gradient in float64", header, rows)


def _gradient(problem: sfp.Problem, x: np.ndarray) -> np.ndarray:
    leaf = torch.tensor(x, requires_grad=True)
    problem(leaf).backward()
    return leaf.grad.numpy()


def _scipy_gradient(matrix: scipy.sparse.csr_array, upper: float, x: np.ndarray) -> np.ndarray:
    return matrix.T @ (matrix @ x - upper).clip(min=0)


def sweep(experiment: Experiment) -> None:
    """SupPy's time is that of its sweeps alone. A whole solve adds its set-up and 21 tests."""
    path = case_file(experiment)
    phantom = Phantom(*Phantom.read(path))
    height, width = phantom.matrix.shape
    linear = sfp.Linear(phantom.matrix.astype(np.float32))
    x0 = np.full(width, phantom.uniform_weight())
    rows = []
    top = float(np.quantile(phantom.matrix @ x0, 0.97))
    # Under the later limits, rows stay violated and `x` goes on moving.
    for least, core, hot in ((-np.inf, top, top), (50, 25, 55), (50, 5, 51), (top, 5, top)):
        lower, upper = np.full(height, -np.inf), np.full(height, float(hot))
        lower[phantom.regions[TARGET]], upper[phantom.regions["Core"]] = least, core
        problem = sfp.Problem(sfp.Constraint(sfp.Box(lower, upper), linear))
        solve = functools.partial(sfp.solve, problem, x0, max_iter=SWEEPS, tol=0)
        repeats = 1 if experiment.quick else 3
        whole, result = timed(functools.partial(solve, sfp.StringAveraging()), repeats)
        solve(alone := _SweepsAlone(), max_iter=1)
        x = result.x.numpy()
        doses = [phantom.matrix @ weights for weights in (x0, x)]
        violated = " to ".join(f"{np.mean((d < lower) | (d > upper)):.1%}" for d in doses)
        rows.append(
            [f"{least:.3g}, {core:.3g}, {hot:.3g}", violated, 1e3 * alone.seconds, 1e3 * whole]
        )
        if not experiment.quick:
            inputs = {"case": str(path), "lower": lower, "upper": upper, "x": x0, "count": SWEEPS}
            theirs = peer("suppy_sweeps", **inputs)
            seconds, gap = theirs["seconds"], np.abs(x - theirs["x"]).max() / np.abs(x).max()
            rows[-1] += [1e3 * seconds, seconds / alone.seconds, seconds / whole, gap]
    header = ["Gy: target, core, all", "rows violated", "sweeps ms", "whole solve ms", "SupPy ms"]
    header += ["ratio of sweeps", "ratio of whole solve", "relative difference"]
    experiment.table(f"{SWEEPS} sequential sweeps of the full case", header[: len(rows[0])], rows)


class _SweepsAlone(sfp.StringAveraging):
    """One iteration is all the sweeps, with no test between them."""

    def step(self, state: sfp.State) -> sfp.State:
        began = time.perf_counter()
        for _ in range(SWEEPS):
            state = super().step(state)
        self.seconds = time.perf_counter() - began
        return state
