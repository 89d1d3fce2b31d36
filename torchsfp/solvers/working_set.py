"""Iterating on the few rows that matter."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsfp.basics.inputs import whole_number
from torchsfp.derivatives.jacobians import MatrixMap
from torchsfp.problem.binding import BoundMap
from torchsfp.problem.evaluation import Evaluation
from torchsfp.sets.base import RowwiseSet
from torchsfp.solvers.base import Solver, State, Wrapper
from torchsfp.solvers.descent import has_curved_domain
from torchsfp.solvers.row_choice import Rows, next_rows, no_rows, united

_MOST_HALVINGS = 8


class WorkingSet(Wrapper):
    """Runs `solver` on the rows that are violated or near their bounds.

    One iteration is up to `steps` iterations of `solver`, then a check of all rows, which adds
    the newly violated ones. Only that check counts for the status. Rows are left out of matrices
    under `Box`, `Point` and `PercentViolation` sets; all other constraints stay whole.

    Args:
        solver: The method for the chosen rows.
        steps: The most of its iterations between two checks of all rows. Default: 25.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> rows = torch.tensor([[1.0, 1.0], [1.0, -1.0]]).to_sparse()
        >>> problem = sfp.Problem(sfp.Constraint(sfp.Box(1.0, 2.0), rows))
        >>> sfp.solve(problem, [0.0, 0.0], sfp.WorkingSet(sfp.LBFGS())).status
        <Status.FEASIBLE: 'feasible'>
    """

    def __init__(self, solver: Solver, steps: int = 25) -> None:
        super().__init__(solver)
        self.steps = whole_number(steps, "WorkingSet: steps", least=1)

    @property
    def lowers_objectives(self) -> bool:  # type: ignore[override]
        return self.solver.lowers_objectives

    @property
    def stride(self) -> int:
        return self.steps

    @property
    def patience(self) -> int:  # type: ignore[override]
        return max(2, -(-self.solver.patience // self.steps))

    def init(self, point: Evaluation) -> State:
        if point.x.ndim == 2:
            return State(point, {"items": [self.init(item) for item in point.items()]})
        rows = next_rows(point, no_rows(point))
        inner = self.solver.init(_restricted(point, rows))
        return State(point, {"rows": rows, "inner": inner}, inner.logs, inner.busy)

    def step(self, state: State) -> State:
        if state.point.x.ndim == 2:
            return self._step_each(state)
        return self.iterated(state, *self.chosen(state))

    def chosen(self, state: State) -> tuple[Rows, Evaluation]:
        """The next rows, and the state's point in the problem of those."""
        rows = next_rows(state.point, state.memory["rows"])
        rows = united(rows, state.memory["missed"]) if "missed" in state.memory else rows
        return rows, _restricted(state.point, rows)

    def iterated(self, state: State, rows: Rows, start: Evaluation) -> State:
        inner = state.memory["inner"].at(start)
        for _ in range(self.steps):
            before, inner = inner.point, self.solver.step(inner)
            proximity = inner.point.proximity
            ended = proximity == before.proximity
            ended = ended | ~(proximity > 0) if before.problem.objective is None else ended
            ended = ended if inner.busy is None else ended & ~inner.busy
            if ended if inner.stuck is None else ended | inner.stuck:
                break
        point = Evaluation(state.point.problem, inner.point.x)
        count = sum(len(index) for index in rows if index is not None)
        logs = {**inner.logs, "working_rows": float(count)}
        memory = {"rows": rows, "inner": inner}
        if point.problem.objective is not None and point.proximity > state.point.proximity:
            memory["missed"] = next_rows(point, rows)
            point = _drawn_back(state.point, point)
        return State(point, memory, logs, inner.busy, inner.stuck)

    def _step_each(self, state: State) -> State:
        """Each item of a batch has rows of its own, so the items take turns."""
        pairs = zip(state.memory["items"], state.point.items(), strict=True)
        items = [self.step(item.at(point)) for item, point in pairs]
        x = torch.stack([item.point.x for item in items])

        def gathered(values: list) -> Tensor:
            return torch.stack([torch.as_tensor(value, device=x.device) for value in values])

        return State(
            Evaluation(state.point.problem, x),
            {"items": items},
            {name: gathered([item.logs[name] for item in items]) for name in items[0].logs},
            None if items[0].busy is None else gathered([item.busy for item in items]),
            None if items[0].stuck is None else gathered([item.stuck for item in items]),
        )


def _drawn_back(start: Evaluation, end: Evaluation) -> Evaluation:
    """The lowest of some points between the two. Linear images there need no product."""
    best = start
    for halvings in range(1, _MOST_HALVINGS):
        share = 0.5**halvings
        trial = start.at(start.x.lerp(end.x, share))
        if start.problem.is_linear and not has_curved_domain(start):
            pairs = zip(start.linearized, end.linearized, strict=True)
            trial.assuming(linearized=[(a.lerp(b, share), rows) for (a, rows), (b, _) in pairs])
        if trial.proximity < best.proximity:
            best = trial
        elif best is not start:
            break
    return best


def _restricted(point: Evaluation, rows: Rows) -> Evaluation:
    """The same point in the problem of the chosen rows. Blocks that did not change are reused."""
    problem = point.problem
    last: dict = problem.remember("WorkingSet", dict)
    if "rows" not in last or any(
        new is not old for new, old in zip(rows, last["rows"], strict=True)
    ):
        maps = [
            last["problem"].maps[k]
            if last and index is last["rows"][k]
            else _block(source, index, point)
            for k, (source, index) in enumerate(zip(problem.maps, rows, strict=True))
        ]
        terms = []
        for term, image in zip(problem.terms, point.images, strict=True):
            index = rows[term.source]
            if index is not None and isinstance(term.set, RowwiseSet):
                weight, length = term.weight, image.shape[-1]
                weight = weight[index] if getattr(weight, "shape", ()) == (length,) else weight
                term = replace(term, set=term.set.for_rows(index, length), weight=weight)
            terms.append(term)
        last.update(rows=rows, problem=problem.variant(terms, problem.objective, maps))
    return Evaluation(last["problem"], point.x)


def _block(source: BoundMap, index: Tensor | None, point: Evaluation) -> BoundMap:
    if not isinstance(source, MatrixMap):
        return source
    matrix = source.matrix if index is None else source.matrix.rows(index)
    # Under an objective the rows change too often for a dense copy to pay.
    return MatrixMap((matrix if point.problem.objective else matrix.packed()).like(point.x))
