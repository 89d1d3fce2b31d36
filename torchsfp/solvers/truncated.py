"""MM's step on the rows that bind, by a few conjugate gradients (Dembo and Steihaug, 1983)."""

from torchsfp.solvers.base import Solver, State
from torchsfp.solvers.descent import backtrack, free_entries
from torchsfp.solvers.models.iterative import Iterative


class TruncatedMM(Solver):
    """MM's step on the active rows, from three steps of conjugate gradients.

    Where the active set changes with every step, an exact solve is wasted, and overshoots. It
    suits large systems of inequalities, inside `Momentum` and `WorkingSet`.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> rows = torch.tensor([[1.0, 1.0], [1.0, -1.0]]).to_sparse()
        >>> problem = sfp.Problem(sfp.Constraint(sfp.Box(1.0, 2.0), rows))
        >>> sfp.solve(problem, [0.0, 0.0], sfp.TruncatedMM()).status
        <Status.FEASIBLE: 'feasible'>
    """

    def step(self, state: State) -> State:
        point = state.point
        model = Iterative(point, binding=True)
        model.max_steps, model.rtol = 3, 0.1
        model.metric = None if point.problem.metric is None else 1 / point.problem.metric
        moved, step_size = backtrack(point, -model.solve(point, free_entries(point, 0.0), None))
        return State(moved, {}, {"step_size": step_size})
