"""Following the goals while a solver runs."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsfp.linalg.vectors import total
from torchsfp.problem.evaluation import Evaluation
from torchsfp.problem.statement import Problem
from torchsfp.radiotherapy.planning.dose_bounds import DoseBound
from torchsfp.radiotherapy.planning.former import descriptions
from torchsfp.solvers.base import Solver, State, Wrapper

WANTED_SHORTFALL = "shortfall"
# Where goals conflict, row-action methods circle for ever, and the loop waits while x moves.
_FRUITLESS_WINDOWS = 10
_PROGRESS = 0.99


class Watched(Wrapper):
    """Adds the true shortfall of each of `goals` to the logs, and the sum over `wanted`.

    As logs they reach the history, TensorBoard and checkpoints with no further readback.
    `settings` goes into checkpoints too, so that those of another plan are refused.
    """

    needs_verdict = False

    def __init__(
        self,
        solver: Solver,
        problem: Problem,
        goals: Sequence[DoseBound],
        wanted: Sequence[DoseBound],
        settings: str,
    ) -> None:
        super().__init__(solver)
        self.maps = [constraint.map for constraint in problem.constraints]
        self.goals, self.wanted, self.settings = goals, wanted, settings

    def __repr__(self) -> str:
        return f"{self.solver!r} for {self.settings}"

    @property
    def name_in_result(self) -> str:
        return self.solver.name_in_result

    def wrote(self, description: str) -> bool:
        ending = f" for {self.settings}"
        return description.endswith(ending) and description.removesuffix(ending) in descriptions(
            self.solver
        )

    def init(self, point: Evaluation) -> State:
        inner = self.solver.init(point)
        return self._watched(inner, point.proximity, torch.zeros_like(point.proximity))

    def step(self, state: State) -> State:
        inner = self.solver.step(state.memory["inner"].at(state.point))
        proximity, record = inner.point.proximity, state.memory["record"]
        going = proximity < _PROGRESS * record
        going = going if inner.busy is None else going | inner.busy
        return self._watched(
            inner, proximity.where(going, record), (state.memory["fruitless"] + 1) * ~going
        )

    def _watched(self, inner: State, record: Tensor, fruitless: Tensor) -> State:
        stuck = fruitless >= _FRUITLESS_WINDOWS * self.patience
        return State(
            inner.point,
            {"inner": inner, "record": record, "fruitless": fruitless},
            {**inner.logs, **self._shortfalls(inner.point)},
            inner.busy,
            stuck if inner.stuck is None else stuck | inner.stuck,
        )

    def _shortfalls(self, point: Evaluation) -> dict[str, Tensor]:
        images = dict(zip(self.maps, point.images, strict=True))
        shortfalls: dict[DoseBound, Tensor] = {}
        for bound in dict.fromkeys([*self.goals, *self.wanted]):
            if bound.map not in images:
                images[bound.map] = bound.map(point.x)
            shortfalls[bound] = bound.shortfall(images[bound.map])
        logs = {f"shortfall/{bound.text}": shortfalls[bound] for bound in self.goals}
        logs[WANTED_SHORTFALL] = total([shortfalls[bound] for bound in self.wanted])
        return logs
