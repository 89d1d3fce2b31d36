"""A solve in progress."""

import copy
import time
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.evaluation import Evaluation
from torchsfp.solvers.base import Solver, State, map_leaves
from torchsfp.stopping import Ledger, Outcome, Readings, Rules, choose

# Finished items leave a batch once they are this share of it; until then they idle along.
_FINISHED_SHARE = 0.25


class Run:
    """What a callback receives. Read `iteration`, `x`, `scalars` and `elapsed`; change nothing."""

    def __init__(
        self, solver: Solver, start: Evaluation, rules: Rules, max_iter: int, *, history: bool
    ) -> None:
        self.solver, self.start, self.rules, self.max_iter = solver, start, rules, max_iter
        self.iteration = 0
        self.began = time.perf_counter()
        self.is_batch = start.x.ndim == 2
        self.ledger = Ledger.opened(start.x)
        self.rows: list[dict[str, Any]] | None = [] if history else None
        self.listened_to = history
        # Once items have left the batch: the ledger of all items, and the places of the rest.
        self.archive: Ledger | None = None
        self.places = np.arange(len(self.ledger.outcome))
        terms = enumerate(start.problem.terms, 1)
        self._named = [(f"violation/{term.name}", k) for k, term in terms if term.name is not None]
        self.scalars: dict[str, Any] = {}
        """The latest scalars by name: numbers, or for a batch an array of them."""
        self.state = solver.init(start)

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.began

    @property
    def unfinished(self) -> int:
        return len(self.places) - int(np.count_nonzero(self.ledger.outcome))

    @property
    def x(self) -> Tensor:
        """The current iterate; for items of a batch that have ended, their result."""
        return self.whole_ledger(latest=True).best_x if self.is_batch else self.state.point.x

    def whole_ledger(self, *, latest: bool = False) -> Ledger:
        """The ledger of all items. With `latest`, running items show their current iterate."""
        ledger = copy.copy(self.ledger)
        if latest:
            ledger.best_x = choose(ledger.outcome == 0, self.state.point.x, ledger.best_x)
        if self.archive is None:
            return ledger
        whole = copy.copy(self.archive)  # the shared arrays only get entries that are up to date
        whole.overwrite(self.places, ledger)
        return whole

    def advance(self) -> None:
        if self.is_batch and self.unfinished <= (1 - _FINISHED_SHARE) * len(self.places):
            self._drop_finished()
        state = self.solver.step(self.state)
        self.observe(state, self.iteration + 1)

    def observe(self, state: State, iteration: int) -> None:
        point = state.point
        extra = {"busy": state.busy, "stuck": state.stuck, **state.logs}
        on_device = [name for name, value in extra.items() if isinstance(value, Tensor)]
        count = len(point.distances) + 1
        stacked = torch.stack([point.proximity, *point.distances, *map(extra.get, on_device)])  # type: ignore[list-item]
        table = stacked.numpy(force=True).reshape(len(stacked), -1)  # the iteration's one readback
        read = dict(zip(on_device, table[count:], strict=True)) if on_device else {}
        violation = table[1] if count == 2 else table[1:count].max(0)
        now = Readings(
            table[0],
            violation,
            read.get("objective"),
            read.pop("busy", None),
            read.pop("stuck", None),
        )
        self.state, self.iteration = state, iteration
        if self.listened_to:
            named = {name: table[k] for name, k in self._named}
            self._note(
                {"proximity": table[0], "violation": violation, **named, **state.logs, **read}
            )
        self.ledger.enter(point.x, now, iteration, self.rules)

    def _note(self, values: dict[str, Any]) -> None:
        if self.is_batch:
            running = self.ledger.outcome == Outcome.RUNNING
            for name, value in values.items():
                whole = self.scalars.get(name, np.zeros(len(self.start.x))).copy()
                whole[self.places[running]] = np.broadcast_to(value, running.shape)[running]
                values[name] = whole
        else:
            values = {n: v.item() if isinstance(v, np.ndarray) else v for n, v in values.items()}
        values["time"] = self.elapsed
        self.scalars = values
        if self.rows is not None:
            self.rows.append(values)

    def history(self) -> dict[str, Tensor]:
        """A scalar that a solver has not logged yet, such as a step size at the start, is 0."""
        rows = self.rows or []
        blanks = {name: np.zeros_like(value, float) for name, value in self.scalars.items() if rows}
        return {
            name: torch.from_numpy(np.array([row.get(name, blank) for row in rows], float))
            for name, blank in blanks.items()
        }

    def _drop_finished(self) -> None:
        running = np.flatnonzero(self.ledger.outcome == Outcome.RUNNING)
        index = torch.from_numpy(running).to(self.start.x.device)
        problem = self.state.point.problem.items(index)
        points: dict[int, Evaluation] = {}

        def keep(leaf: Any) -> Any:
            if isinstance(leaf, Evaluation):  # wrappers and their solvers share one point
                return points.setdefault(id(leaf), Evaluation(problem, leaf.x[index]))
            return [leaf[k] for k in running] if isinstance(leaf, list) else leaf[index]

        self.archive, self.ledger, self.places, self.state = (
            self.whole_ledger(),
            self.ledger.items(running),
            self.places[running],
            map_leaves(self.state, keep),
        )
