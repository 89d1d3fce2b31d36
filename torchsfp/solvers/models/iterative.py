"""Conjugate gradients, which store a few vectors and no matrix."""

from torch import Tensor

from torchsfp.linalg.solves import conjugate_gradients
from torchsfp.linalg.vectors import dot, probe
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.models.base import Model


class Iterative(Model):
    """The metric, if there is one, is the preconditioner."""

    rtol = 0.01  # a rough direction serves a line search as well as an exact one
    max_steps = 200

    def solve(self, point: Evaluation, free: Tensor | None, damping: Tensor | None) -> Tensor:
        shift: Tensor | float = 0.0
        scale = 1.0 if free is None else free.to(point.x.dtype)
        if self.metric is not None:
            scale = self.metric.rsqrt().to(point.x.dtype) * scale
            shift = 0.0 if damping is None else damping.unsqueeze(-1).to(point.x.dtype)
        elif damping is not None and damping.any():
            v = probe(point.x).expand_as(point.x)
            shift = (damping * dot(v, self.times(v)) / dot(v, v)).unsqueeze(-1)
        return scale * conjugate_gradients(
            lambda v: scale * self.times(scale * v) + shift * v,
            scale * point.gradient,
            rtol=self.rtol,
            max_steps=self.max_steps,
        )
