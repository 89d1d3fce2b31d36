"""From a run that has ended to its result."""

import collections
from typing import Any

import numpy as np
import torch

from torchsfp.basics.deadline import OutOfTime, until
from torchsfp.problem.evaluation import Evaluation, nonfinite_cause, slopeless_cause
from torchsfp.result import EXPLANATIONS, Result, Status
from torchsfp.run.run import Run
from torchsfp.run.stationarity import CAUSES, Finding, examine
from torchsfp.run.stopping import FEASIBLE, IDLE, NONFINITE, RUNNING, STUCK, choose

_ORDER = list(Status)


def conclude(run: Run, limit: Status, deadline: float) -> Result:
    """`limit` is the status of the items that were still running."""
    ledger, run.limit = run.whole_ledger(), limit
    outcome = np.atleast_1d(ledger.outcome)
    was_feasible = np.atleast_1d(ledger.least_objective < np.inf)
    x = ledger.best_x
    if limit is Status.MAX_ITER and run.unfinished:  # so that max_iter=k gives the k-th iterate
        x = choose(was_feasible, x, run.flat_x)
    point = run.state.point if x is run.state.point.x else Evaluation(run.start.problem, x)
    violation = torch.stack(point.distances).amax(0)

    codes = np.full(len(outcome), _ORDER.index(limit))

    def mark(mask: np.ndarray, status: Status) -> None:
        codes[mask] = _ORDER.index(status)

    mark((outcome == IDLE) | (outcome == STUCK), Status.STALLED)
    ended = ((outcome == IDLE) | (outcome == STUCK)) & ~was_feasible
    finding = np.full(len(outcome), Finding.UNTESTED)
    if ended.any() and run.solver.needs_verdict:
        try:
            with until(deadline):
                finding[:] = examine(point, run.start, run.rules.rtol**0.5).numpy(force=True)
        except OutOfTime:
            mark(ended, Status.TIME_LIMIT)
    mark((outcome == IDLE) & (finding == Finding.COMPROMISE), Status.STATIONARY)
    if run.rules.is_relative:  # the finer tolerance for small data must not ask the impossible
        is_close = np.atleast_1d((violation <= run.rules.tol).numpy(force=True))
        mark(ended & is_close & (finding == Finding.ROUNDING), Status.FEASIBLE)
    mark(outcome == NONFINITE, Status.NONFINITE)
    cut_short = (outcome == RUNNING) & (limit is Status.INTERRUPTED)
    mark((outcome == FEASIBLE) | (was_feasible & ~cut_short), Status.FEASIBLE)
    mark(np.atleast_1d(~x.isfinite().all(-1).numpy(force=True)), Status.NONFINITE)

    statuses = [_ORDER[code] for code in codes.tolist()]
    numbers: dict[str, Any] = {
        "proximity": point.proximity,
        "violation": violation,
        "iterations": torch.from_numpy(np.array(ledger.iterations)),
        "objective": run.solver.objective_at(point),
    }
    if run.is_batch:
        counts = collections.Counter(statuses).most_common()
        message = f"{len(statuses)} items: " + ", ".join(f"{n} {status}" for status, n in counts)
    else:
        numbers = {name: None if value is None else value.item() for name, value in numbers.items()}
        figures = "violation {violation:.3g}, proximity {proximity:.3g}, {iterations} iterations"
        reason = _reason(run, point, statuses[0], finding[0])
        message = f"{statuses[0]}: {reason} ({figures.format(**numbers)})"
    status = statuses if run.is_batch else statuses[0]
    return Result(x, status, history=run.history(), message=message, elapsed=run.elapsed, **numbers)


def _reason(run: Run, point: Evaluation, status: Status, finding: Finding) -> str:
    if status is Status.NONFINITE:
        return f"{nonfinite_cause(run.state.point)}; this is the best iterate before that"
    if status is Status.STALLED and finding == Finding.NO_SLOPE:
        return f"{slopeless_cause(point)}; start elsewhere, or keep the domain away from there"
    if status is Status.STALLED and run.ledger.outcome == STUCK:
        return run.solver.stuck_reason
    if status is Status.STALLED and finding in CAUSES:
        return f"{EXPLANATIONS[status]}: {CAUSES[finding]}"
    return EXPLANATIONS[status]
