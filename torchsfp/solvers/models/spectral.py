"""A small model, taken apart into its directions of curvature.

That gives the step for every damping at once. Without a `second_order` the directions come from the
Jacobian itself and not from its square, which keeps twice as many digits.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsfp.derivatives.jacobians import IdentityMap, Jacobian
from torchsfp.linalg.arrays import Tensors, Values, arrays_for
from torchsfp.linalg.vectors import times
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.models.base import Model, stacked_roots

_EPS = torch.finfo(torch.float64).eps


class Axes(NamedTuple):
    """The model's directions as rows, of unit length in its metric, and the curvature of each."""

    arrays: Tensors
    directions: Values
    sizes: Values
    dtype: torch.dtype

    def along(self, gradient: Tensor) -> Values:
        gradient = gradient if self.dtype == torch.float64 else gradient.double()
        return self.arrays.times(self.directions, self.arrays.of(gradient))

    def in_unknowns(self, step: Values) -> Tensor:
        step = self.arrays.tensor(self.arrays.times(self.directions.swapaxes(-1, -2), step))
        return step if step.dtype == self.dtype else step.to(self.dtype)


class DampedStep(NamedTuple):
    """The step is `−slopes / axes.sizes`, and those sizes include the `damping`."""

    axes: Axes
    slopes: Values
    damping: Values


class Spectral(Model):
    last_step: DampedStep | None = None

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
        width = point.x.shape[-1]
        self.arrays = arrays_for(point.x, width * max(width, self.rows.shape[-2]))
        self._rows = self.arrays.of(self.rows)

    def times(self, v: Tensor) -> Tensor:
        product = times(self.rows.mT, times(self.rows, v.double()))
        product = product if self.second is None else product + times(self.second, v.double())
        return product.to(v.dtype)

    def own_curvatures(self, point: Evaluation) -> Tensor:
        own = self.arrays.tensor((self._rows * self._rows).sum(-2))
        return own if self.second is None else own + self.second.diagonal(dim1=-2, dim2=-1).abs()

    def _decomposed(self, point: Evaluation, free: Tensor | None) -> Axes:
        assert self.metric is not None
        of, xp = self.arrays.of, self.arrays.xp
        scale = of(self.metric)[..., None, :] ** -0.5
        scale = scale if free is None else scale * of(free)[..., None, :]
        rows = self._rows * scale
        rows = xp.where(xp.isfinite(rows), rows, 0.0)
        if self.second is None:
            _, roots, directions = xp.linalg.svd(rows, full_matrices=False)
            values = roots * roots
            least = values[..., :1] * (4 * torch.finfo(point.x.dtype).eps) ** 2
            # A curvature that is mere rounding comes with a slope that is, and gets no step.
            sizes = xp.where(values <= least, math.inf, values)
        else:
            second = scale.swapaxes(-1, -2) * of(self.second) * scale
            whole = rows.swapaxes(-1, -2) @ rows + second
            values, vectors = xp.linalg.eigh(xp.where(xp.isfinite(whole), whole, 0.0))
            least = (4 * _EPS * xp.amax(abs(values), -1)[..., None]).clip(min=1e-30)
            directions, sizes = vectors.swapaxes(-1, -2), xp.maximum(abs(values), least)
        self._raw = values, least
        return Axes(self.arrays, directions * scale, sizes, point.x.dtype)

    @property
    def curvatures(self) -> Tensor:
        """Those of the last solve, in the metric. Any that is mere rounding is zero."""
        values, least = self._raw
        return self.arrays.tensor(values * (abs(values) > least))

    @np.errstate(all="ignore")
    def solve(self, point: Evaluation, free: Tensor | None, damping: Tensor | None) -> Tensor:
        axes = self._decomposed(point, free)
        sizes = axes.sizes if damping is None else axes.sizes + self.arrays.of(damping)[..., None]
        return axes.in_unknowns(axes.along(point.gradient) / sizes)

    @np.errstate(all="ignore")
    def within(
        self, point: Evaluation, free: Tensor | None, damping: Values, radius: Values
    ) -> tuple[Tensor, Values]:
        """It finds its damping from the radius alone, and leaves the step in `last_step`."""
        arrays, axes = self.arrays, self._decomposed(point, free)
        slopes, sizes = axes.along(point.gradient), axes.sizes
        step, added = slopes / sizes, 0 * damping
        # Newton's method on 1 / length, which is nearly linear in the damping (Moré, 1978).
        for _ in range(10):
            length = arrays.norm(step)
            if not arrays.some(too_long := length > 1.1 * radius):
                break
            more = (length / radius - 1) * length**2 / arrays.dot(step, step / sizes)
            added = arrays.choose(too_long, added + more, added)
            sizes = axes.sizes + added[..., None]
            step = slopes / sizes
        self.last_step = DampedStep(Axes(arrays, axes.directions, sizes, axes.dtype), slopes, added)
        return axes.in_unknowns(step), damping
