"""The model's Hessian: `H = Σ Jᵀ C J`, where `C` is the weighted curvature of a divergence.

MM's model counts every row, and so lies above the proximity of a linear problem. A `binding` model
counts only the directions that the sets bind. Identity maps give a diagonal, which is kept apart.
"""

import torch
from torch import Tensor

from torchsfp.derivatives.jacobians import IdentityMap, Jacobian
from torchsfp.linalg.arrays import Values, arrays_for
from torchsfp.linalg.curvature import Curvature
from torchsfp.linalg.vectors import dot, probe, ratio, total
from torchsfp.problem.evaluation import Evaluation

_PROBES = 6


class Model:
    """`second_order` is the rest of the true Hessian, as `Evaluation.second_order` gives it."""

    metric: Tensor | None = None
    """The diagonal that damping is a multiple of. Without one, it is the mean curvature."""

    def __init__(
        self, point: Evaluation, *, binding: bool = False, second_order: Jacobian | None = None
    ) -> None:
        problem, self.binding, self.second_order = point.problem, binding, second_order
        sources = [t.source for t in problem.terms] if binding else range(len(problem.maps))
        curvatures = point.binding_curvatures if binding else point.curvatures
        self.arrays = arrays_for(point.x, point.x.shape[-1])
        self.diagonal = point.x.new_zeros(point.x.shape[-1])
        self.mapped: list[int] = []
        self.parts: list[tuple[Jacobian, Curvature]] = []
        for k, (source, curvature) in enumerate(zip(sources, curvatures, strict=True)):
            if isinstance(problem.maps[source], IdentityMap) and curvature.is_diagonal:
                self.diagonal = self.diagonal + curvature.values
            else:
                self.mapped.append(k)
                self.parts.append((point.linearized[source][1], curvature))

    def times(self, v: Tensor) -> Tensor:
        """`H v`."""
        terms = [j.adjoint(curvature.times(j.product(v))) for j, curvature in self.parts]
        terms += [] if self.second_order is None else [self.second_order.adjoint(v)]
        return total([self.diagonal * v, *terms])

    def own_curvatures(self, point: Evaluation) -> Tensor:
        """About the diagonal of `H`, in float64. Like it, this follows the unknowns' units."""
        squares = [torch.zeros_like(point.x, dtype=torch.float64)]
        for salt in range(_PROBES):
            for jacobian, curvature in self.parts:
                seed = probe(point.x.new_empty(jacobian.shape[0]), salt).sign()
                seed = curvature.roughly().root_times(seed.unsqueeze(-1)).squeeze(-1)
                transposed = jacobian.adjoint(seed.expand(*point.x.shape[:-1], -1))
                squares.append(transposed.double() ** 2)
            if self.second_order is not None:
                # The diagonal itself needs a pass for each entry; the rows' sizes stand in for it.
                seed = probe(point.x, salt).sign().expand_as(point.x)
                squares.append(self.second_order.adjoint(seed).double().abs())
        return self.diagonal + total(squares) / _PROBES

    def solve(self, point: Evaluation, free: Tensor | None, damping: Tensor | None) -> Tensor:
        """`(H + damping · metric)⁻¹ ∇f` on the `free` entries."""
        raise NotImplementedError

    def within(
        self, point: Evaluation, free: Tensor | None, damping: Values, radius: Values
    ) -> tuple[Tensor, Values]:
        """A step no longer than `radius` in the metric, and the damping that it called for."""
        assert self.metric is not None
        damping, radius = map(self.arrays.tensor, (damping, radius))
        step = self.solve(point, free, damping)
        excess = (dot(self.metric, step.double() ** 2).sqrt() / radius).nan_to_num(1.0, 1.0)
        # The curvature along a step tells how much damping would have made it short enough.
        slope = dot(point.gradient, step).double().abs()
        needed = (excess - 3) * ratio(slope, dot(self.metric, step.double() ** 2))
        damping = damping + needed.clamp(min=0)
        return step / excess.clamp(min=1).unsqueeze(-1).to(step.dtype), self.arrays.of(damping)

    def split_gradient(self, point: Evaluation) -> tuple[Tensor, list[Tensor]]:
        """`∇f = own + Σ (R J)ᵀ residual`, with a residual for each part and `Rᵀ R = C`."""
        forces = point.term_forces if self.binding else point.forces
        own = [force for k, force in enumerate(forces) if k not in self.mapped]
        own += [] if point.problem.objective is None else [point.objective_gradient]
        pairs = zip(self.mapped, self.parts, strict=True)
        residuals = [curvature.root_solve(forces[k]) for k, (_, curvature) in pairs]
        return total([torch.zeros_like(point.x), *own]), residuals


def stacked_roots(parts: list[tuple[Jacobian, Curvature]], point: Evaluation) -> Tensor:
    """The dense rows `R J` of all parts, in float64."""
    roots = [c.root_times(j.dense().to(point.x.dtype)).double() for j, c in parts]
    if len(roots) == 1:
        return roots[0]
    if any(root.ndim == 3 for root in roots):
        roots = [root.expand(len(point.x), *root.shape[-2:]) for root in roots]
    no_rows = point.x.new_zeros(0, point.x.shape[-1], dtype=torch.float64)
    return torch.cat(roots, -2) if roots else no_rows
