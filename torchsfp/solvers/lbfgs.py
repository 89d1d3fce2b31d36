"""Limited-memory BFGS on the proximity function."""

import torch
from torch import Tensor

from torchsfp.evaluation import Evaluation
from torchsfp.inputs import whole_number
from torchsfp.linalg.vectors import dot, ratio, times
from torchsfp.solvers.base import Solver, State
from torchsfp.solvers.descent import backtrack, free_entries, has_curved_domain, polyak_step


class LBFGS(Solver):
    """Quasi-Newton steps from the last `memory` changes of the gradient, within a box domain.

    On any other domain it takes projected gradient steps of Barzilai-Borwein length.
    """

    patience = 5

    def __init__(self, memory: int = 10) -> None:
        self.memory = whole_number(memory, "LBFGS: memory", least=1)

    def init(self, point: Evaluation) -> State:
        x = point.x
        pairs = x.new_zeros(*x.shape[:-1], 0, x.shape[-1])
        memory = {"steps": pairs, "changes": pairs, "scale": x.new_zeros(x.shape[:-1])}
        return State(point, memory)

    def step(self, state: State) -> State:
        point, steps, changes = state.point, state.memory["steps"], state.memory["changes"]
        known = state.memory["scale"]
        # Without known curvature, start afresh with a step that needs no choice of units.
        scale = torch.where(known > 0, known, polyak_step(point))
        free = free_entries(point, scale)
        direction = point.gradient * -scale.unsqueeze(-1)
        curved = has_curved_domain(point)
        if steps.shape[-2] and not curved:
            if free is None:
                direction = -_inverse_hessian_times(point.gradient, steps, changes, scale)
            else:
                mask = free.to(steps.dtype)
                pairs = (steps * mask.unsqueeze(-2), changes * mask.unsqueeze(-2))
                inside = _inverse_hessian_times(point.gradient * mask, *pairs, scale)
                direction = torch.where(free, -inside, direction)
        moved, step_size = backtrack(point, direction)

        step, change = moved.x - point.x, moved.gradient - point.gradient
        if free is not None:
            scale = ratio(dot(step, change), dot(change * free, change))
        elif curved:
            scale = ratio(dot(step, step), dot(step, change))
        else:
            scale = ratio(dot(step, change), dot(change, change))
        if not curved:
            steps, changes = (
                self._remember(*both, scale) for both in ((steps, step), (changes, change))
            )
        memory = {"steps": steps, "changes": changes, "scale": scale}
        return State(moved, memory, {"step_size": step_size})

    def _remember(self, past: Tensor, latest: Tensor, scale: Tensor) -> Tensor:
        """Append a vector. Negative curvature or a failed search wipes an item's memory."""
        kept = past[..., 1:, :] if past.shape[-2] == self.memory else past
        return torch.cat([kept, latest.unsqueeze(-2)], -2).mul_((scale > 0)[..., None, None])


def _inverse_hessian_times(v: Tensor, steps: Tensor, changes: Tensor, scale: Tensor) -> Tensor:
    """The two-loop recursion, as two triangular solves (Byrd, Nocedal and Schnabel, 1994)."""
    products = steps @ changes.mT
    curvature = products.diagonal(dim1=-2, dim2=-1)
    # An infinite diagonal drops a pair that has no positive curvature on the free entries.
    kept = curvature.where(curvature > 0, 0.0)
    curvature.masked_fill_(kept == 0, torch.inf)
    first = torch.linalg.solve_triangular(products, steps @ v.unsqueeze(-1), upper=True)[..., 0]
    middle = (v - times(changes.mT, first)) * scale.unsqueeze(-1)
    pull = (kept * first - times(changes, middle)).unsqueeze(-1)
    second = torch.linalg.solve_triangular(products.mT, pull, upper=False)[..., 0]
    return middle + times(steps.mT, second)
