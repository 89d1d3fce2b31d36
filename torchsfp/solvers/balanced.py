"""A working set whose rows and columns are scaled to like sizes, for nonnegative matrices."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsfp.problem.evaluation import Evaluation
from torchsfp.problem.fusing import Fusion
from torchsfp.sets.boxes import Box
from torchsfp.solvers.base import State
from torchsfp.solvers.working_set import WorkingSet

# No sum counts as less than about such a share of the mean.
_LEAST_ROW, _LEAST_COLUMN = 0.1, 0.05
# Scaled in full, and above all at the start, faint rows take a dose-volume set's exemptions from
# the rows that need them.
_ROW_POWER = 0.75
_PROGRESS, _FRUITLESS_ITERATIONS = 0.99, 4


class Balanced(WorkingSet):
    """Divides each unknown's step by its column's sum, and each row by its own sum.

    That is the scaling of SART (Andersen and Kak, 1984), but a row is summed only over unknowns
    that are off their bounds: one that only their faint tails reach would otherwise hardly count.

    Scaled rows have the same solutions but another compromise. So once the true proximity stops
    falling, `plain` goes on from the best iterate. It also takes over if a wrapper has moved the
    iterate, and in a batch or under an objective.

    Args:
        plain: A `WorkingSet`, whose own solver takes the scaled steps too.
        steps: How many of those lie between two choices of rows and scales. Default: 10.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> rows = torch.tensor([[1.0, 1.0], [1.0, -1.0]]).to_sparse()
        >>> problem = sfp.Problem(sfp.Constraint(sfp.Box(1.0, 2.0), rows))
        >>> sfp.solve(problem, [0.0, 0.0], sfp.Balanced(sfp.WorkingSet(sfp.LBFGS()))).status
        <Status.FEASIBLE: 'feasible'>
    """

    def __init__(self, plain: WorkingSet, steps: int = 10) -> None:
        if not isinstance(plain, WorkingSet):
            raise TypeError(f"Balanced needs a WorkingSet, not {plain!r:.60}")
        super().__init__(plain.solver, steps)
        self.plain = plain

    def init(self, point: Evaluation) -> State:
        state = super().init(point)
        if point.x.ndim == 2 or point.problem.objective is not None:
            return state
        record = {
            "best": point.x,
            "latest": point.x,
            "least": point.proximity,
            "fruitless": 0,
            "power": _ROW_POWER / 2,
        }
        return replace(state, memory={**state.memory, **record})

    def step(self, state: State) -> State:
        x, memory = state.point.x, state.memory
        latest = memory.get("latest", x)  # None once a wrapper has moved it
        is_moved = latest is None or (latest is not x and not torch.equal(latest, x))
        if is_moved or x.ndim == 2 or state.point.problem.objective is not None:
            after = self.plain.step(state)
            return replace(after, memory={**after.memory, "latest": None})
        rows, start = self.chosen(state)
        fusion = start.problem.remember("fusion", lambda: Fusion(start.problem, start.x))
        if "best" not in memory:
            return self.plain.iterated(
                state, rows, Evaluation(fusion.scaled(start.problem), start.x)
            )
        after = self.iterated(state, rows, _balanced(fusion, start, memory["power"]))
        point, memory = after.point, {**memory, **after.memory, "power": _ROW_POWER}
        memory["latest"] = point.x
        share = float(point.proximity / memory["least"])
        memory["fruitless"] = 0 if share < _PROGRESS else memory["fruitless"] + 1
        if share < 1:
            memory.update(best=point.x, least=point.proximity)
        if memory["fruitless"] == _FRUITLESS_ITERATIONS:
            point = point if share < 1 else Evaluation(point.problem, memory["best"])
            memory = {"rows": rows, "inner": self.solver.init(point)}
        return State(point, memory, after.logs, busy=point.proximity > 0)


def _balanced(fusion: Fusion, point: Evaluation, power: float) -> Evaluation:
    problem, x, rows = point.problem, point.x, fusion.rows
    if rows is None:
        return point
    free = torch.ones_like(x)
    if isinstance(problem.domain, Box):
        free = (problem.domain.slack_at(x) > 0).to(x.dtype)
    scaled = fusion.scaled(problem, _inverses(rows.product(free), _LEAST_ROW) ** power)
    scaled.metric = problem.remember(
        "metric", lambda: _inverses(rows.adjoint(x.new_ones(rows.shape[0])), _LEAST_COLUMN)
    )
    return Evaluation(scaled, x)


def _inverses(sums: Tensor, least: float) -> Tensor:
    shares = (sums / sums.mean()).nan_to_num(1.0)
    return (shares**2 + least**2).rsqrt()
