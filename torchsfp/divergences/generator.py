"""The divergence of a user's own convex function."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsfp.basics.batching import ForEachItem
from torchsfp.divergences.base import Divergence
from torchsfp.linalg.curvature import Curvature
from torchsfp.linalg.vectors import dot, norm, probe
from torchsfp.sets.boxes import Box

_NEWTON_STEPS = 100
_HALVINGS = 60


class BregmanDivergence(Divergence):
    """The divergence of `generator`, a strictly convex torch function `φ` of one vector.

    It returns one number, or one for each entry; the latter declares `φ` separable. A separable
    `φ` is recognised either way and never gets a dense Hessian. Outside its domain it should
    return NaN or infinity, as `torch.log` does.

    Args:
        generator: `φ`, from a vector of shape (n,) to a number or to shape (n,).

    Examples:
        >>> import torch, torchsfp as sfp
        >>> entropy = sfp.BregmanDivergence(lambda u: u * u.log() - u)
        >>> round(entropy(torch.tensor([2.0]), torch.tensor([1.0])).item(), 4)  # 2 log 2 - 1
        0.3863
    """

    def __init__(self, generator: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        if not callable(generator):
            raise TypeError(f"BregmanDivergence needs a function, not {generator!r:.60}")
        self.generator = generator

    def _terms(self, u: Tensor) -> Tensor:
        """`φ(u)` as a vector of terms to be summed."""
        return ForEachItem(self._terms_of_one)(u)

    def _terms_of_one(self, u: Tensor) -> Tensor:
        terms = self.generator(u)
        if not isinstance(terms, Tensor):
            kind = type(terms).__name__
            raise TypeError(f"BregmanDivergence: the generator must return a tensor, not a {kind}")
        return terms.reshape(-1)

    def _derivatives(self, u: Tensor) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor]]:
        """The terms of `φ`, its gradient, and the product with its Hessian."""
        recording = torch.is_grad_enabled()
        point = u if recording and u.requires_grad else u.detach().requires_grad_()
        with torch.enable_grad():
            terms = self._terms(point)
            slope = terms  # stands in until a gradient is known to exist
            if terms.requires_grad:
                (slope,) = torch.autograd.grad(terms.sum(), point, create_graph=True)
        if not slope.requires_grad:
            raise ValueError("BregmanDivergence: autograd finds no curvature in the generator")

        def hessian_times(v: Tensor) -> Tensor:
            curvature = torch.autograd.grad(
                slope, point, v, retain_graph=True, create_graph=recording
            )
            return curvature[0]

        return terms, slope if recording else slope.detach(), hessian_times

    def unchecked_value(self, v: Tensor, u: Tensor) -> Tensor:
        (at_u, slope, _), at_v, gap = self._derivatives(u), self._terms(v), v - u
        direct = (at_v - at_u).sum(-1) - dot(slope.where(gap != 0, 0.0), gap)
        # Near v = u that is all cancellation. The curvature a third of the way is then exact
        # to fourth order.
        near = dot(gap, self._derivatives(u + gap / 3)[2](gap).where(gap != 0, 0.0)) / 2
        size = (at_u.abs() + at_v.abs() + 1e-3 * dot(slope.abs(), u.abs()).unsqueeze(-1)).sum(-1)
        cancelled = direct.abs() <= torch.finfo(u.dtype).eps ** 0.5 * size
        cancelled = cancelled & ((near - direct).abs() <= torch.finfo(u.dtype).eps ** 0.7 * size)
        value = torch.where(cancelled, near, direct)
        return torch.where(value.isnan(), math.inf, value)

    def mirror_map(self, u: Tensor) -> Tensor:
        return self._derivatives(u)[1]

    def curvature_at(self, u: Tensor) -> Curvature:
        terms, _, hessian_times = self._derivatives(u)
        diagonal = hessian_times(torch.ones_like(u))
        if terms.shape == u.shape:
            return Curvature(diagonal)
        direction = probe(u).expand_as(u)
        mismatch = norm(hessian_times(direction) - diagonal * direction)
        if not (mismatch > 100 * torch.finfo(u.dtype).eps * norm(diagonal)).any():
            return Curvature(diagonal)
        units = torch.eye(u.shape[-1], dtype=u.dtype, device=u.device)
        return Curvature(torch.stack([hessian_times(e.expand_as(u)) for e in units], -1), full=True)

    def clamping_is_nearest(self, box: Box, clamped: Tensor, u: Tensor) -> bool:
        """Test the optimality conditions: `∇φ` may change only against an active bound."""
        with torch.no_grad():
            after, before = self.mirror_map(clamped), self.mirror_map(u)
            lower, upper = box.bounds_like(u)
            slack = 100 * torch.finfo(u.dtype).eps * (after.abs() + before.abs())
            rises, falls = after - before > slack, before - after > slack
            return not (rises & (clamped > lower) | falls & (clamped < upper)).any()

    def inverse_mirror_map(self, slope: Tensor, start: Tensor) -> Tensor:
        """Newton's method on `∇φ(v) = slope`, with steps halved until the error shrinks."""
        eps = torch.finfo(start.dtype).eps
        # An entry whose slope is not finite lies on the edge of the domain, and stays there.
        inner = slope.isfinite()
        slope = slope.where(inner, 0.0)
        v, error = start, self.mirror_map(start).where(inner, 0.0) - slope
        scale, share = norm(slope) + norm(error + slope), start.new_ones(())
        for _ in range(_NEWTON_STEPS):
            curvature = self.curvature_at(v)

            def size(t: Tensor, coupled: bool = curvature.full) -> Tensor:
                return norm(t).unsqueeze(-1) if coupled else t.abs()

            step = curvature.solve(error)
            step = step.where(step.isfinite(), error)
            going = (size(step) > 4 * eps * size(v)) & (size(error) > 4 * eps * size(slope))
            improved = torch.zeros_like(going)
            # Near the domain's edge each step must be cut about as much as the one before.
            share = (2 * share).clamp(max=1)
            share = share.amin(-1, keepdim=True) if curvature.full and share.ndim else share
            for _ in range(_HALVINGS):
                if not going.any():
                    break
                trial = torch.where(going, v - share * step, v)
                terms, mirrored, _ = self._derivatives(trial)
                left, inside = mirrored.where(inner, 0.0) - slope, terms.isfinite()
                inside = inside if terms.shape == going.shape else inside.all(-1, keepdim=True)
                better = going & inside & (size(left) < size(error))
                v, error, improved = (
                    trial.where(better, v),
                    left.where(better, error),
                    improved | better,
                )
                going = going & ~better & (share * size(step) > 2 * eps * size(v))
                share = torch.where(going, share / 2, share)
            if not improved.any():
                break
        return v.where((norm(error) <= eps**0.5 * scale).unsqueeze(-1), math.nan)
