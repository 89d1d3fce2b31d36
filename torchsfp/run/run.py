"""A solve in progress."""

import copy
import math
import time
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.basics.deadline import until
from torchsfp.linalg.readback import read_back
from torchsfp.problem.evaluation import Evaluation
from torchsfp.problem.feasibility import is_feasible
from torchsfp.problem.unknowns import Unknowns
from torchsfp.result import Status
from torchsfp.run.stopping import RUNNING, Ledger, PerItem, Rules, choose
from torchsfp.solvers.base import Solver, State, map_leaves

# Finished items leave a batch once they are this share of it; until then they idle along.
_FINISHED_SHARE = 0.25


class Run:
    """A solve in progress, as a callback receives it. Only a solve makes one; change nothing in it.

    Attributes:
        iteration: How many have been made.
        x: The current iterate, in the form of the start.
        scalars: The latest scalars by name: numbers, or for a batch an array of them.
        elapsed: The seconds so far.

    Examples:
        >>> import torchsfp as sfp
        >>> problem = sfp.Problem(sfp.Constraint(sfp.Point(8.0), lambda x: x**3))
        >>> sfp.solve(problem, [1.0], callbacks=[lambda run: run.iteration == 1]).iterations
        1
    """

    def __init__(
        self,
        solver: Solver,
        start: Evaluation,
        rules: Rules,
        max_iter: int,
        *,
        history: bool,
        unknowns: Unknowns | None = None,
    ) -> None:
        self.solver, self.start, self.rules, self.max_iter = solver, start, rules, max_iter
        self.iteration = 0
        self.limit: Status | None = None
        """At the end, what stopped the items that were still running."""
        self.began = time.perf_counter()
        self.is_batch = start.x.ndim == 2
        self.ledger = Ledger.opened(start.x)
        self.rows: list[dict[str, Any]] | None = [] if history else None
        self.listened_to = history
        # Once items have left the batch: the ledger of all items, and the places of the rest.
        self.archive: Ledger | None = None
        self.places = np.arange(len(start.x) if self.is_batch else 1)
        terms = enumerate(start.problem.terms)
        self._named = [(f"violation/{term.name}", k) for k, term in terms if term.name is not None]
        self.scalars: dict[str, Any] = {}
        """The latest scalars by name: numbers, or for a batch an array of them."""
        self.changes: list[tuple[int, str, str]] = []
        """Each change of method: the iteration that made it, the new method, and the reason."""
        if solver.name_in_result:
            start.problem.announce(solver.name_in_result, "it was asked for")
        self.state = solver.init(start)
        self.unknowns = unknowns or Unknowns(start.x)

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.began

    @property
    def unfinished(self) -> int:
        running = self.ledger.outcome == RUNNING
        return int(np.count_nonzero(running) if self.is_batch else running)

    @property
    def x(self) -> Any:
        """The current iterate, in the start's form; for items that have ended, their result."""
        return self.unknowns.for_user(self.flat_x)

    @property
    def flat_x(self) -> Tensor:
        return self.whole_ledger(latest=True).best_x if self.is_batch else self.state.point.x

    def whole_ledger(self, *, latest: bool = False) -> Ledger:
        """The ledger of all items. With `latest`, running items show their current iterate."""
        ledger = copy.copy(self.ledger)
        if latest:
            ledger.best_x = choose(ledger.outcome == RUNNING, self.state.point.x, ledger.best_x)
        if self.archive is None:
            return ledger
        whole = copy.copy(self.archive)  # the shared arrays only get entries that are up to date
        whole.overwrite(self.places, ledger)
        return whole

    def advance(self, deadline: float = math.inf) -> None:
        may_drop = self.is_batch and not self.solver.keeps_finished_items
        if may_drop and self.unfinished <= (1 - _FINISHED_SHARE) * len(self.places):
            self._drop_finished()
        with until(deadline):
            state = self.solver.step(self.state)
        self.observe(state, self.iteration + 1)

    def observe(self, state: State, iteration: int) -> None:
        point, logs = state.point, state.logs
        count, bregman = len(point.distances), point.bregman_shares
        pending = [*point.distances, *bregman.values()]
        flags = (state.busy, state.stuck, state.settled)
        for value in (*logs.values(), *flags):
            if isinstance(value, Tensor):
                pending.append(value)
        read = read_back(pending)  # the iteration's one readback
        distances, rest = read[:count], iter(read[count:])
        shares = {k: next(rest) for k in bregman} if bregman else bregman
        scalars = {
            "proximity": point.problem.proximity(distances, shares),
            "violation": np.max(distances, 0) if self.is_batch else max(distances),
        }
        for name, k in self._named:
            scalars[name] = distances[k]
        for name, value in logs.items():
            scalars[name] = next(rest) if isinstance(value, Tensor) else value
        read_flags = [None if flag is None else next(rest) for flag in flags]
        within_tol = scalars["violation"] <= self.rules.tol
        if self.rules.is_relative and (within_tol.any() if self.is_batch else within_tol):
            within_tol &= self._is_feasible(point, scalars["violation"])
        self.state, self.iteration = state, iteration
        if announced := self.start.problem.announced:
            for name, reason in announced:
                if not self.changes or name != self.changes[-1][1]:
                    self.changes.append((iteration, name, reason))
            announced.clear()
        if self.listened_to:
            self.scalars = self._for_all_items(scalars) if self.is_batch else scalars
            self.scalars["time"] = time.perf_counter() - self.began
            if self.rows is not None:
                self.rows.append(self.scalars)
        self.ledger.enter(point.x, scalars, within_tol, read_flags, iteration, self.rules)

    def _is_feasible(self, point: Evaluation, violation: PerItem) -> PerItem:
        if not np.any(violation):
            return True
        items = torch.from_numpy(self.places).to(point.x.device) if self.is_batch else ...
        return read_back([is_feasible(point, self.start, items)])[0] != 0

    def _for_all_items(self, scalars: dict[str, Any]) -> dict[str, Any]:
        """Items that have ended keep their last values."""
        running, wholes = self.ledger.outcome == RUNNING, {}
        for name, value in scalars.items():
            wholes[name] = self.scalars.get(name, np.zeros(len(self.start.x))).copy()
            wholes[name][self.places[running]] = np.broadcast_to(value, running.shape)[running]
        return wholes

    def history(self) -> dict[str, Tensor]:
        """A scalar that was not logged in an iteration, such as a step size at the start, is 0."""
        rows = self.rows or []
        latest = {name: value for row in (self.scalars, *rows) for name, value in row.items()}
        blanks = {name: np.zeros_like(value, float) for name, value in latest.items() if rows}
        return {
            name: torch.from_numpy(np.array([row.get(name, blank) for row in rows], float))
            for name, blank in blanks.items()
        }

    def _drop_finished(self) -> None:
        running = np.flatnonzero(self.ledger.outcome == RUNNING)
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
