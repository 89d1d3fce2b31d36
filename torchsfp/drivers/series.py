"""Several solves in a row that the user sees as one."""

import contextlib
import dataclasses
import math
import os
import time
from collections.abc import Iterable
from typing import Any, Self

import torch

from torchsfp.basics.inputs import number, whole_number
from torchsfp.basics.modes import solving_modes
from torchsfp.callbacks.tensorboard import TensorBoard
from torchsfp.drivers.boundary import FlatProblem, in_form
from torchsfp.drivers.solve import Watcher, as_watchers, solve
from torchsfp.problem.statement import Problem
from torchsfp.result import Result, Status, differenced_in, has_status, method_names
from torchsfp.solvers.base import Solver


class Series:
    """Shares one time limit and one log among solves. `max_iter` holds for each of them."""

    def __init__(
        self,
        solver: Solver | None,
        *,
        max_iter: int = 10_000,
        time_limit: float | None = None,
        log_dir: str | os.PathLike | None = None,
        callbacks: Iterable[Watcher] = (),
        **options: Any,
    ) -> None:
        if unusable := {"checkpoint", "differentiable"} & options.keys():
            raise TypeError(f"a series of solves does not take {', '.join(sorted(unusable))}")
        self._solver, self._options = solver, options
        self._max_iter = whole_number(max_iter, "max_iter", least=0)
        self._seconds = math.inf
        if time_limit is not None:
            self._seconds = number(time_limit, "time_limit", 0, closed=True)
        self.log = None if log_dir is None else TensorBoard(log_dir)
        self._watchers = as_watchers(callbacks)
        self._results: list[Result] = []
        self._interrupted = False
        self._exits = contextlib.ExitStack()
        self._began = time.perf_counter()

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    def __enter__(self) -> Self:
        self._exits.enter_context(solving_modes())
        if self.log is not None:
            self._watchers.append(self._exits.enter_context(self.log))
        return self

    def __exit__(self, *_: object) -> None:
        self._exits.close()

    def solve(
        self,
        problem: Problem,
        x0: Any,
        max_iter: float = math.inf,
        solver: Solver | None = None,
    ) -> Result:
        """The next stage. After an interruption it only judges its start."""
        result = solve(
            problem,
            x0,
            solver or self._solver,
            max_iter=int(min(max_iter, self._max_iter)),
            time_limit=max(0.0, self._seconds - self.elapsed),
            callbacks=[*self._watchers, lambda _: True] if self._interrupted else self._watchers,
            **self._options,
        )
        self._results.append(result)
        self._interrupted |= bool(has_status(result, Status.INTERRUPTED).any())
        return result

    def logged(self, result: Result, problem: FlatProblem | None = None) -> Result:
        """`result`, which the log takes for the outcome in place of the last stage's.

        The result of a flat `problem` is logged in the form of its unknowns.
        """
        if self.log is not None:
            self.log.conclude(result if problem is None else in_form(result, problem.unknowns))
        return result

    def whole(self, result: Result) -> Result:
        """`result`, with the iterations, time and history of all stages."""
        stages = self._results
        names = [name for name in result.history if all(name in r.history for r in stages)]
        history = {name: torch.cat([r.history[name] for r in stages]) for name in names}
        if history:
            starts = [sum(r.elapsed for r in stages[:k]) for k in range(len(stages))]
            pairs = zip(stages, starts, strict=True)
            history["time"] = torch.cat([r.history["time"] + start for r, start in pairs])
        iterations = sum(r.iterations for r in stages)
        whole = dataclasses.replace(
            result,
            iterations=iterations,
            method=method_names(r.method for r in stages),
            history=history,
            differenced=differenced_in(stages),
            message=result.message.replace(
                f" {result.iterations} iterations", f" {iterations} iterations"
            ),
            elapsed=self.elapsed,
        )
        return self.logged(whole)
