"""The method of multipliers with one projected gradient step for each update of the multipliers.

For a convex `f`, affine maps `h` with Jacobian `J`, and a set `K` that holds `x` itself, a step is

    x = P_K(w − τ Jᵀ y),   w⁺ = x − τ ∇f(x),   z = h(x + w⁺ − w) + y/σ,   y⁺ = σ (z − P_Q(z)),

where `1/τ` is the largest curvature of `f`, and `τ σ ‖J‖² = 1`. This is Yan's (2018) splitting,
with Anderson's acceleration. It projects once on each set, and solves no subproblem. For a nearest
point `w` is constant, and the plain steps are those of Dykstra's method.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsfp.basics.deadline import check_deadline
from torchsfp.derivatives.jacobians import FunctionMap, IdentityMap, Jacobian
from torchsfp.linalg.anderson import Anderson
from torchsfp.linalg.lanczos import extreme_eigenvalues
from torchsfp.linalg.vectors import dot, every, norm, ratio, total
from torchsfp.methods.kkt import KKT_TOL, kkt_residual, long_shift
from torchsfp.methods.progress import Blocks, Progress, Task, Unsuitable, Verdict
from torchsfp.methods.structure import has_affine_maps, is_curved, kept_constraint, values_far_off
from torchsfp.objectives.kinked_map import unrounded
from torchsfp.problem.evaluation import Evaluation, gradient_of
from torchsfp.sets.penalized import Penalized

Function = Callable[[Tensor], Tensor]

_STEPS, _MEMORY = 30, 8
# The curvature of a distance changes as it does, so the first iterations are short, and find `τ`.
_TRIALS, _TRIAL_STEPS = 2, 2


class _Block(NamedTuple):
    """A set that has multipliers: that of the constraint `term`, or for None the domain."""

    term: int | None
    image: Function
    jacobian: Jacobian
    project: Function


class Splitting:
    """Raises `Unsuitable`. The state is `w` and each `y √(τ/σ)`, end to end, in units of `x`."""

    def __init__(self, task: Task) -> None:
        self.task, start, problem = task, task.start, task.start.problem
        kinks = task.objective.kinks.found.values()
        if task.objective.maps or sum(k.outputs if k.is_round else 2 for k in kinks) > 1:
            raise Unsuitable("there are kinks, other than that of one distance")
        if any(isinstance(term.set, Penalized) for term in problem.terms):
            raise Unsuitable("some bounds are soft")
        if not has_affine_maps(start) or values_far_off(task.objective.value, start.x) is None:
            raise Unsuitable("a map is not affine, or the objective is not defined everywhere")
        blocks = [_block(start, k) for k in range(len(problem.terms))]
        self.kept, self.project = None, problem.into_domain
        if not is_curved(problem.domain, start.x):
            self.kept = kept_constraint(start)
        if self.kept is not None:
            self.project = blocks.pop(self.kept).project
            if problem.domain is not None:
                identity = IdentityMap(start.x)
                blocks.append(_Block(None, identity.product, identity, problem.into_domain))
        self.blocks = [block for block in blocks if not self._is_idle(block)]
        self.roots = self._roots()
        self.sizes = [start.x.shape[-1], *(block.jacobian.shape[0] for block in self.blocks)]

    def _is_idle(self, block: _Block) -> bool:
        if block.term is None:
            return False
        point = self.task.start
        bounds = point.problem.terms[block.term].set.as_bounds(point.images[block.term])
        limits = (torch.as_tensor(b) for own in bounds or () for b in own[:2])
        return bounds is not None and all(limit.isinf().all() for limit in limits)

    def _roots(self) -> list[Tensor]:
        """Each `√(τ σ)`. The blocks count alike, and together take the longest safe step."""

        def largest(pairs: list[tuple[_Block, Any]]) -> Tensor:
            def product(v: Tensor) -> Tensor:
                return total([b.jacobian.adjoint(s * b.jacobian.product(v)) for b, s in pairs])

            value = extreme_eigenvalues(product, self.task.start.x)[1].unsqueeze(-1)
            return value.where(value > 0, 1.0)

        shares = [1 / largest([(block, 1.0)]) for block in self.blocks]
        whole = largest(list(zip(self.blocks, shares, strict=True))) if len(shares) > 1 else 1.0
        return [(share / whole).sqrt() for share in shares]

    def first_memory(self, progress: Progress) -> dict[str, Any]:
        """Raises `Unsuitable`."""
        x = self.project(progress.x) if self.task.objective.size else progress.x
        gradient = self._gradient(x)
        is_convex, step = self._curvature(x, gradient)
        if not every(is_convex & (step < math.inf).all(-1)):
            raise Unsuitable("the objective is flat, or not convex")
        scaled = [
            torch.zeros_like(x) if b.term is None else progress.multipliers[b.term] * step / root
            for b, root in zip(self.blocks, self.roots, strict=True)
        ]
        trials = _TRIALS if self.task.objective.size else 0
        state = torch.cat([x - step * gradient, *scaled], -1)
        return {"state": state, "step": step, "residual": 0 * step[..., 0], "trials": trials}

    def run(self, progress: Progress) -> tuple[Evaluation, Tensor]:
        """One iteration. Returns its point, and the factor by which its residual has fallen."""
        state, step, earlier = (progress.memory[name] for name in ("state", "step", "residual"))
        mixer, done = Anderson(state, _MEMORY), ~progress.running
        steps = _TRIAL_STEPS if (trials := progress.memory["trials"]) else _STEPS
        for count in range(steps):
            check_deadline()
            x, normal, image = self._step(state, step)
            residual = image - state
            size = norm(residual)
            earlier = earlier.where(earlier > 0, size) if count == 0 else earlier
            done = done | self._is_close(x, state, residual, size) | ~size.isfinite()
            if every(done) or count == steps - 1:
                break
            following = mixer.next_after(image, residual)
            state = following.where(~done.unsqueeze(-1), state) if done.ndim else following
        moves = (progress.running & size.isfinite()).unsqueeze(-1)
        problem = self.task.start.problem
        x = x if self.kept is None else problem.into_domain(x)
        point = Evaluation(problem, x.where(moves, progress.x))
        pairs = zip(
            self._multipliers(point, normal, image, step), progress.multipliers, strict=True
        )
        progress.x, progress.multipliers = point.x, tuple(a.where(moves, b) for a, b in pairs)
        is_convex, new_step = self._curvature(point.x, gradient := self._gradient(point.x))
        self._judge(point, progress, done & is_convex, normal)
        is_fit = (((new_step / step).log().abs() < 0.3).all(-1) & (not trials)) | ~is_convex
        if not every(is_fit):
            scaled = image[..., x.shape[-1] :] * (new_step / step)
            afresh = torch.cat([point.x - new_step * gradient, scaled], -1)
            image = image.where(is_fit.unsqueeze(-1), afresh)
            step = step.where(is_fit.unsqueeze(-1), new_step)
        trials, fall = max(0, trials - 1), earlier / size + (math.inf if trials else 0)
        progress.memory = {
            "state": image,
            "step": step,
            "residual": size * is_fit,
            "trials": trials,
        }
        return point, fall.where(~done, 0.0)

    def _step(self, state: Tensor, step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`x`, what its projection removed, and the next state."""
        w, *scaled = state.split(self.sizes, -1)
        parts = list(zip(self.blocks, self.roots, scaled, strict=True))
        outside = w
        for block, root, y in parts:
            outside = outside - block.jacobian.adjoint(root * y)
        x = self.project(outside)
        following = [torch.addcmul(x, step, self._gradient(x), value=-1)]
        ahead = x + following[0] - w
        for block, root, y in parts:
            z = torch.addcdiv(block.image(ahead), y, root)
            following.append(root * (z - block.project(z)))
        return x, outside - x, torch.cat(following, -1)

    def _is_close(self, x: Tensor, state: Tensor, residual: Tensor, size: Tensor) -> Tensor:
        """Whether the point is worth judging, or rounding has the last word."""
        length, tol = norm(state), self.task.start.problem.tol
        is_close = size <= KKT_TOL[x.dtype] ** 1.5 * length
        if not is_close.any():
            return is_close
        w, *_ = state.split(self.sizes, -1)
        pull = norm(x - w) + norm(state[..., x.shape[-1] :])
        is_close = size <= KKT_TOL[x.dtype] ** 1.5 * (pull + 1e-2 * length)
        moved, *changes = residual.split(self.sizes, -1)
        for root, change in zip(self.roots, changes, strict=True):
            is_close &= norm(change) + norm(moved) <= tol / 2 * root[..., 0] * length.clamp(max=1)
        return is_close | (size <= 2 * torch.finfo(x.dtype).eps * length)

    def _multipliers(
        self, point: Evaluation, normal: Tensor, state: Tensor, step: Tensor
    ) -> Blocks:
        found = {self.kept: normal / step}
        parts = zip(self.blocks, self.roots, state.split(self.sizes, -1)[1:], strict=True)
        found |= {block.term: root * y / step for block, root, y in parts}
        objective = self.task.objective
        duals = point.x.new_zeros(*point.x.shape[:-1], objective.size)
        own = (found.get(k, torch.zeros_like(image)) for k, image in enumerate(point.images))
        return *own, objective.following(point.x, duals, unrounded(duals))

    def _judge(self, point: Evaluation, progress: Progress, items: Tensor, normal: Tensor) -> None:
        """A point that stays the projection far along each normal is no saddle, whatever the sets.
        `kkt_residual` asks that of the constraints."""
        if not (items := items & progress.running).any():
            return
        x, tol = point.x, KKT_TOL[point.x.dtype]
        seen = x.abs().maximum(self.task.start.x.abs())
        residual = kkt_residual(self.task.objective, point, progress.multipliers, seen)
        progress.kkt_residual = residual.largest.where(items, progress.kkt_residual)
        items = items & (residual.largest <= tol) & self.task.is_feasible(point)
        if self.kept is None and is_curved(point.problem.domain, x) and items.any():
            slack = x - self.project(x + long_shift(x, normal))
            force = normal / progress.memory["step"]
            items = items & (dot(force.abs(), slack.abs()) <= tol * residual.scale)
        progress.decide(items, Verdict.OPTIMAL)

    @torch.enable_grad()
    def _gradient(self, x: Tensor) -> Tensor:
        leaf = x.detach().requires_grad_()
        return gradient_of(self.task.objective.value(leaf), leaf)

    def _curvature(self, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """Whether the objective seems convex here, and `τ`."""
        eps, length = torch.finfo(x.dtype).eps, norm(x).unsqueeze(-1)
        reach = eps**0.25 * length.where(length > 0, 1.0)
        least, largest = extreme_eigenvalues(
            lambda v: (self._gradient(x + reach * v) - gradient) / reach, x
        )
        shows = largest * reach[..., 0] > 100 * eps * norm(gradient)
        return shows & (least >= -(eps**0.2) * largest), ratio(largest**0, largest).unsqueeze(-1)


def _block(point: Evaluation, k: int) -> _Block:
    term = point.problem.terms[k]
    source, jacobian = point.problem.maps[term.source], point.linearized[term.source][1]
    image = source.evaluate if isinstance(source, FunctionMap) else jacobian.product
    return _Block(k, image, jacobian, term.project)
