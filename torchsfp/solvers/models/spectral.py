"""A small model, taken apart into its directions of curvature.

That gives the step for every damping at once. Without a `second_order` the directions come from the
Jacobian itself and not from its square, which keeps twice as many digits.
"""

import torch
from torch import Tensor

from torchsfp.derivatives.jacobians import IdentityMap, Jacobian
from torchsfp.linalg.vectors import dot, times
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.models.base import Model, stacked_roots

_EPS = torch.finfo(torch.float64).eps


class Spectral(Model):
    def __init__(
        self, point: Evaluation, *, binding: bool = False, second_order: Jacobian | None = None
    ) -> None:
        super().__init__(point, binding=binding, second_order=second_order)
        self.rows = stacked_roots(self.parts, point)
        if not self.parts or any(isinstance(m, IdentityMap) for m in point.problem.maps):
            both = self.rows, torch.diag_embed(self.diagonal.double().sqrt())
            self.rows = torch.cat([b.expand(*point.x.shape[:-1], -1, -1) for b in both], -2)
        self.second = (
            None
            if second_order is None
            else second_order.dense().double().nan_to_num(0.0, 0.0, 0.0)
        )

    def times(self, v: Tensor) -> Tensor:
        product = times(self.rows.mT, times(self.rows, v.double()))
        product = product if self.second is None else product + times(self.second, v.double())
        return product.to(v.dtype)

    def own_curvatures(self, point: Evaluation) -> Tensor:
        own = self.rows.square().sum(-2)
        return own if self.second is None else own + self.second.diagonal(dim1=-2, dim2=-1).abs()

    def _decomposed(self, point: Evaluation, free: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """The directions as rows, the size of each one's curvature, and the slope along it."""
        assert self.metric is not None
        scale = self.metric.rsqrt().unsqueeze(-2)
        scale = scale if free is None else scale * free.unsqueeze(-2)
        rows = (self.rows * scale).nan_to_num_(0.0, 0.0, 0.0)
        if self.second is None:
            _, roots, directions = torch.linalg.svd(rows, full_matrices=False)
            values = sizes = roots.square()
            least = sizes[..., :1] * (4 * torch.finfo(point.x.dtype).eps) ** 2
            # A curvature that is mere rounding comes with a slope that is, and gets no step.
            sizes = sizes.masked_fill(sizes <= least, torch.inf)
        else:
            values, vectors = torch.linalg.eigh(rows.mT @ rows + scale.mT * self.second * scale)
            least = (4 * _EPS * values.abs().amax(-1, keepdim=True)).clamp(min=1e-30)
            directions, sizes = vectors.mT, values.abs().maximum(least)
        self._raw = values, least
        directions = directions * scale
        return directions, sizes, times(directions, point.gradient.double())

    @property
    def curvatures(self) -> Tensor:
        """Those of the last solve, in the metric. Any that is mere rounding is zero."""
        values, least = self._raw
        return values * (values.abs() > least)

    def solve(self, point: Evaluation, free: Tensor | None, damping: Tensor | None) -> Tensor:
        directions, sizes, slopes = self._decomposed(point, free)
        sizes = sizes if damping is None else sizes + damping.unsqueeze(-1)
        return times(directions.mT, slopes / sizes).to(point.x.dtype)

    def within(
        self, point: Evaluation, free: Tensor | None, damping: Tensor, radius: Tensor
    ) -> tuple[Tensor, Tensor]:
        directions, sizes, slopes = self._decomposed(point, free)
        step, limit = slopes / sizes, 1.1 * radius
        # Newton's method on 1 / length, which is nearly linear in the damping (Moré, 1978).
        for _ in range(10):
            length = torch.linalg.vector_norm(step, dim=-1)
            too_long = length > limit
            if not too_long.any():
                break
            more = (length / radius - 1) * length.square() / dot(step, step / sizes)
            sizes = sizes + (more if more.ndim == 0 else more.where(too_long, 0.0).unsqueeze(-1))
            step = slopes / sizes
        return times(directions.mT, step).to(point.x.dtype), damping
