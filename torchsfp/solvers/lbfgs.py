"""Limited-memory BFGS on the proximity function."""

import torch

from torchsfp.basics.inputs import whole_number
from torchsfp.linalg.quasi_newton import inverse_hessian_times
from torchsfp.linalg.vectors import dot, every, ratio
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.base import Solver, State
from torchsfp.solvers.descent import backtrack, first_step, free_entries, has_curved_domain


class LBFGS(Solver):
    """Quasi-Newton steps from the last `memory` changes of the gradient, within a box domain.

    On any other domain it takes projected gradient steps of Barzilai-Borwein length.
    """

    patience = 5
    lowers_objectives = True

    def __init__(self, memory: int = 10) -> None:
        self.memory = whole_number(memory, "LBFGS: memory", least=1)

    def init(self, point: Evaluation) -> State:
        x = point.x
        pairs = x.new_zeros(*x.shape[:-1], 0, x.shape[-1])  # steps and changes, alternating
        return State(point, {"pairs": pairs, "scale": x.new_zeros(x.shape[:-1])})

    def step(self, state: State) -> State:
        point, pairs, scale = state.point, state.memory["pairs"], state.memory["scale"]
        known, metric = scale > 0, point.problem.metric
        slope = point.gradient if metric is None else metric * point.gradient
        if not every(known):
            # After negative curvature or a failed search, start afresh with a step that needs no
            # choice of units.
            pairs = torch.where(known[..., None, None], pairs, 0.0)
            scale = torch.where(known, scale, first_step(point, slope))
        free = free_entries(point, scale, slope)
        diagonal = scale.unsqueeze(-1) if metric is None else scale.unsqueeze(-1) * metric
        compiled = point.problem.is_compiled_for(point.x)
        direction = inverse_hessian_times(-point.gradient, pairs, diagonal, free, compiled=compiled)
        moved, step_size = backtrack(point, direction)

        step, change = moved.x - point.x, moved.gradient - point.gradient
        if has_curved_domain(point):
            scale = ratio(dot(step, step), dot(step, change))
        else:
            weighed = change if free is None else change * free
            weighed = weighed if metric is None else weighed * metric
            scale = ratio(dot(step, change), dot(weighed, change))
            kept = pairs[..., 2:, :] if pairs.shape[-2] == 2 * self.memory else pairs
            pairs = torch.cat([kept, step.unsqueeze(-2), change.unsqueeze(-2)], -2)
        return State(moved, {"pairs": pairs, "scale": scale}, {"step_size": step_size})
