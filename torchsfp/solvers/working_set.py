"""Iterating on the few rows that matter."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsfp.basics.inputs import whole_number
from torchsfp.maps.jacobians import MatrixMap
from torchsfp.problem.binding import BoundMap
from torchsfp.problem.evaluation import Evaluation
from torchsfp.sets.base import RowwiseSet
from torchsfp.solvers.base import Solver, State, Wrapper

Rows = tuple[Tensor | None, ...]  # for each map the chosen rows, or None for all of them

_FEWEST_NEW_ROWS = 64


class WorkingSet(Wrapper):
    """Runs `solver` on the rows that are violated or near their bounds.

    One iteration is up to `steps` iterations of `solver`, then a check of all rows, which adds
    the newly violated ones. Only that check counts for the status. Rows are left out of matrices
    under `Box`, `Point` and `PercentViolation` sets; all other constraints stay whole.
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
        rows = _grown(point, _no_rows(point))
        inner = self.solver.init(_restricted(point, rows))
        return State(point, {"rows": rows, "inner": inner}, inner.logs, inner.busy)

    def step(self, state: State) -> State:
        if state.point.x.ndim == 2:
            return self._step_each(state)
        rows = _grown(state.point, state.memory["rows"])
        inner = state.memory["inner"].at(_restricted(state.point, rows))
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
        return State(point, {"rows": rows, "inner": inner}, logs, inner.busy, inner.stuck)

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


def _no_rows(point: Evaluation) -> Rows:
    """An empty choice for each map that can do without some rows."""
    problem = point.problem
    whole = {
        term.source
        for term in problem.terms
        if term.divergence is not None or not isinstance(term.set, RowwiseSet)
    }
    empty = torch.zeros(0, dtype=torch.long, device=point.x.device)
    return tuple(
        empty if isinstance(source, MatrixMap) and k not in whole else None
        for k, source in enumerate(problem.maps)
    )


def _grown(point: Evaluation, rows: Rows) -> Rows:
    """Add the violated rows and half as many again that are nearly so. None is ever dropped."""
    grown = list(rows)
    for source, chosen in enumerate(rows):
        if chosen is None:
            continue
        image = point.linearized[source][0]
        sets = [term.set for term in point.problem.terms if term.source == source]
        slack = torch.stack([s.slack_at(image) for s in sets if isinstance(s, RowwiseSet)]).amin(0)
        slack = slack.index_fill(0, chosen, torch.inf)
        violated = int((slack < 0).sum())
        if violated or not len(chosen):
            # Many rows that a poor start violates never matter again, so at most double.
            most = max(len(chosen), point.x.shape[-1] // 2, _FEWEST_NEW_ROWS)
            count = min(violated + violated // 2 + _FEWEST_NEW_ROWS, most)
            if len(chosen) + count >= 0.8 * len(image):
                grown[source] = None
            else:
                nearest = slack.topk(count, largest=False, sorted=False).indices
                grown[source] = torch.cat([chosen, nearest]).unique()
    return tuple(grown)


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
            else _block(source, index, point.x)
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


def _block(source: BoundMap, index: Tensor | None, x: Tensor) -> BoundMap:
    if not isinstance(source, MatrixMap):
        return source
    matrix = source.matrix if index is None else source.matrix.rows(index)
    return MatrixMap(matrix.packed().like(x))
