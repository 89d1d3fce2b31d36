"""The full case on the device of `--device`, beside the CPU and SciPy."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from experiment import Experiment

import torchsfp as sfp
from benchmarks.baseline import scipy_plan
from benchmarks.measuring import case_file, timed
from benchmarks.planning import SECONDS, verdict
from benchmarks.prescription import Phantom, as_text, limits
from torchsfp.radiotherapy import load_case, plan

CPU = torch.device("cpu")


def device_products(experiment: Experiment) -> None:
    matrix = Phantom(*Phantom.read(case_file(experiment))).matrix
    x, repeats, rows = np.ones(matrix.shape[1]), 1 if experiment.quick else 30, []
    theirs, expected = timed(lambda: matrix.T @ (matrix @ x), repeats)
    for dtype in (torch.float32, torch.float64):
        for device in (CPU, experiment.device):
            linear = sfp.Linear(matrix.astype(np.float32)).to(device)
            work = functools.partial(_there_and_back, linear, torch.from_numpy(x).to(device, dtype))
            ours, found, peak = _measured(work, device, repeats, matrix.nnz)
            gap = np.abs(found.numpy(force=True) - expected).max() / expected.max()
            rows.append([dtype, device, 1e3 * ours, theirs / ours, gap, peak])
    header = ["x", "device", "ms", "ratio to SciPy", "relative difference", "peak / matrix"]
    experiment.table("A product and an adjoint", header, rows)


def _there_and_back(linear: sfp.Linear, x: torch.Tensor) -> torch.Tensor:
    return linear.adjoint(linear(x))


def device_solvers(experiment: Experiment) -> None:
    phantom = Phantom(*Phantom.read(case_file(experiment)))
    matrix, steps, rows = phantom.matrix, 2 if experiment.quick else 100, []
    dose = matrix @ np.full(matrix.shape[1], phantom.uniform_weight())
    for solver in [sfp.LBFGS()] if experiment.quick else [sfp.LBFGS(), sfp.CQ(), sfp.MM("cg")]:
        for device in (CPU, experiment.device):
            slabs = sfp.Constraint(sfp.Box(0.99 * dose, 1.01 * dose), matrix.astype(np.float32))
            problem = sfp.Problem(slabs, sfp.NonNegative()).to(device)
            x0 = torch.zeros(matrix.shape[1], device=device)
            sfp.solve(problem, x0, solver, max_iter=1)  # loads the kernels
            work = functools.partial(sfp.solve, problem, x0, solver, max_iter=steps, time_limit=30)
            seconds, result = timed(work)
            each = 1e3 * seconds / max(1, result.iterations)
            rows.append([solver, device, result.iterations, each, result.proximity])
    header = ["solver", "device", "iterations", "ms for each", "proximity"]
    experiment.table("Solvers in float32, within 1% of an open field's dose", header, rows)


def device_planning(experiment: Experiment) -> None:
    path, goals = case_file(experiment), limits(core=25 if experiment.quick else 10)
    case, raw = load_case(path), Phantom.read(path)
    phantom, repeats = Phantom(*raw), 1 if experiment.quick else 3

    def judged(weights: np.ndarray) -> list[Any]:
        return [verdict(phantom, weights, goals), (phantom.matrix @ weights).mean()]

    rows = []
    if not experiment.quick:
        seconds, weights = timed(functools.partial(scipy_plan, *raw, goals, SECONDS))
        rows.append(["SciPy baseline", False, seconds, *judged(weights), ""])
    for spare in (False,) if experiment.quick else (False, True):
        for device in (CPU, experiment.device):
            work = functools.partial(plan, case, as_text(goals), device=device, spare=spare)
            seconds, outcome, peak = _measured(work, device, repeats, phantom.matrix.nnz)
            rows.append([device, spare, seconds, *judged(outcome.weights), peak])
    header = ["device", "sparing", "seconds", "goals", "mean dose, Gy", "peak / matrix"]
    experiment.table("Planning, with the matrix's way to the device", header, rows)


def _measured(
    work: Callable[[], Any], device: torch.device, repeats: int, entries: int
) -> tuple[float, Any, float | str]:
    """`timed`, and a GPU's peak memory over that of a matrix at 8 bytes an entry."""
    if device.type != "cuda":
        return *timed(work, repeats), ""
    with torch.cuda.device(device):
        torch.cuda.reset_peak_memory_stats()
        return *timed(work, repeats), torch.cuda.max_memory_allocated() / (8 * entries)
