"""Projecting on to the hyperslabs `lower ≤ aᵢ · x ≤ upper` of a matrix, one row after another."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg.matrix import Matrix, even_ranges
from torchsfp.linalg.threads import on_host, run_all, thread_count
from torchsfp.linalg.vectors import add_scaled, ratio


@dataclass
class Sweep:
    matrix: Matrix
    rows: np.ndarray
    squared_norms: Tensor
    lower: Tensor
    upper: Tensor
    relaxation: float


def run_sweeps(jobs: list[tuple[Sweep, Tensor]]) -> list[Tensor]:
    """Where each sweep takes its start. On the CPU, sweeps and items run side by side."""
    if not jobs or not on_host(jobs[0][1]) or not all(s.matrix.has_kernels for s, _ in jobs):
        return [_sweep_with_torch(*job) for job in jobs]
    ends = [x.clone(memory_format=torch.contiguous_format) for _, x in jobs]
    tasks, work = [], 0.0
    for (sweep, _), x in zip(jobs, ends, strict=True):
        matrix, xs = sweep.matrix, np.atleast_2d(x.numpy())
        shape = (len(xs), matrix.shape[0])
        lower, upper = (np.broadcast_to(b.numpy(), shape) for b in (sweep.lower, sweep.upper))
        kernel = functools.partial(matrix.kernel("sweep"), sweep.rows, sweep.squared_norms.numpy())
        work += len(xs) * matrix.entries * len(sweep.rows) / matrix.shape[0]
        for a, b in even_ranges(len(xs), min(len(xs), torch.get_num_threads())):
            tasks.append(
                functools.partial(kernel, lower[a:b], upper[a:b], sweep.relaxation, xs[a:b])
            )
    run_all(tasks, thread_count(work))
    return ends


def row_scales(squared_norms: Tensor, relaxation: float, x: Tensor) -> Tensor:
    """`relaxation / ‖aᵢ‖²` in the dtype of `x`: zero for an empty row, finite for a faint one."""
    scales = ratio(torch.full_like(squared_norms, relaxation), squared_norms)
    return scales.to(x).clamp(max=torch.finfo(x.dtype).max)


def _sweep_with_torch(sweep: Sweep, x: Tensor) -> Tensor:
    """The same iterates from a few torch operations a row, none of which waits for the device."""
    height = sweep.matrix.shape[0]
    lower, upper = (b.expand(*x.shape[:-1], height) for b in (sweep.lower, sweep.upper))
    scales = row_scales(sweep.squared_norms, sweep.relaxation, x)
    row = sweep.matrix.row_reader(x.dtype)
    for i in sweep.rows.tolist():
        columns, values = row(i)
        value = (x if columns is None else x.index_select(-1, columns)) @ values
        step = (value.clamp(lower[..., i], upper[..., i]) - value) * scales[i]
        if columns is None:
            x = add_scaled(x, step, values)
        else:
            x = x.index_add(-1, columns, step.unsqueeze(-1) * values)
    return x
