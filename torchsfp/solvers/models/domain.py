"""The least point of a model in a domain that is not a box."""

import torch
from torch import Tensor

from torchsfp.basics.deadline import check_deadline
from torchsfp.linalg.norms import largest_eigenvalue
from torchsfp.linalg.threads import on_host
from torchsfp.linalg.vectors import add_scaled, dot, norm, ratio
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.models.base import Model
from torchsfp.solvers.models.choice import is_constant

_PROJECTED_STEPS = 60


def least_in_domain(model: Model, point: Evaluation) -> Tensor:
    """Lower the model by accelerated projected gradient steps, which evaluate no map."""
    start, gradient = point.x, point.gradient

    def safe_step() -> Tensor:
        return ratio(
            torch.ones_like(point.proximity), 1.05 * largest_eigenvalue(model.times, start)
        )

    is_kept = is_constant(point) and not model.binding
    step = point.problem.remember("MM: step", safe_step) if is_kept else safe_step()
    going, rounding = step > 0, 10 * torch.finfo(start.dtype).eps * norm(start)
    x, curved, value = start, torch.zeros_like(start), torch.zeros_like(step)
    ahead, curved_ahead, run = x, curved, torch.zeros_like(step)
    for _ in range(_PROJECTED_STEPS):
        check_deadline()
        trial = point.problem.into_domain(add_scaled(ahead, -step, gradient + curved_ahead))
        trial_curved = model.times(trial - start)
        trial_value = dot(gradient + trial_curved / 2, trial - start)
        # A rise restarts the momentum, which also keeps a non-convex domain safe.
        falls = going & (trial_value <= value)
        settled = norm(trial - ahead) <= 1e-3 * norm(trial - start) + rounding
        going = going & torch.where(falls, ~settled, run > 0)
        trial = trial.where(falls.unsqueeze(-1), x)
        trial_curved = trial_curved.where(falls.unsqueeze(-1), curved)
        run = (run + 1) * falls
        momentum = run / (run + 3)
        ahead = add_scaled(trial, momentum, trial - x)
        curved_ahead = add_scaled(trial_curved, momentum, trial_curved - curved)
        x, curved, value = trial, trial_curved, trial_value.where(falls, value)
        if on_host(x) and not going.any():
            break
    return x
