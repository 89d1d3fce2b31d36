"""Following the goals while a solver runs."""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from torchsfp.evaluation import Evaluation, total
from torchsfp.problem import Problem
from torchsfp.radiotherapy.planning.aims import Aim
from torchsfp.solvers.base import Solver, State, Wrapper

WANTED_SHORTFALL = "shortfall"


class Watched(Wrapper):
    """Adds the true shortfall of each of `goals` to the logs, and the sum over `wanted`.

    As logs they reach the history, TensorBoard and checkpoints with no further readback.
    `settings` goes into checkpoints too, so that those of another plan are refused.
    """

    def __init__(
        self,
        solver: Solver,
        problem: Problem,
        goals: Sequence[Aim],
        wanted: Sequence[Aim],
        settings: str,
    ) -> None:
        super().__init__(solver)
        self.maps = [constraint.map for constraint in problem.constraints]
        self.goals, self.wanted, self.settings = goals, wanted, settings

    def __repr__(self) -> str:
        return f"{self.solver!r} for {self.settings}"

    def init(self, point: Evaluation) -> State:
        return self._with_shortfalls(self.solver.init(point))

    def step(self, state: State) -> State:
        return self._with_shortfalls(self.solver.step(state))

    def _with_shortfalls(self, state: State) -> State:
        # The level-set scheme's own constraint comes after those of the problem.
        images = dict(zip(self.maps, state.point.images, strict=False))
        shortfalls: dict[Aim, Tensor] = {}
        for aim in dict.fromkeys([*self.goals, *self.wanted]):
            if aim.map not in images:
                images[aim.map] = aim.map(state.point.x)
            shortfalls[aim] = aim.shortfall(images[aim.map])
        logs = {f"shortfall/{aim.text}": shortfalls[aim] for aim in self.goals}
        logs[WANTED_SHORTFALL] = total([shortfalls[aim] for aim in self.wanted])
        return replace(state, logs={**state.logs, **logs})
