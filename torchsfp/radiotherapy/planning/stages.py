"""The solves that make up one plan, with their shared clock, log and checkpoints."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchsfp.callbacks.base import Callback
from torchsfp.callbacks.checkpoint import Checkpoint
from torchsfp.callbacks.tensorboard import TensorBoard
from torchsfp.drivers.solve import solve
from torchsfp.problem.statement import Problem
from torchsfp.radiotherapy.outcome.outcome import PlanStatus
from torchsfp.radiotherapy.planning.dose_bounds import DoseBound
from torchsfp.radiotherapy.planning.methods import Method
from torchsfp.radiotherapy.planning.watch import WANTED_SHORTFALL, Watched
from torchsfp.result import Result, Status
from torchsfp.run.run import Run
from torchsfp.sets.boxes import Box
from torchsfp.solvers.base import Solver

_CHECKPOINT_SECONDS = 5.0


class Stopped(Exception):
    """Planning must end now. `Stages.x` is the plan to keep."""

    def __init__(self, status: PlanStatus) -> None:
        self.status = status


class Journal(Callback):
    """Keeps the result of each solve, and gives each a checkpoint of its own in `folder`.

    A resumed plan replays its solves: each finds its file, and one that had finished ends at once.
    """

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self.results: list[Result] = []
        self._checkpoint = Callback()

    def start(self, run: Run) -> None:
        if self.folder is not None:
            path = self.folder / f"solve-{len(self.results):03}.pt"
            self._checkpoint = Checkpoint(path, _CHECKPOINT_SECONDS)
        self._checkpoint.start(run)

    def __call__(self, run: Run) -> None:
        self._checkpoint(run)

    def finish(self, run: Run, result: Result | None) -> None:
        self._checkpoint.finish(run, result)
        self.results += [] if result is None else [result]

    def history(self) -> dict[str, np.ndarray]:
        """Time and the goals' shortfalls, over all solves."""
        histories = [result.history for result in self.results]
        if not histories:
            return {}
        starts = np.cumsum([0.0, *(result.elapsed for result in self.results[:-1])])
        times = [h["time"].numpy() + start for h, start in zip(histories, starts, strict=True)]
        names = [name for name in histories[0] if name.startswith("shortfall/")]
        joined = {name: np.concatenate([h[name].numpy() for h in histories]) for name in names}
        return {"time": np.concatenate(times), **joined}


@dataclass
class Stages:
    """`x` is the plan so far. `scale` is the dose, in Gy, that margins are shares of."""

    x: Tensor
    goals: Sequence[DoseBound]
    domain: Box
    method: Method
    scale: float
    settings: str
    deadline: float
    journal: Journal
    progress: bool | None
    log: TensorBoard | None = field(default=None)

    def run(
        self,
        bounds: Sequence[DoseBound],
        margin: float,
        solver: Solver,
        driver: Callable[..., Result] = solve,
        callbacks: Sequence[Callable[[Run], Any]] = (),
        **options: Any,
    ) -> Result:
        """Drive `solver` from `x` towards `margin` inside the limits of `bounds`."""
        problem = Problem([self.method.constraint(bound, margin) for bound in bounds], self.domain)
        left = max(self.deadline - time.perf_counter(), 1e-9)
        return driver(
            problem,
            self.x,
            Watched(solver, problem, self.goals, bounds, self.settings),
            rtol=self.method.rtol,
            time_limit=None if left == math.inf else left,
            progress=self.progress,
            callbacks=[self.journal, *([] if self.log is None else [self.log]), *callbacks],
            **options,
        )

    def pursue(self, bounds: Sequence[DoseBound], margin: float) -> bool:
        """Go on until the limits themselves hold, which is the answer, or progress ends."""
        holding: list[Tensor] = []

        def stop_if_met(run: Run) -> bool:
            if run.scalars[WANTED_SHORTFALL] == 0:
                holding.append(run.x)
            return bool(holding)

        result = self.run(bounds, margin, self.method.solver, callbacks=[stop_if_met], tol=0)
        self.x = holding[0] if holding else result.x
        if not holding:
            self.stop_if_cut_short()
        return bool(holding)

    def stop_if_cut_short(self) -> None:
        status = self.journal.results[-1].status
        if status in (Status.INTERRUPTED, Status.TIME_LIMIT):
            raise Stopped(PlanStatus(status))

    def shortfalls(self, bounds: Sequence[DoseBound], x: Tensor | None = None) -> list[float]:
        x = self.x if x is None else x
        images = {
            function: function(x) for function in dict.fromkeys(bound.map for bound in bounds)
        }
        return [float(bound.shortfall(images[bound.map])) for bound in bounds]
