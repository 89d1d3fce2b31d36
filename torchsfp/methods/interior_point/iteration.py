"""One iteration of `InteriorPoint`. The items of a batch take turns."""

import torch

from torchsfp.methods.interior_point.method import InteriorPoint
from torchsfp.methods.progress import Progress, Task, Verdict
from torchsfp.problem.evaluation import Evaluation


def interior_iteration(
    method: InteriorPoint, task: Task, point: Evaluation, progress: Progress
) -> Evaluation:
    """Writes its outcome into `progress`, and returns the point to show."""
    from torchsfp.methods.interior_point.search import Outcome, Search  # SciPy is slow to load

    is_batch = point.x.ndim == 2
    starts = task.start.items() if is_batch else [task.start]
    memories = list(progress.memory.get("items", [None] * len(starts)))
    running, outcomes = progress.running.reshape(-1).tolist(), []
    for k, start in enumerate(starts):
        own = k if is_batch else ...
        y = tuple(block[own] for block in progress.multipliers)
        if running[k]:
            search = start.problem.remember("search", lambda s=start: Search(method, task, s))  # type: ignore[misc]
            outcome, memories[k] = search.advance(memories[k], y)
        else:
            verdict, residual = (
                Verdict(int(progress.verdict[own])),
                float(progress.kkt_residual[own]),
            )
            outcome = Outcome(Evaluation(start.problem, progress.x[own]), y, residual, verdict)
        outcomes.append(outcome)

    def numbers(name: str, like: torch.Tensor) -> torch.Tensor:
        return like.new_tensor([getattr(outcome, name) for outcome in outcomes]).reshape(like.shape)

    shown, y = outcomes[0][:2]
    if is_batch:
        shown = Evaluation(point.problem, torch.stack([outcome.point.x for outcome in outcomes]))
        y = tuple(map(torch.stack, zip(*(o.multipliers for o in outcomes), strict=True)))
    progress.x, progress.multipliers, progress.memory = shown.x, y, {"items": memories}
    progress.verdict = numbers("verdict", progress.verdict)
    progress.kkt_residual = numbers("kkt_residual", progress.kkt_residual)
    logged = {"barrier": "barrier", "step_size": "step_size", "kkt_residual": "scaled_error"}
    progress.logs = {
        key: numbers(name, progress.kkt_residual) if is_batch else getattr(outcomes[0], name)
        for key, name in logged.items()
    }
    return shown
