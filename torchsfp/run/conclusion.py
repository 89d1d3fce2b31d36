"""From a run that has ended to its result."""

import collections
from typing import Any

import numpy as np
import torch

from torchsfp.basics.deadline import OutOfTime, until
from torchsfp.methods.among_kinks import is_compromise
from torchsfp.methods.kinked import kinks_of_maps, other_kinks
from torchsfp.methods.minimizing import Minimizing
from torchsfp.methods.progress import Progress, Verdict
from torchsfp.objectives.envelope import Nonsmooth
from torchsfp.problem.evaluation import Evaluation, nonfinite_cause, slopeless_cause
from torchsfp.result import EXPLANATIONS, Result, Status, method_names
from torchsfp.run.optimum import ENDINGS, status_of
from torchsfp.run.run import Run
from torchsfp.run.stopping import FEASIBLE, IDLE, NONFINITE, RUNNING, STUCK, choose
from torchsfp.solvers.stationarity import CAUSES, Finding, examine

_ORDER = list(Status)


def conclude(run: Run, limit: Status, deadline: float) -> Result:
    """`limit` is the status of the items that were still running."""
    ledger, run.limit = run.whole_ledger(), limit
    x, was_feasible = ledger.best_x, np.atleast_1d(ledger.least_objective < np.inf)
    progress = Progress(**run.state.memory) if isinstance(run.solver, Minimizing) else None
    if isinstance(run.solver, Minimizing) and progress is not None:
        run.solver.follow(progress)  # which a checkpoint may have brought
        # An optimum that is outside by rounding alone is worth more than any feasible point.
        is_rounded = progress.verdict == Verdict.ROUNDING
        found = (progress.has_feasible_point | is_rounded).unsqueeze(-1)
        x = progress.x.where(is_rounded.unsqueeze(-1), progress.best).where(found, x)
        was_feasible = found.reshape(-1).numpy(force=True)
    if limit is Status.MAX_ITER and run.unfinished:  # so that max_iter=k gives the k-th iterate
        x = choose(was_feasible, x, run.flat_x)
    point = run.state.point if x is run.state.point.x else Evaluation(run.start.problem, x)
    statuses, finding = _statuses(run, point, np.atleast_1d(ledger.outcome), was_feasible, deadline)
    fields: dict[str, Any] = {
        "proximity": point.proximity,
        "violation": torch.stack(point.distances).amax(0),
        "iterations": torch.from_numpy(np.array(ledger.iterations)),
        "objective": run.solver.objective_at(point),
    }
    flags: dict[str, list[bool]] = {}
    if progress is not None:
        verdicts = list(map(Verdict, progress.verdict.reshape(-1).tolist()))
        flags = _by_verdicts(
            run, verdicts, was_feasible, fields["objective"].reshape(-1).tolist(), statuses
        )
        fields |= {name: torch.tensor(values, device="cpu") for name, values in flags.items()}
    if run.is_batch:
        counts = collections.Counter(statuses).most_common()
        counted = [*counts, *((name, sum(values)) for name, values in flags.items())]
        message = f"{len(statuses)} items: " + ", ".join(f"{n} {what}" for what, n in counted if n)
    else:
        fields = {name: None if value is None else value.item() for name, value in fields.items()}
        reason = _reason(run, point, statuses[0], finding[0])
        figures = "violation {violation:.3g}, proximity {proximity:.3g}, {iterations} iterations"
        if progress is not None and was_feasible[0]:
            verdict = Verdict.OPTIMAL if fields["optimal"] else verdicts[0]
            reason = ENDINGS.get(verdict, f"the search was cut short ({limit})")
            figures = (
                "objective {objective:.6g}, violation {violation:.3g}, {iterations} iterations"
            )
        elif fields.get("infeasible"):
            reason = reason.replace("no feasible point was found", "the problem is infeasible")
        message = f"{statuses[0]}: {reason} ({figures.format(**fields)})"
    message += _about_kinks(run, point, statuses, flags)
    return Result(
        x,
        statuses if run.is_batch else statuses[0],
        history=run.history(),
        message=message,
        elapsed=run.elapsed,
        method=method_names(name for _, name, _ in run.changes),
        multipliers=None if progress is None else list(progress.multipliers[:-1]),
        **fields,
    )


def _statuses(
    run: Run, point: Evaluation, outcome: np.ndarray, was_feasible: np.ndarray, deadline: float
) -> tuple[list[Status], np.ndarray]:
    """And for each item that has ended without a feasible point, what a closer look found."""
    limit, x = run.limit, point.x
    assert limit is not None
    codes = np.full(len(outcome), _ORDER.index(limit))

    def mark(mask: np.ndarray, status: Status) -> None:
        codes[mask] = _ORDER.index(status)

    mark((outcome == IDLE) | (outcome == STUCK), Status.STALLED)
    ended = ((outcome == IDLE) | (outcome == STUCK)) & ~was_feasible
    finding = np.full(len(outcome), Finding.UNTESTED)
    if ended.any() and run.solver.needs_verdict:
        try:
            with until(deadline):
                finding[:] = _examined(point, run.start, run.rules.rtol**0.5).numpy(force=True)
        except OutOfTime:
            mark(ended, Status.TIME_LIMIT)
    mark((outcome == IDLE) & (finding == Finding.COMPROMISE), Status.STATIONARY)
    # The finer tolerance for small data must not ask the impossible.
    if run.rules.is_relative and ended.any():
        violation = torch.stack(point.distances).amax(0)
        is_close = np.atleast_1d((violation <= run.rules.tol).numpy(force=True))
        mark(ended & is_close & (finding == Finding.ROUNDING), Status.FEASIBLE)
    mark(outcome == NONFINITE, Status.NONFINITE)
    cut_short = (outcome == RUNNING) & (limit is Status.INTERRUPTED)
    mark((outcome == FEASIBLE) | (was_feasible & ~cut_short), Status.FEASIBLE)
    mark(np.atleast_1d(~x.isfinite().all(-1).numpy(force=True)), Status.NONFINITE)
    return [_ORDER[code] for code in codes.tolist()], finding


def _examined(point: Evaluation, start: Evaluation, share: float) -> torch.Tensor:
    """On a kink a Newton step predicts a decrease, though there may be none."""
    finding = examine(point, start, share)
    doubtful = (finding == Finding.SLOPE) | (finding == Finding.NO_SLOPE)
    if doubtful.any() and not point.problem.divergences and kinks_of_maps(point).maps:
        return finding.masked_fill(
            doubtful & is_compromise(point, start, share), Finding.COMPROMISE
        )
    return finding


def _by_verdicts(
    run: Run,
    verdicts: list[Verdict],
    found: np.ndarray,
    objectives: list[float],
    statuses: list[Status],
) -> dict[str, list[bool]]:
    """The flags of `minimize`. Its verdicts also amend `statuses`."""
    assert isinstance(run.solver, Minimizing) and run.limit is not None
    rules = {"needs_optimum": run.solver.needs_optimum, "own_tol": not run.rules.is_relative}
    infeasible = [status is Status.STATIONARY for status in statuses]
    for k, status in enumerate(statuses):
        if found[k] and status is not Status.NONFINITE:
            statuses[k] = status_of(verdicts[k], run.limit, **rules)
        elif status is Status.FEASIBLE and not objectives[k] < np.inf:
            statuses[k] = Status.NONFINITE
    pairs = zip(statuses, verdicts, strict=True)
    return {
        "optimal": [
            s is Status.FEASIBLE and v in (Verdict.OPTIMAL, Verdict.ROUNDING) for s, v in pairs
        ],
        "infeasible": infeasible,
        "unbounded": [verdict is Verdict.UNBOUNDED for verdict in verdicts],
    }


def _about_kinks(
    run: Run, point: Evaluation, statuses: list[Status], flags: dict[str, list[bool]]
) -> str:
    """Name the kinks that may have kept the run from its goal."""
    objective: Nonsmooth | None
    if isinstance(run.solver, Minimizing):
        verdicts = run.state.memory["verdict"].reshape(-1).tolist()
        is_cut_off = run.limit in (Status.MAX_ITER, Status.TIME_LIMIT) and Verdict.NONE in verdicts
        is_short = is_cut_off or Verdict.GAVE_UP in verdicts or any(flags["infeasible"])
        objective = run.solver.task.objective
    else:
        is_short = Status.STALLED in statuses
        objective = kinks_of_maps(point) if is_short and "sharpest" in run.state.memory else None
    if not is_short or run.start.problem.is_sharded:
        return ""
    names = other_kinks(point, objective)
    return names and f". These kinks are not treated exactly, and may be the cause: {names}"


def _reason(run: Run, point: Evaluation, status: Status, finding: Finding) -> str:
    if status is Status.NONFINITE and run.ledger.outcome == FEASIBLE:
        return "the objective is NaN or infinite at each feasible point that was reached"
    if status is Status.NONFINITE:
        return f"{nonfinite_cause(run.state.point)}; this is the best iterate before that"
    if status is Status.STALLED and finding == Finding.NO_SLOPE:
        return f"{slopeless_cause(point)}; start elsewhere, or keep the domain away from there"
    if status is Status.STALLED and run.ledger.outcome == STUCK:
        return run.solver.stuck_reason
    if status is Status.STALLED and finding in CAUSES:
        return f"{EXPLANATIONS[status]}: {CAUSES[finding]}"
    return EXPLANATIONS[status]
