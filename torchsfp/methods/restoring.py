"""Steps that lower the violation alone."""

from collections.abc import Callable

from torch import Tensor

from torchsfp.linalg.vectors import every
from torchsfp.methods.progress import Task
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.base import Solver, State
from torchsfp.solvers.gauss_newton import GaussNewton


class NearbyNewton(GaussNewton):
    """It never takes the central path, which may end anywhere in the feasible set."""

    def step(self, state: State) -> State:
        return self.damped_step(state.point, state.memory)


def towards_feasible(
    solver: Solver,
    state: State,
    is_feasible: Callable[[Evaluation], Tensor],
    wanted: Tensor,
    steps: int,
) -> tuple[State, int]:
    """Up to `steps` of `solver`, and their number. An item stays where it first was feasible."""
    kept, going = state.point, wanted & ~is_feasible(state.point)
    taken = 0
    while taken < steps and going.any():
        state, taken = solver.step(state), taken + 1
        kept = state.point.where(going & state.point.proximity.isfinite(), kept)
        going = going & ~is_feasible(kept)
        going = going if state.settled is None else going & ~state.settled
    return state.at(kept), taken


def restored(
    task: Task, solver: Solver, point: Evaluation, wanted: Tensor, most: int
) -> tuple[Evaluation, int]:
    """A feasible point nearby, if about `most` plain steps find one, and how many they were."""
    if every(task.is_feasible(point) | ~wanted):
        return point, 0
    steps = max(1, most // solver.stride)
    state, taken = towards_feasible(solver, solver.init(point), task.is_feasible, wanted, steps)
    return state.point, taken * solver.stride
