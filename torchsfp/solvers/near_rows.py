"""Sweeping only the hyperslabs that `x` is outside or close to leaving."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsfp.derivatives.jacobians import MatrixMap
from torchsfp.linalg.sweeps import Sweep, run_sweeps
from torchsfp.problem.binding import BoundProblem, Term
from torchsfp.problem.evaluation import Evaluation
from torchsfp.sets.boxes import Intervals
from torchsfp.solvers.operators import squared_row_norms


def sweep_near_rows(point: Evaluation, passes: int, relaxation: float) -> Evaluation:
    """Passes that each end on the domain, for matrices under intervals on the CPU.

    A row is near if `x` lies less deep in its hyperslab than it lies outside the farthest one.
    """
    problem, x = point.problem, point.x
    depths = [_depths(problem, *pair) for pair in zip(problem.terms, point.images, strict=True)]
    reach = -torch.cat([depth.amin(-1, keepdim=True) for depth in depths], -1).amin(-1, True)
    sweeps = [
        _sweep(problem, term, x, depth < reach, relaxation)
        for term, depth in zip(problem.terms, depths, strict=True)
    ]
    if len(sweeps) == 1 and problem.domain is None:  # nothing comes between the passes
        sweeps[0].rows, passes = np.tile(sweeps[0].rows, passes), 1
    for _ in range(passes):
        for sweep in sweeps:
            (x,) = run_sweeps([(sweep, x)])
        x = problem.into_domain(x)
    return Evaluation(problem, x)


def _depths(problem: BoundProblem, term: Term, image: Tensor) -> Tensor:
    """The distance from `x` to each hyperslab's edge: negative outside, infinite if it has none."""
    assert isinstance(term.set, Intervals)
    norms = squared_row_norms(problem, term.source)
    lengths = problem.remember(("row lengths", term.source), norms.sqrt)
    return (term.set.slack_at(image) / lengths).nan_to_num_(math.inf, math.inf, math.inf)


def _sweep(problem: BoundProblem, term: Term, x: Tensor, near: Tensor, relaxation: float) -> Sweep:
    source = problem.maps[term.source]
    assert isinstance(source, MatrixMap)
    assert isinstance(term.set, Intervals)
    lower, upper = term.set.bounds_like(x)
    if near.ndim == 2:  # items share the rows, so each lifts the bounds of those far from it
        lower, upper = lower.where(near, -math.inf), upper.where(near, math.inf)
        near = near.any(0)
    rows, norms = np.flatnonzero(near.numpy()), squared_row_norms(problem, term.source)
    return Sweep(source.matrix, rows, norms, lower, upper, relaxation)
