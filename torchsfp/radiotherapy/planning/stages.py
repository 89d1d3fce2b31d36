"""The solves that make up one plan, with their shared clock, log and checkpoints."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.callbacks.base import Callback
from torchsfp.callbacks.checkpoint import Checkpoint
from torchsfp.drivers.solve import solve
from torchsfp.problem.statement import Problem
from torchsfp.radiotherapy.case.influence import Influence
from torchsfp.radiotherapy.outcome.outcome import PlanStatus
from torchsfp.radiotherapy.planning.dose_bounds import DoseBound, images_of
from torchsfp.radiotherapy.planning.logbook import Logbook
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
        self.prefix = "solve"
        self.limit: Status | None = None
        self._checkpoint = Callback()

    def start(self, run: Run) -> None:
        if self.folder is not None:
            self._checkpoint = Checkpoint(self.folder / self._next_name, _CHECKPOINT_SECONDS)
        self._checkpoint.start(run)

    @property
    def _next_name(self) -> str:
        return f"{self.prefix}-{len(self.results):03}.pt"

    def has_next(self) -> bool:
        """Whether an earlier run saved the solve that comes next."""
        return self.folder is not None and (self.folder / self._next_name).exists()

    def __call__(self, run: Run) -> None:
        self._checkpoint(run)

    def finish(self, run: Run, result: Result | None) -> None:
        self._checkpoint.finish(run, result)
        self.results += [] if result is None else [result]
        self.limit = run.limit if run.unfinished else None

    def history(self) -> dict[str, np.ndarray]:
        """Time and the goals' shortfalls, over the solves that followed them."""
        results = [result for result in self.results if WANTED_SHORTFALL in result.history]
        names = list(
            dict.fromkeys(n for r in results for n in r.history if n.startswith("shortfall/"))
        )
        results = [result for result in results if all(name in result.history for name in names)]
        histories = [result.history for result in results]
        if not histories:
            return {}
        starts = np.cumsum([0.0, *(result.elapsed for result in results[:-1])])
        times = [h["time"].numpy() + start for h, start in zip(histories, starts, strict=True)]
        joined = {name: np.concatenate([h[name].numpy() for h in histories]) for name in names}
        return {"time": np.concatenate(times), **joined}


@dataclass
class Stages:
    """`x` is the plan so far. `scale` is the dose, in Gy, that margins are shares of."""

    x: Tensor
    influence: Influence
    goals: Sequence[DoseBound]
    domain: Box
    method: Method
    scale: float
    settings: str
    deadline: float
    journal: Journal
    progress: bool | None
    log: Logbook | None = None
    pressures: dict[str, float] = field(default_factory=dict)
    """By their text, the multipliers of the bounds that keep earlier gains."""
    ran_out: bool = False
    """Whether an objective was still falling when its outer iterations were spent."""
    best_possible: float | None = None
    """An estimate of how low the objective in hand could go, in Gy times its sign."""
    dtype: torch.dtype = torch.float64
    """That of the solves. `x` stays in float64, in which every shortfall is judged."""

    def begin(self, stage: str) -> None:
        if self.log is not None:
            self.log.begin(stage)

    def _logged(self, run: Run) -> None:
        assert self.log is not None
        # The iterates of an interior-point method pass far from any plan.
        is_interior = run.solver.name_in_result == "InteriorPoint"
        self.log.follow(run, self.x if is_interior else self.as_weights(run.x))

    def run(
        self,
        bounds: Sequence[DoseBound],
        margin: float,
        solver: Solver,
        callbacks: Sequence[Callable[[Run], Any]] = (),
        **options: Any,
    ) -> Result:
        """Drive `solver` from `x` towards `margin` inside the limits of `bounds`."""
        problem = Problem([self.method.constraint(bound, margin) for bound in bounds], self.domain)
        watched = Watched(solver, problem, self.goals, bounds, self.settings)
        options.update(self.options(callbacks), rtol=self.method.rtol)
        return solve(problem, self.x.to(self.dtype), watched, **options)

    def as_weights(self, x: Tensor) -> Tensor:
        """An iterate in float64. What lay on a rounded bound lies on the bound itself."""
        if x.dtype == torch.float64:
            return x
        lower, upper = self.domain.bounds_like(self.x)
        return lower.where(x <= lower.to(x), upper.where(x >= upper.to(x), x.double()))

    def options(self, callbacks: Sequence[Callable[[Run], Any]] = ()) -> dict[str, Any]:
        """What every solve of the plan shares."""
        left = max(self.deadline - time.perf_counter(), 1e-9)
        log = [] if self.log is None else [self._logged]
        return {
            "time_limit": None if left == math.inf else left,
            "progress": self.progress,
            "callbacks": [self.journal, *log, *callbacks],
        }

    def pursue(self, bounds: Sequence[DoseBound], margin: float, **options: Any) -> bool:
        """Go on until the limits themselves hold, which is the answer, or progress ends."""
        holding: list[Tensor] = []

        def stop_if_met(run: Run) -> bool:
            if run.scalars[WANTED_SHORTFALL] == 0:
                x = self.as_weights(run.x)
                if self.dtype == x.dtype or not any(self.shortfalls(bounds, x)):
                    holding.append(x)
            return bool(holding)

        result = self.run(
            bounds,
            margin,
            self.method.solver_for(bounds),
            callbacks=[stop_if_met],
            tol=0,
            **options,
        )
        self.x = holding[0] if holding else self.as_weights(result.x)
        if holding:
            self.journal.limit = None
        self.stop_if_cut_short()
        return bool(holding)

    def attempt(self, work: Callable[[], bool]) -> bool:
        """Whether `work` succeeded. If not, or if it was stopped, `x` is as it was."""
        safe, has_succeeded = self.x, False
        try:
            has_succeeded = work()
        finally:
            self.x = self.x if has_succeeded else safe
        return has_succeeded

    @property
    def cut_short(self) -> PlanStatus | None:
        """Why the last solve did not run to its end."""
        limit = self.journal.limit
        return PlanStatus(limit) if limit in (Status.INTERRUPTED, Status.TIME_LIMIT) else None

    def stop_if_cut_short(self) -> None:
        if self.cut_short is not None:
            raise Stopped(self.cut_short)

    def shortfalls(self, bounds: Sequence[DoseBound], x: Tensor | None = None) -> list[float]:
        images = images_of(bounds, self.x if x is None else x)
        return [float(bound.shortfall(y)) for bound, y in zip(bounds, images, strict=True)]
