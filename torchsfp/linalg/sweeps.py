"""Stepping towards the hyperslabs `lower ≤ aᵢ · x ≤ upper` of a matrix, one row after another."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchsfp.basics.deadline import check_deadline
from torchsfp.linalg.clearance import Clearance
from torchsfp.linalg.matrix import Matrix, even_ranges
from torchsfp.linalg.row_steps import ROW_STEPS, row_scales, row_step
from torchsfp.linalg.threads import on_host, run_all, thread_count
from torchsfp.linalg.vectors import add_scaled


@dataclass
class Sweep:
    matrix: Matrix
    rows: np.ndarray
    squared_norms: Tensor
    lower: Tensor
    upper: Tensor
    relaxation: float
    row_step: str = "projection"
    revisits: int = 0
    """The most further passes, each over the rows that the one before found violated."""
    clearance: Clearance | None = None


# Where a pass ends, and for each item and step whether the row was violated.
Pass = tuple[Tensor, Tensor | None]


def run_sweeps(jobs: list[tuple[Sweep, Tensor]]) -> list[Tensor]:
    """Where each sweep takes its start. On the CPU, sweeps and items run side by side."""
    ends = [x for _, x in jobs]
    going = {k: sweep for k, (sweep, _) in enumerate(jobs)}
    while going:
        passes = _run_passes([(sweep, ends[k]) for k, sweep in going.items()])
        for k, (end, violated) in zip(list(going), passes, strict=True):
            ends[k], sweep = end, going.pop(k)
            if violated is not None and violated.any():
                check_deadline()
                going[k] = _revisit(sweep, violated)
    return ends


def _revisit(sweep: Sweep, violated: Tensor) -> Sweep:
    flags = np.atleast_2d(violated.numpy(force=True))
    items, places = flags.nonzero()
    pending = np.zeros((len(flags), sweep.matrix.shape[0]), bool)
    pending[items, sweep.rows[places]] = True
    lower, upper = sweep.lower, sweep.upper
    if len(flags) > 1:  # items share the rows, so each lifts the bounds of those it is done with
        kept = torch.from_numpy(pending).to(lower.device)
        lower, upper = lower.where(kept, -math.inf), upper.where(kept, math.inf)
    rows, left = sweep.rows[pending[:, sweep.rows].any(0)], sweep.revisits - 1
    return replace(sweep, rows=rows, lower=lower, upper=upper, revisits=left, clearance=None)


def _run_passes(jobs: list[tuple[Sweep, Tensor]]) -> list[Pass]:
    if not on_host(jobs[0][1]) or not all(sweep.matrix.has_kernels for sweep, _ in jobs):
        return [_pass_with_torch(*job) for job in jobs]
    passes: list[Pass] = []
    tasks, work = [], 0.0
    for sweep, start in jobs:
        x = start.clone(memory_format=torch.contiguous_format)
        matrix, xs, clearance = sweep.matrix, np.atleast_2d(x.numpy()), sweep.clearance
        shape = (len(xs), matrix.shape[0])
        lower, upper = (np.broadcast_to(b.numpy(), shape) for b in (sweep.lower, sweep.upper))
        violated = np.zeros((len(xs), len(sweep.rows)), bool)
        by_item = [lower, upper, xs, violated]
        settings = [sweep.relaxation, ROW_STEPS.index(sweep.row_step)]
        if clearance is not None:
            by_item += [clearance.anchors, clearance.radii]
            settings.append(clearance.rounding)
        kernel = matrix.kernel("sweep" if clearance is None else "skipping_sweep")
        kernel = functools.partial(kernel, sweep.rows, sweep.squared_norms.numpy(), *settings)
        work += len(xs) * matrix.entries * len(sweep.rows) / matrix.shape[0]
        for a, b in even_ranges(len(xs), min(len(xs), torch.get_num_threads())):
            tasks.append(functools.partial(kernel, *(array[a:b] for array in by_item)))
        passes.append((x, torch.from_numpy(violated) if sweep.revisits else None))
    run_all(tasks, thread_count(work))
    return passes


def _pass_with_torch(sweep: Sweep, x: Tensor) -> Pass:
    """The same iterates from a few torch operations a row, none of which waits for the device."""
    height = sweep.matrix.shape[0]
    lower, upper = (b.expand(*x.shape[:-1], height) for b in (sweep.lower, sweep.upper))
    scales = -row_scales(sweep.squared_norms, sweep.relaxation, x)
    row, steps = sweep.matrix.row_reader(x.dtype), []
    for i in sweep.rows.tolist():
        columns, values = row(i)
        value = (x if columns is None else x.index_select(-1, columns)) @ values
        bounds = lower[..., i], upper[..., i]
        step = row_step(sweep.row_step, value - value.clamp(*bounds), *bounds) * scales[i]
        if columns is None:
            x = add_scaled(x, step, values)
        else:
            x = x.index_add(-1, columns, step.unsqueeze(-1) * values)
        if sweep.revisits:
            steps.append(step)
    return x, torch.stack(steps, -1) != 0 if steps else None
