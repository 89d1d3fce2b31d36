"""One iteration of `InteriorPoint`."""

from torchsfp.methods.interior_point.method import InteriorPoint
from torchsfp.methods.progress import Progress, Task
from torchsfp.problem.evaluation import Evaluation


def interior_iteration(
    method: InteriorPoint, task: Task, point: Evaluation, progress: Progress
) -> Evaluation:
    """Writes its outcome into `progress`, and returns the point to show."""
    from torchsfp.methods.interior_point.batch import InteriorIteration  # SciPy is slow to load

    return InteriorIteration(method, task, progress).run(point)
