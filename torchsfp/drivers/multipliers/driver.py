"""One solve with `Multipliers`, and what its result says of the optimum."""

import collections
import dataclasses
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsfp.drivers.multipliers.gradient import attach_gradient_of_optimum
from torchsfp.drivers.multipliers.memory import Memory, Verdict
from torchsfp.drivers.multipliers.method import Multipliers
from torchsfp.drivers.multipliers.rounds import Accuracy
from torchsfp.drivers.solve import Watcher, as_watchers, solve
from torchsfp.maps.linear import largest_entry
from torchsfp.problem.evaluation import Evaluation
from torchsfp.problem.statement import Problem
from torchsfp.result import Result, Status
from torchsfp.run.run import Run
from torchsfp.solvers.base import Solver

_ENDINGS = {
    Verdict.OPTIMAL: "the optimality conditions hold",
    Verdict.UNBOUNDED: "the objective is unbounded below",
    Verdict.ROUNDING: "this is the optimum, but rounding error keeps it from so fine a tol",
    Verdict.SETTLED: "the objective has settled",
    Verdict.GAVE_UP: "progress stopped short of the optimality conditions",
}


def by_multipliers(
    objective: Callable[[Tensor], Tensor],
    problem: Problem,
    x0: Any,
    solver: Solver | None,
    *,
    callbacks: Iterable[Watcher] = (),
    differentiable: bool = False,
    needs_optimum: bool = False,
    accuracy: Accuracy | None = None,
    first_multipliers: Sequence[Tensor] | None = None,
    **options: Any,
) -> Result:
    """With `needs_optimum`, only a minimiser has the status `feasible`."""
    runs: dict[Run, None] = {}
    watchers = as_watchers(callbacks)
    method = Multipliers(largest_entry(objective), solver, accuracy, first_multipliers)
    result = solve(problem, x0, method, callbacks=[runs.setdefault, *watchers], **options)
    (run,) = runs
    memory = Memory(**run.state.memory)
    with torch.no_grad():
        result = _concluded(result, run, memory, needs_optimum)
    if not (differentiable and torch.is_grad_enabled()):
        return result
    if not torch.as_tensor(result.optimal).all():
        message = "gradients hold at a minimiser, but the result is not optimal"
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    x = attach_gradient_of_optimum(method.objective, problem, result.x, memory)
    return dataclasses.replace(result, x=x)


def _concluded(result: Result, run: Run, memory: Memory, needs_optimum: bool) -> Result:
    is_batch, limit = run.is_batch, run.limit
    assert limit is not None
    # An optimum that is outside by rounding alone is worth more than any feasible point.
    x = memory.best.where((memory.least < torch.inf).unsqueeze(-1), result.x)
    x = memory.x.where((memory.verdict == Verdict.ROUNDING).unsqueeze(-1), x)
    point = Evaluation(run.start.problem, x)
    numbers: dict[str, Any] = {
        "proximity": point.proximity,
        "violation": torch.stack(point.distances).amax(0),
        "objective": run.solver.objective_at(point),
    }
    verdicts = list(map(Verdict, memory.verdict.reshape(-1).tolist()))
    found = (memory.least < torch.inf).reshape(-1).tolist()
    items = zip(result.status if is_batch else [result.status], verdicts, found, strict=True)
    statuses, infeasible = [], []
    for status, verdict, has_point in items:
        infeasible.append(status is Status.STATIONARY and not has_point)
        if verdict is Verdict.ROUNDING:
            status = Status.FEASIBLE if needs_optimum and run.rules.is_relative else Status.STALLED
        elif has_point and status is not Status.NONFINITE:
            endings = {
                Verdict.NONE: limit,
                Verdict.UNBOUNDED: Status.STATIONARY,
                Verdict.GAVE_UP: Status.STALLED,
            }
            status = endings.get(verdict, Status.FEASIBLE) if needs_optimum else Status.FEASIBLE
        statuses.append(status)
    pairs = list(zip(statuses, verdicts, strict=True))
    flags = {
        "optimal": [
            s is Status.FEASIBLE and v in (Verdict.OPTIMAL, Verdict.ROUNDING) for s, v in pairs
        ],
        "infeasible": infeasible,
        "unbounded": [verdict is Verdict.UNBOUNDED for verdict in verdicts],
    }
    if is_batch:
        fields = {**numbers, **{n: torch.tensor(v, device="cpu") for n, v in flags.items()}}
        counts = [
            *collections.Counter(statuses).most_common(),
            *((n, sum(v)) for n, v in flags.items()),
        ]
        fields["message"] = f"{len(x)} items: " + ", ".join(
            f"{n} {what}" for what, n in counts if n
        )
    else:
        fields = {n: v.item() for n, v in numbers.items()} | {n: v[0] for n, v in flags.items()}
        if found[0] or verdicts[0] is Verdict.ROUNDING:
            ending = _ENDINGS.get(verdicts[0], f"the search was cut short ({limit})")
            ending = _ENDINGS[Verdict.OPTIMAL] if fields["optimal"] else ending
            figures = "objective {objective:.6g}, violation {violation:.3g}".format(**fields)
            fields["message"] = (
                f"{statuses[0]}: {ending} ({figures}, {result.iterations} iterations)"
            )
        elif fields["infeasible"]:
            fields["message"] = result.message.replace(
                "no feasible point was found", "the problem is infeasible"
            )
    status = statuses if is_batch else statuses[0]
    return dataclasses.replace(
        result, x=x, status=status, multipliers=list(memory.multipliers[:-1]), **fields
    )
