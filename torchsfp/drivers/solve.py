"""`solve`: the one iteration loop."""

import contextlib
import dataclasses
import math
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch

from torchsfp.basics.deadline import OutOfTime
from torchsfp.basics.differences import differences_noted
from torchsfp.basics.inputs import number, whole_number
from torchsfp.basics.modes import solving_modes
from torchsfp.callbacks.base import Callback
from torchsfp.callbacks.checkpoint import Checkpoint
from torchsfp.callbacks.progress import ProgressBar
from torchsfp.callbacks.tensorboard import TensorBoard
from torchsfp.drivers.boundary import Boundary, in_form
from torchsfp.linalg.sharded import is_first_rank, on_any_rank, shards_used
from torchsfp.methods.default import Default
from torchsfp.methods.kinked import is_on_kink, kinks_of_maps
from torchsfp.methods.minimizing import Minimizing
from torchsfp.methods.progress import Progress
from torchsfp.problem.evaluation import Evaluation
from torchsfp.problem.statement import Problem
from torchsfp.result import Result, Status, has_status
from torchsfp.run.conclusion import conclude
from torchsfp.run.gradients import with_gradients
from torchsfp.run.implicit import attach_gradient
from torchsfp.run.run import Run
from torchsfp.run.stopping import Rules
from torchsfp.solvers.base import Solver, as_solver

Watcher = Callable[[Run], Any]

DEFAULT_TOL = {torch.float64: 1e-8, torch.float32: 1e-4}
_DEFAULT_RTOL = {torch.float64: 1e-14, torch.float32: 1e-6}
NOT_A_MINIMISER = "gradients hold at a minimiser, but"
_ON_A_KINK = (
    "the solution lies on a kink of a map, where the gradient from solve may be wrong; "
    "minimize has the right one"
)


@solving_modes()
def solve(
    problem: Problem,
    x0: Any,
    solver: Solver | None = None,
    *,
    data: Any = None,
    tol: float | None = None,
    rtol: float | None = None,
    max_iter: int = 10_000,
    time_limit: float | None = None,
    log_dir: str | os.PathLike | None = None,
    checkpoint: str | os.PathLike | None = None,
    callbacks: Iterable[Watcher] = (),
    progress: bool | None = None,
    history: bool = True,
    differentiable: bool = False,
) -> Result:
    """Find a point that meets every constraint, or else their best compromise.

    Args:
        problem: The constraints and the domain.
        x0: The start, which sets the dtype and device: a vector of shape (n,), a tensor of the
            problem's `shape`, or a batch of either; a module, whose trainable parameters are the
            unknowns; a dict or tuple of tensors and modules; or an earlier `Result`.
        solver: None is row sweeps, `LBFGS()` and `GaussNewton()`, each while it does well.
        data: A tensor, or a tuple or dict of them, with the batch first. A map that requires a
            second argument gets one item's. One start then serves all items.
        tol: The violation that counts as feasible: 1e-8 in float64, 1e-4 in float32, and that share
            of a constraint's data where that is smaller than 1.
        rtol: A relative fall in proximity below this is no progress: 1e-14, or 1e-6 in float32.
        max_iter: The most iterations. Default: 10000.
        time_limit: In seconds.
        log_dir: A folder for TensorBoard events.
        checkpoint: A file to save the run in, and to resume from if it exists.
        callbacks: Each is called with the `Run` at the start and after each iteration; one that
            returns true stops the solve, as Ctrl-C does.
        progress: Whether to show a bar; by default only on a terminal.
        history: Whether to keep each iteration's scalars. Default: True.
        differentiable: Whether `result.x` carries gradients to the problem's tensors. Default:
            False.

    Returns:
        A `Result`, whose `x` has the form of `x0`; for a module it is a state dict. Check its
        `status`.

    Raises:
        ValueError: If the parts do not fit each other, or a map is random or not finite at the
            start.
        TypeError: If an argument is of the wrong kind.

    Examples:
        >>> import torchsfp as sfp
        >>> problem = sfp.Problem(sfp.Constraint(sfp.Point(8.0), lambda x: x**3))
        >>> result = sfp.solve(problem, [1.0])
        >>> print(result.status, result.x.round(decimals=4))
        feasible tensor([2.], dtype=torch.float64)
    """
    max_iter = whole_number(max_iter, "max_iter", least=0)
    seconds = math.inf if time_limit is None else number(time_limit, "time_limit", 0, closed=True)
    # Maps record their own graphs, whatever mode the caller is in.
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        shards_used() as shards,
        differences_noted() as noted,
    ):
        boundary = Boundary(problem, x0, data=data, solver=solver)
        start, dtype = boundary.first_evaluation(), boundary.unknowns.coarsest
        solver = Default() if solver is None else boundary.solver(as_solver(solver))
        rules = Rules(
            DEFAULT_TOL[dtype] if tol is None else number(tol, "tol", 0, closed=True),
            _DEFAULT_RTOL[dtype] if rtol is None else number(rtol, "rtol", 0, 1, closed=True),
            solver.patience,
            is_relative=tol is None,
        )
        start.problem.tol, start.problem.tol_is_relative = rules.tol, rules.is_relative
        start.problem.is_differentiable = differentiable
        start.problem.is_sharded = bool(shards)
        run = Run(solver, start, rules, max_iter, history=history, unknowns=boundary.unknowns)
        start.problem.is_sharded = bool(shards)  # the solver has now called its objective too
        if differentiable and "objective" in run.state.logs and not isinstance(solver, Minimizing):
            raise ValueError("differentiable=True cannot follow Superiorized's choice of solution")
        watchers = _watchers(run, callbacks, log_dir, checkpoint, progress)
        result = _drive(run, watchers, seconds)
    if noted:
        message = f"{result.message}; finite differences stood in for {' and '.join(noted)}"
        result = dataclasses.replace(result, message=message, differenced=tuple(noted))
    if differentiable and torch.is_grad_enabled():
        result = _with_gradient(boundary.problem, run, result)
    return boundary.restore(result)


def as_watchers(callbacks: Iterable[Watcher]) -> list[Watcher]:
    """One callback may stand for a list of them."""
    return list(callbacks) if isinstance(callbacks, Iterable) else [callbacks]


def _watchers(
    run: Run,
    callbacks: Iterable[Watcher],
    log_dir: str | os.PathLike | None,
    checkpoint: str | os.PathLike | None,
    progress: bool | None,
) -> list[Watcher]:
    own = as_watchers(callbacks)
    if not all(map(callable, own)):
        raise TypeError("callbacks must be functions of the run")
    watchers = ([] if checkpoint is None else [Checkpoint(checkpoint)]) + own
    if is_first_rank() or not run.start.problem.is_sharded:
        if log_dir is not None:
            watchers.append(TensorBoard(log_dir))
        if progress or (progress is None and sys.stderr is not None and sys.stderr.isatty()):
            watchers.append(ProgressBar())
    return watchers


def _drive(run: Run, watchers: list[Watcher], seconds: float) -> Result:
    result = None

    def finish(watcher: Callback) -> None:
        watcher.finish(run, result and in_form(result, run.unknowns))

    run.listened_to |= bool(watchers)
    run.observe(run.state, 0)
    with contextlib.ExitStack() as endings:
        deadline = run.began + seconds  # a checkpoint moves `began` back, but not this
        for watcher in watchers:
            if isinstance(watcher, Callback):
                watcher.start(run)
                endings.callback(finish, watcher)
        try:
            limit = _iterate(run, watchers, deadline)
        except KeyboardInterrupt:
            limit = Status.INTERRUPTED
        result = conclude(run, limit, math.inf if run.start.problem.is_sharded else deadline)
    return result


def _iterate(run: Run, watchers: list[Watcher], deadline: float) -> Status:
    """Returns the status of the items that no stopping rule has ended."""
    ranks_must_agree = deadline < math.inf and run.start.problem.is_sharded
    while True:
        if watchers and any([watcher(run) for watcher in watchers]):  # noqa: C419, each is called
            return Status.INTERRUPTED
        if not run.unfinished or run.iteration >= run.max_iter:
            return Status.MAX_ITER
        late = time.perf_counter() >= deadline
        if on_any_rank(late, run.start.x) if ranks_must_agree else late:
            return Status.TIME_LIMIT
        try:
            run.advance(math.inf if ranks_must_agree else deadline)
        except OutOfTime:
            return Status.TIME_LIMIT


def _with_gradient(problem: Problem, run: Run, result: Result) -> Result:
    if isinstance(run.solver, Minimizing):
        if not torch.as_tensor(result.optimal).all():
            message = f"{NOT_A_MINIMISER} the result is not optimal"
            warnings.warn(message, RuntimeWarning, stacklevel=6)
        return with_gradients(run.solver.task, problem, Progress(**run.state.memory), result)
    statuses = result.status if isinstance(result.status, list) else [result.status]
    if unsolved := set(statuses) - {Status.FEASIBLE, Status.STATIONARY}:
        message = f"{NOT_A_MINIMISER} the solve ended as {', '.join(unsolved)}"
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    if "sharpest" in run.state.memory:  # the steps have stalled on kinks
        point = Evaluation(run.start.problem, result.x)
        if is_on_kink(kinks_of_maps(point), point, result.x).any():
            warnings.warn(_ON_A_KINK, RuntimeWarning, stacklevel=4)
    feasible = has_status(result, Status.FEASIBLE)
    return dataclasses.replace(result, x=attach_gradient(problem, result.x, feasible))
