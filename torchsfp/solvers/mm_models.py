"""The quadratic model that MM minimises, and three ways to solve its linear system.

The model's Hessian is `H = Σ Jᵀ C J` over the maps, where `C` is the weighted curvature of
their divergences. Identity maps give a diagonal part, which is kept apart.
"""

import torch
from torch import Tensor

from torchsfp.linalg.matrix import Matrix
from torchsfp.linalg.solves import cholesky_solve, conjugate_gradients, damped_cholesky, jitter
from torchsfp.linalg.vectors import dot, probe, ratio, times
from torchsfp.maps.jacobians import IdentityMap
from torchsfp.problem.evaluation import Evaluation, total

_LARGEST_DENSE_JACOBIAN = 2**25
_LARGEST_FACTOR_USED_ONCE = 600
_LARGEST_CACHED_FACTOR = 5000


class Model:
    def __init__(self, point: Evaluation) -> None:
        self.diagonal = point.x.new_zeros(point.x.shape[-1])
        self.mapped: list[int] = []
        for k, (source, curvature) in enumerate(
            zip(point.problem.maps, point.curvatures, strict=True)
        ):
            if isinstance(source, IdentityMap) and not curvature.full:
                self.diagonal = self.diagonal + curvature.values
            else:
                self.mapped.append(k)
        self.parts = [(point.linearized[k][1], point.curvatures[k]) for k in self.mapped]

    def times(self, v: Tensor) -> Tensor:
        """`H v`."""
        terms = (j.adjoint(curvature.times(j.product(v))) for j, curvature in self.parts)
        return total([self.diagonal * v, *terms])

    def solve(self, point: Evaluation, free: Tensor | None, damping: Tensor | None) -> Tensor:
        """`H⁻¹ ∇f` on the `free` entries. `damping` is relative to the mean curvature."""
        raise NotImplementedError


class Iterative(Model):
    """Conjugate gradients, which store a few vectors and no matrix."""

    rtol = 0.01  # a rough direction serves a line search as well as an exact one

    def solve(self, point: Evaluation, free: Tensor | None, damping: Tensor | None) -> Tensor:
        shift: Tensor | float = 0.0
        if damping is not None and damping.any():
            v = probe(point.x).expand_as(point.x)
            shift = (damping * dot(v, self.times(v)) / dot(v, v)).unsqueeze(-1)
        mask = 1.0 if free is None else free.to(point.x.dtype)
        return conjugate_gradients(
            lambda v: mask * (self.times(v) + shift * v),
            mask * point.gradient,
            rtol=self.rtol,
            max_steps=200,
        )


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

    def __init__(self, point: Evaluation) -> None:
        super().__init__(point)
        blocks = [torch.diag_embed(self.diagonal.double())]
        for jacobian, curvature in self.parts:
            if isinstance(jacobian, Matrix) and not curvature.full:
                weights = curvature.values * point.x.new_ones(jacobian.shape[0])
                grams = [jacobian.gram(item) for item in weights.reshape(-1, jacobian.shape[0])]
                blocks.append(torch.stack(grams) if weights.ndim == 2 else grams[0])
            else:
                # Squaring in float32 can lose definiteness.
                root = curvature.root_times(jacobian.dense().to(point.x.dtype)).double()
                blocks.append(root.mT @ root)
        self.hessian = total(blocks)

    def times(self, v: Tensor) -> Tensor:
        return times(self.hessian, v.double()).to(v.dtype)

    def solve(self, point: Evaluation, free: Tensor | None, damping: Tensor | None) -> Tensor:
        if self._is_stale(free, damping):
            hessian = self.hessian
            if free is not None:
                hessian = hessian * (free.unsqueeze(-1) & free.unsqueeze(-2))
            diagonal = hessian.diagonal(dim1=-2, dim2=-1)
            shift = torch.where(diagonal > 0, jitter(point.x.dtype) * diagonal, 1.0)
            if damping is not None:
                shift = shift + damping.unsqueeze(-1) * diagonal.mean(-1, keepdim=True)
            self._factor = damped_cholesky(hessian, shift)
        assert self._factor is not None
        return cholesky_solve(self._factor, point.gradient * (1 if free is None else free))


class Woodbury(Factored):
    """Factors `I + Z D⁻¹ Zᵀ`, where `H = D + Zᵀ Z`: for few outputs.

    It works from the residuals rather than the gradient, which stays accurate as `D` vanishes.
    """

    def __init__(self, point: Evaluation) -> None:
        super().__init__(point)
        roots = [c.root_times(j.dense().to(point.x.dtype)).double() for j, c in self.parts]
        if any(root.ndim == 3 for root in roots):
            roots = [root.expand(len(point.x), *root.shape[-2:]) for root in roots]
        no_rows = point.x.new_zeros(0, point.x.shape[-1], dtype=torch.float64)
        self.rows = torch.cat(roots, -2) if roots else no_rows

    def times(self, v: Tensor) -> Tensor:
        return self.diagonal * v + times(self.rows.mT, times(self.rows, v.double())).to(v.dtype)

    def solve(self, point: Evaluation, free: Tensor | None, damping: Tensor | None) -> Tensor:
        if self._is_stale(free, damping):
            trace = (self.rows**2).sum((-2, -1)).unsqueeze(-1)
            diagonal = self.diagonal + jitter(point.x.dtype) * trace / max(1, self.rows.shape[-2])
            if damping is not None:
                diagonal = diagonal + damping.unsqueeze(-1) * trace / self.rows.shape[-1]
            self._damped = diagonal
            self._is_delicate = bool((diagonal < 1e-6 * trace).any())
            inverse = ratio(torch.ones_like(diagonal), diagonal)
            self._inverse = inverse if free is None else inverse * free
            inner = (self.rows * self._inverse.unsqueeze(-2)) @ self.rows.mT
            self._factor = damped_cholesky(inner, inner.new_ones(inner.shape[:-1]))
        forces, x = point.forces, point.x
        own = total(
            [torch.zeros_like(x), *(f for k, f in enumerate(forces) if k not in self.mapped)]
        )
        residuals = [point.curvatures[k].root_solve(forces[k]) for k in self.mapped]
        residual = torch.cat([x[..., :0], *residuals], -1).double()
        step = self._apply(own, residual)
        # A tiny D magnifies the rounding error of residuals that no step can remove. Each
        # refinement shrinks it by about ε / jitter, so it takes two to get well below √ε.
        for _ in range(2 if self._is_delicate else 0):
            unmet = times(self.rows.mT, residual - times(self.rows, step))
            step = step + self._apply(own - self._damped * step + unmet, 0.0)
        return step.to(x.dtype)

    def _apply(self, own: Tensor, residual: Tensor | float) -> Tensor:
        """`H⁻¹ (own + Zᵀ residual)`."""
        assert self._factor is not None
        multiplier = cholesky_solve(self._factor, residual - times(self.rows, self._inverse * own))
        return self._inverse * (own + times(self.rows.mT, multiplier))


MODELS = {"direct": Direct, "woodbury": Woodbury, "cg": Iterative}


def is_constant(point: Evaluation) -> bool:
    """Whether the model's Hessian is the same at every point."""
    divergences = (term.divergence for term in point.problem.terms)
    return point.problem.is_linear and all(d is None or d.is_quadratic for d in divergences)


def choose(point: Evaluation) -> str:
    """The linear solve that suits the sizes."""
    problem, unknowns = point.problem, point.x.shape[-1]
    outputs = sum(point.linearized[k][0].shape[-1] for k in Model(point).mapped)
    limit = _LARGEST_CACHED_FACTOR if is_constant(point) else _LARGEST_FACTOR_USED_ONCE
    fits = outputs * unknowns <= _LARGEST_DENSE_JACOBIAN
    if outputs < unknowns and outputs <= limit and fits:
        return "woodbury"
    return "direct" if unknowns <= limit and (fits or problem.is_linear) else "cg"
