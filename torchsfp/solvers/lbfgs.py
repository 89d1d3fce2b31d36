"""Limited-memory BFGS on the proximity function."""

import torch
from torch import Tensor

from torchsfp.basics.inputs import whole_number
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
        known = scale > 0
        if not every(known):
            # After negative curvature or a failed search, start afresh with a step that needs no
            # choice of units.
            pairs = torch.where(known[..., None, None], pairs, 0.0)
            scale = torch.where(known, scale, first_step(point))
        free = free_entries(point, scale)
        moved, step_size = backtrack(point, _direction(point.gradient, pairs, scale, free))

        step, change = moved.x - point.x, moved.gradient - point.gradient
        if has_curved_domain(point):
            scale = ratio(dot(step, step), dot(step, change))
        else:
            scale = ratio(dot(step, change), dot(change if free is None else change * free, change))
            kept = pairs[..., 2:, :] if pairs.shape[-2] == 2 * self.memory else pairs
            pairs = torch.cat([kept, step.unsqueeze(-2), change.unsqueeze(-2)], -2)
        return State(moved, {"pairs": pairs, "scale": scale}, {"step_size": step_size})


def _direction(gradient: Tensor, pairs: Tensor, scale: Tensor, free: Tensor | None) -> Tensor:
    if not pairs.shape[-2]:
        return gradient * -scale.unsqueeze(-1)
    if free is None:
        return _inverse_hessian_times(-gradient, pairs, scale)
    # On the other entries the pairs then vanish, which leaves the gradient step.
    return _inverse_hessian_times(-gradient, pairs * free.to(pairs.dtype).unsqueeze(-2), scale)


def _inverse_hessian_times(v: Tensor, pairs: Tensor, scale: Tensor) -> Tensor:
    """The two-loop recursion, as two triangular solves (Byrd, Nocedal and Schnabel, 1994)."""
    steps, changes = pairs[..., 0::2, :], pairs[..., 1::2, :]
    products = steps @ changes.mT
    curvature = products.diagonal(dim1=-2, dim2=-1)
    # An infinite diagonal drops a pair that has no positive curvature on the free entries.
    kept = curvature.relu()
    curvature.masked_fill_(kept.logical_not(), torch.inf)
    row = v.unsqueeze(-2)
    first = torch.linalg.solve_triangular(products.mT, row @ steps.mT, upper=False, left=False)
    middle = (row - first @ changes).mul_(scale[..., None, None])
    pull = first.mul_(kept.unsqueeze(-2)).sub_(middle @ changes.mT)
    second = torch.linalg.solve_triangular(products, pull, upper=True, left=False)
    return middle.add_(second @ steps).squeeze(-2)
