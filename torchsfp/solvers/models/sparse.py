"""A sparse model, factored on the host for one item at a time."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchsfp.derivatives.jacobians import Jacobian
from torchsfp.linalg.saddle import Array, Rows, SparseSaddle, refined_solve, scaled
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.models.base import Model

# Where unknowns outnumber the binding rows, less damping would let rounding move them freely.
_LEAST_DAMPING, _LEAST_IF_DETERMINED = 1e-12, 1e-20


class SparseFactor(Model):
    """Solves `[[D + second_order, Zᵀ], [Z, −I]]`, where `Z` stacks `R J`. An inactive row is
    zero in `Z`, but keeps its place, so that the ordering is found only once."""

    def __init__(
        self, point: Evaluation, *, binding: bool = False, second_order: Jacobian | None = None
    ) -> None:
        super().__init__(point, binding=binding, second_order=second_order)
        self.count = len(point.x) if point.x.ndim == 2 else 1
        self.squares = None if second_order is None else second_order.host_rows()
        blocks = [self._roots(*part, point.x) for part in self.parts]
        self.is_usable = None not in blocks and (second_order is None or self.squares is not None)
        if self.is_usable:
            empty = Rows((0, point.x.shape[-1]))
            self.rows = [_stacked([b[k] for b in blocks] or [empty]) for k in range(self.count)]

    def _roots(self, jacobian: Jacobian, curvature: Any, x: Tensor) -> Any:
        """For each item the rows `R J`, with one full row more for a spike."""
        if curvature.full or (matrices := jacobian.host_rows()) is None:
            return None
        roots = self._on_host(curvature.values.sqrt(), jacobian.shape[0])
        ones = np.ones(jacobian.shape[1])
        rows = [scaled(matrices[k % len(matrices)], root, ones) for k, root in enumerate(roots)]
        if curvature.spike is None:
            return rows
        transposed = jacobian.adjoint(curvature.spike.expand(*x.shape[:-1], -1))
        full = (np.arange(len(ones)), [0, len(ones)])
        pairs = zip(rows, self._on_host(transposed, len(ones)), strict=True)
        return [_stacked([own, Rows((extra, *full), (1, len(ones)))]) for own, extra in pairs]

    def _on_host(self, vectors: Tensor, length: int) -> Array:
        return np.broadcast_to(vectors.numpy(force=True).astype(np.float64), (self.count, length))

    def square(self, item: int) -> Rows | None:
        return None if self.squares is None else self.squares[item]

    def own_curvatures(self, point: Evaluation) -> Tensor:
        sums = np.stack([np.bincount(z.indices, z.data**2, z.shape[1]) for z in self.rows])
        if self.squares is not None:
            sums = sums + np.stack([abs(square.diagonal()) for square in self.squares])
        return self.diagonal + torch.from_numpy(sums).to(point.x.device).reshape(point.x.shape)

    def solve(self, point: Evaluation, free: Tensor | None, damping: Tensor | None) -> Tensor:
        assert self.metric is not None
        width, scale = point.x.shape[-1], self.metric.rsqrt() * (1 if free is None else free)
        own, residuals = self._right_side(point)
        dampings = self._on_host(point.x.new_zeros(1) if damping is None else damping[..., None], 1)
        vectors = (self._on_host(v, width) for v in (scale, self.diagonal, own))
        items = enumerate(zip(*vectors, residuals, dampings[:, 0], strict=True))
        steps = np.stack([self._solve_item(point, k, *item) for k, item in items])
        return torch.from_numpy(steps).to(point.x).reshape(point.x.shape)

    def _right_side(self, point: Evaluation) -> tuple[Tensor, Array]:
        """The rows of a spike's part have no residual: its whole gradient counts as `own`."""
        own, residuals = self.split_gradient(point)
        stacked = [np.zeros((self.count, 0))]
        for k, (jacobian, curvature), residual in zip(
            self.mapped, self.parts, residuals, strict=True
        ):
            if curvature.spike is None:
                stacked.append(self._on_host(residual, jacobian.shape[0]))
            else:
                own = own + jacobian.adjoint(point.term_forces[k])
                stacked.append(np.zeros((self.count, jacobian.shape[0] + 1)))
        return own, np.concatenate(stacked, 1)

    def _solve_item(
        self, point: Evaluation, item: int,
        scale: Array, diagonal: Array, own: Array, residual: Array, damping: float,
    ) -> Array:  # fmt: skip
        ones, square = np.ones(len(residual)), self.square(item)
        rows = scaled(self.rows[item], ones, scale)
        square = None if square is None else scaled(square, scale, scale)
        key = ("saddle", rows.shape, rows.nnz, None if square is None else square.nnz)
        saddle = point.problem.remember(key, lambda: SparseSaddle(square, rows), lasting=True)
        saddle.load(square, rows)
        is_determined = np.count_nonzero(abs(rows) @ scale) >= np.count_nonzero(scale)
        damping = max(damping, _LEAST_IF_DETERMINED if is_determined else _LEAST_DAMPING)
        gradient = own * scale + rows.T @ residual
        while damping < 1e6 and np.isfinite(gradient).all():
            top = diagonal * scale**2 + damping + (scale == 0)
            if saddle.factor(top, ones):
                step, _, error = refined_solve(saddle, top, ones, own * scale, residual, 1e-12)
                if error < 1e-6 and (square is None or saddle.is_definite()):
                    return step * scale
            damping = max(100 * damping, 1e-14 if square is None else 1e-10)
        return np.zeros(len(scale))


def _stacked(blocks: list[Rows]) -> Rows:
    return blocks[0] if len(blocks) == 1 else scipy.sparse.vstack(blocks, "csr")
