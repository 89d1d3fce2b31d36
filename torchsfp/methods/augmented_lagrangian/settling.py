"""The stopping rule for a rough answer: the objective has settled."""

import math
from collections.abc import Callable

import torch

from torchsfp.linalg.vectors import every
from torchsfp.methods.augmented_lagrangian.memory import Memory
from torchsfp.methods.augmented_lagrangian.method import AugmentedLagrangian
from torchsfp.methods.progress import Progress, Task, Verdict
from torchsfp.problem.evaluation import Evaluation

_CLOSING_ITERATIONS = 15
_RESTORING_STEPS = 15


def end_if_settled(
    method: AugmentedLagrangian,
    task: Task,
    point: Evaluation,
    progress: Progress,
    memory: Memory,
    restored: Callable[[Evaluation, int], tuple[Evaluation, int]],
) -> Evaluation:
    """Once the objective is level, the penalty doubles until a point is feasible. That costs less
    of the objective than steps that ignore it. Returns the point to show."""
    value, count = task.value(point), memory.outer_iterations
    memory.objectives = torch.cat([memory.objectives, value.unsqueeze(-1)], -1)
    recent = memory.objectives[..., -max(3, 1 + count // 4) :]
    allowed = (method.objective_rtol * value.abs()).clamp(min=method.objective_atol)
    is_level = count >= method.min_outer and every(recent.amax(-1) - recent.amin(-1) <= allowed)
    if not (memory.closing or is_level or count >= (method.max_outer or math.inf)):
        return point
    memory.closing, memory.penalty = memory.closing + 1, memory.penalty * 2
    near, _ = restored(point, _RESTORING_STEPS * (1 + memory.closing // 4))
    is_close = task.value(near) <= value + allowed * memory.closing / 2
    progress.decide(is_close & task.is_feasible(near), Verdict.SETTLED)
    progress.decide(progress.running & (memory.closing > _CLOSING_ITERATIONS), Verdict.GAVE_UP)
    return near
