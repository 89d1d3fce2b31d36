"""Cholesky factors of a model: of its Hessian for few unknowns, or of its rows for few outputs."""

import torch
from torch import Tensor

from torchsfp.derivatives.jacobians import IdentityMap, Jacobian
from torchsfp.linalg.curvature import Curvature, Implicit
from torchsfp.linalg.matrix import Matrix
from torchsfp.linalg.solves import cholesky_solve, damped_cholesky, jitter
from torchsfp.linalg.vectors import ratio, times, total
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.models.base import Model, stacked_roots


class Factored(Model):
    """A Cholesky factor, kept for as long as the free entries and the damping stay the same."""

    _factor: Tensor | None = None
    _made_for: tuple[Tensor | None, ...] = ()

    def _is_stale(self, *settings: Tensor | None) -> bool:
        earlier, self._made_for = self._made_for, settings
        return self._factor is None or not all(
            old is new if old is None or new is None else torch.equal(old, new)
            for old, new in zip(earlier, settings, strict=True)
        )


class Direct(Factored):
    """Factors `H` itself: for few unknowns."""

    def __init__(
        self, point: Evaluation, *, binding: bool = False, second_order: Jacobian | None = None
    ) -> None:
        super().__init__(point, binding=binding, second_order=second_order)
        blocks = [torch.diag_embed(self.diagonal.double())]
        for jacobian, curvature in self.parts:
            if isinstance(jacobian, Matrix) and not curvature.full:
                weights = curvature.values * point.x.new_ones(jacobian.shape[0])
                grams = [_gram(jacobian, item) for item in weights.reshape(-1, jacobian.shape[0])]
                blocks.append(torch.stack(grams) if weights.ndim == 2 else grams[0])
                if curvature.spike is not None:
                    transposed = jacobian.adjoint(curvature.spike).double()
                    blocks.append(transposed.unsqueeze(-1) * transposed.unsqueeze(-2))
            elif isinstance(curvature, Implicit):
                rows = jacobian.dense().to(point.x.dtype)
                gram = curvature.on_columns(rows).double()
                gram = gram if isinstance(jacobian, IdentityMap) else rows.mT.double() @ gram
                blocks.append((gram + gram.mT) / 2)
            else:
                # Squaring in float32 can lose definiteness.
                root = curvature.root_times(jacobian.dense().to(point.x.dtype)).double()
                blocks.append(root.mT @ root)
        self.hessian = total(
            blocks + ([] if second_order is None else [second_order.dense().double()])
        )

    def own_curvatures(self, point: Evaluation) -> Tensor:
        return self.hessian.diagonal(dim1=-2, dim2=-1).abs()

    def times(self, v: Tensor) -> Tensor:
        return times(self.hessian, v.double()).to(v.dtype)

    def solve(self, point: Evaluation, free: Tensor | None, damping: Tensor | None) -> Tensor:
        if self._is_stale(free, damping):
            hessian = self.hessian
            if free is not None:
                hessian = hessian * (free.unsqueeze(-1) & free.unsqueeze(-2))
            diagonal = hessian.diagonal(dim1=-2, dim2=-1)
            shift = torch.where(diagonal > 0, jitter(point.x.dtype) * diagonal, 1.0)
            if self.metric is not None:
                shift = self.metric * _with_jitter(damping)
            elif damping is not None:
                shift = shift + damping.unsqueeze(-1) * diagonal.mean(-1, keepdim=True)
            self._factor = damped_cholesky(hessian, shift)
        assert self._factor is not None
        return cholesky_solve(
            self._factor, point.gradient if free is None else point.gradient.where(free, 0.0)
        )


class Woodbury(Factored):
    """Factors `I + Z D⁻¹ Zᵀ`, where `H = D + Zᵀ Z`: for few outputs.

    It works from the residuals rather than the gradient, which stays accurate as `D` vanishes.
    """

    def __init__(
        self, point: Evaluation, *, binding: bool = False, second_order: Jacobian | None = None
    ) -> None:
        super().__init__(point, binding=binding, second_order=second_order)
        # Rows that do not bind are zero. The items of a batch differ in which those are.
        self.kept = [
            curvature.values.nonzero()[:, 0]
            if isinstance(jacobian, Matrix)
            and curvature.is_diagonal
            and curvature.values.shape == jacobian.shape[:1]
            and point.x.ndim == 1
            else None
            for jacobian, curvature in self.parts
        ]
        parts = [
            (jacobian, curvature)
            if kept is None
            else (jacobian.rows(kept), Curvature(curvature.values[kept]))  # type: ignore[attr-defined]
            for (jacobian, curvature), kept in zip(self.parts, self.kept, strict=True)
        ]
        self.rows = stacked_roots(parts, point)

    def own_curvatures(self, point: Evaluation) -> Tensor:
        return self.diagonal + self.rows.square().sum(-2)

    def times(self, v: Tensor) -> Tensor:
        return self.diagonal * v + times(self.rows.mT, times(self.rows, v.double())).to(v.dtype)

    def solve(self, point: Evaluation, free: Tensor | None, damping: Tensor | None) -> Tensor:
        if self._is_stale(free, damping):
            trace = (self.rows**2).sum((-2, -1)).unsqueeze(-1)
            diagonal = self.diagonal + jitter(point.x.dtype) * trace / max(1, self.rows.shape[-2])
            if self.metric is not None:
                diagonal = self.diagonal + self.metric * _with_jitter(damping)
            elif damping is not None:
                diagonal = diagonal + damping.unsqueeze(-1) * trace / self.rows.shape[-1]
            self._damped = diagonal
            self._is_delicate = bool((diagonal < 1e-6 * trace).any())
            inverse = ratio(torch.ones_like(diagonal), diagonal)
            self._inverse = inverse if free is None else inverse * free
            inner = (self.rows * self._inverse.unsqueeze(-2)) @ self.rows.mT
            self._factor = damped_cholesky(inner, inner.new_ones(inner.shape[:-1]))
        x, (own, residuals) = point.x, self.split_gradient(point)
        residuals = [r if k is None else r[k] for r, k in zip(residuals, self.kept, strict=True)]
        residual = torch.cat([x[..., :0], *residuals], -1).double()
        step = self._apply(own, residual)
        # A tiny D magnifies the rounding error of residuals that no step can remove. Each
        # refinement shrinks it by about ε / jitter, so it takes two to get well below √ε,
        # and four to reach rounding, as Newton steps and the test of a compromise need.
        for _ in range((2 if self.metric is None else 4) if self._is_delicate else 0):
            unmet = times(self.rows.mT, residual - times(self.rows, step))
            step = step + self._apply(own - self._damped * step + unmet, 0.0)
        return step.to(x.dtype)

    def _apply(self, own: Tensor, residual: Tensor | float) -> Tensor:
        """`H⁻¹ (own + Zᵀ residual)`."""
        assert self._factor is not None
        multiplier = cholesky_solve(self._factor, residual - times(self.rows, self._inverse * own))
        return self._inverse * (own + times(self.rows.mT, multiplier))


def _gram(matrix: Matrix, weights: Tensor) -> Tensor:
    if weights.all():
        return matrix.gram(weights)
    binding = weights.nonzero()[:, 0]
    return matrix.rows(binding).gram(weights[binding])


def _with_jitter(damping: Tensor | None) -> Tensor | float:
    return jitter(torch.float64) + (0.0 if damping is None else damping.unsqueeze(-1))
