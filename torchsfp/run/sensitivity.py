"""Derivatives of an optimum of `InteriorPoint`, from one last factor.

At the optimum, the Lagrangian's gradient is zero and the active rows lie on their bounds. Autograd
gives the change of those conditions with whatever they depend on. The factor of their KKT matrix
turns that into the change of `x` and the multipliers, and serves every backward pass.
"""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg.active_set import USABLE_ERROR, ActiveSet, ActiveSystem
from torchsfp.linalg.by_item import Array, PerItem, largest, to_device, to_host
from torchsfp.linalg.vectors import dot
from torchsfp.methods.interior_point.barrier import units_for
from torchsfp.methods.progress import Blocks
from torchsfp.objectives.envelope import Nonsmooth
from torchsfp.problem.binding import BoundProblem
from torchsfp.problem.evaluation import gradient_of
from torchsfp.problem.program import Program
from torchsfp.problem.rows import image_of, rows_at
from torchsfp.run.first_order import first_order_only
from torchsfp.run.implicit import INACCURATE


class Sensitivity:
    """`signed` has the multipliers of the optimum `x`, and zero where a bound does not bind."""

    def __init__(self, program: Program, x: Tensor, signed: Array, *, dense: bool) -> None:
        self._program, self._x, self._signed = program, x, to_device(signed, x)
        at, width = program.at(to_host(x)), program.width
        found = program.derivatives(at, 1.0, signed[width:])
        self.has_factor: PerItem = found.is_finite & (not program.lagrangian.is_differenced)
        """For each item, whether it has finite second derivatives, and their matrix a factor."""
        if not self.has_factor.any():
            return
        is_active = (signed != 0) | (program.lower == program.upper)
        self._is_active = torch.from_numpy(is_active.T).to(x.device)
        binding = ActiveSet(
            is_active[:width], is_active[width:], program.softness, program.is_equation
        )
        units = units_for(np.where(abs(at.x) > 1e-6 * largest(at.x), at.x, 0.0))

        def system(units: Array, is_flat: PerItem) -> ActiveSystem:
            parts = found.hessian, found.jacobian, binding, units, largest(found.gradient * units)
            return ActiveSystem(*parts, is_flat, dense=dense, spares=program.spares)

        self.system = system(units, np.False_)
        if (is_flat := self.has_factor & ~self.system.is_isolated()).any():
            del self.system  # its factors may serve the next
            self.system = system(np.where(is_flat, 1.0, units), is_flat)
        self.has_factor = self.has_factor & self.system.has_factor

    def attached(self, problem: BoundProblem, objective: Nonsmooth) -> tuple[Tensor, Blocks]:
        """`x` and the multipliers, in the graph of `problem` and `objective`."""
        stated, width = self._program.restated(problem, self._program.point), self._program.width
        blocks, y = stated.constant + stated.varying, self._signed[..., width:]

        def lagrangian_gradient(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
            rows = rows_at(blocks, x)[0]
            return gradient_of(objective.value(x) + dot(y, rows), x, create_graph=True), rows

        gradient, rows = lagrangian_gradient(self._x.detach().requires_grad_(), y)
        if blocks:
            limits = zip(*(block.limits(self._x) for block in blocks), strict=True)
            lower, upper, softness = (torch.cat(parts, -1) for parts in limits)
            bounds = upper.where(y > 0, lower).where(self._is_active[..., width:], 0.0)
            rows = rows - bounds - softness * y
        dx, dy = _ByFactor.apply(
            gradient, rows, self._bounds_on_x(stated), self.system, self.has_factor
        )
        x, y, on_x = self._x + dx, y + dy, self._signed[..., :width]
        if any(block.term is not None for block in stated.on_x):
            on_x = -lagrangian_gradient(x, y)[0].where(self._is_active[..., :width], 0.0)
        images = [image_of(problem.maps[term.source], x) for term in problem.terms]
        return x, stated.as_blocks(images, torch.cat([on_x, y], -1))

    def _bounds_on_x(self, stated: Program) -> Tensor:
        x = self._x
        bounds, is_upper = torch.zeros_like(x), self._signed[..., : stated.width] > 0
        holds = stated.of_bounds(self._is_active[..., : stated.width], is_upper)
        for block, is_held in zip(stated.on_x, holds, strict=True):
            entries, (lower, upper, _) = stated.places(block.entries(stated.size)), block.limits(x)
            own = upper.where(is_upper[..., entries], lower).where(is_held, 0.0)
            bounds = bounds.index_add(-1, entries, own)
        return bounds


class _ByFactor(torch.autograd.Function):
    """No change going forward; going backward, a solve with the symmetric KKT matrix."""

    @staticmethod
    def forward(
        ctx: Any,
        gradient: Tensor,
        rows: Tensor,
        bounds: Tensor,
        system: ActiveSystem,
        items: PerItem,
    ) -> tuple[Tensor, Tensor]:
        ctx.system, ctx.items = system, items
        ctx.save_for_backward(gradient, rows, bounds)
        return torch.zeros_like(gradient), torch.zeros_like(rows)

    @staticmethod
    @first_order_only
    def backward(ctx: Any, of_x: Tensor, of_y: Tensor) -> tuple[Tensor | None, ...]:
        a, b = to_host(of_x.cpu()), to_host(of_y.cpu())
        x, y, on_bounds, error = ctx.system.solve(a, b)
        spoilt = np.where(np.isfinite(a.sum(0) + b.sum(0)), 0.0, np.nan)  # a NaN must pass on
        if (ctx.items & (spoilt == 0) & ~(error <= 100 * USABLE_ERROR)).any():
            warnings.warn(INACCURATE, RuntimeWarning, stacklevel=1)
        parts = (np.where(ctx.items, part, 0.0) + spoilt for part in (-x, -y, on_bounds))
        return *(to_device(part, of_x) for part in parts), None, None
