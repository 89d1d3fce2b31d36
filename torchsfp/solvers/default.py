"""The solver that `solve` uses when it is given none."""

import torch
from torch import Tensor

from torchsfp.linalg.sparse import Sparse
from torchsfp.linalg.threads import on_host
from torchsfp.linalg.vectors import every
from torchsfp.maps.jacobians import MatrixMap
from torchsfp.problem.evaluation import Evaluation
from torchsfp.sets.boxes import Intervals
from torchsfp.solvers.base import Solver, State
from torchsfp.solvers.lbfgs import LBFGS
from torchsfp.solvers.near_rows import sweep_near_rows

# Sweeps cost at least as much as an LBFGS step, so they must do as well as a good one.
_WORTHWHILE_FALL = 4
# The check of all rows after the passes costs about two passes over all of them.
_PASSES = 4
_RELAXATION = 1.5


def default_solver(start: Evaluation) -> Solver:
    problem = start.problem
    are_sparse = all(isinstance(m, MatrixMap) and type(m.matrix) is Sparse for m in problem.maps)
    are_slabs = all(isinstance(term.set, Intervals) for term in problem.terms)
    suits_sweeps = are_sparse and are_slabs and not problem.divergences and on_host(start.x)
    return SweepsThenLBFGS() if suits_sweeps else LBFGS()


class SweepsThenLBFGS(LBFGS):
    """Row sweeps are quickest on roomy, well-conditioned systems, and never find a compromise."""

    def init(self, point: Evaluation) -> State:
        sweeping = torch.ones_like(point.proximity, dtype=torch.bool)
        return State(point, {**super().init(point).memory, "sweeping": sweeping})

    def step(self, state: State) -> State:
        point, sweeping = state.point, state.memory["sweeping"]
        if every(sweeping):
            moved, sweeping = self._sweep(point)
            return State(moved, {**state.memory, "sweeping": sweeping})
        descent = super().step(state)
        moved, memory = descent.point, {**descent.memory, "sweeping": sweeping}
        if sweeping.any():
            swept, worthwhile = self._sweep(point)
            moved = swept.where(sweeping, moved)
            # A scale of zero makes LBFGS begin afresh.
            memory.update(scale=memory["scale"] * ~sweeping, sweeping=sweeping & worthwhile)
        return State(moved, memory, descent.logs)

    def _sweep(self, point: Evaluation) -> tuple[Evaluation, Tensor]:
        swept = sweep_near_rows(point, _PASSES, _RELAXATION)
        worthwhile = _WORTHWHILE_FALL * swept.proximity < point.proximity
        return swept.where(swept.proximity < point.proximity, point), worthwhile
