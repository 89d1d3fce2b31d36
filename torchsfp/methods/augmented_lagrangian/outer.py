"""One outer iteration: lower the subproblem, update multipliers and penalties, judge the point."""

import math

import torch
from torch import Tensor

from torchsfp.linalg.vectors import every, norm, probe
from torchsfp.methods import policy
from torchsfp.methods.augmented_lagrangian.memory import Memory
from torchsfp.methods.augmented_lagrangian.method import AugmentedLagrangian
from torchsfp.methods.augmented_lagrangian.scaling import (
    infeasibility,
    natural_scales,
    root_mean_square,
    units_of,
)
from torchsfp.methods.augmented_lagrangian.settling import end_if_settled
from torchsfp.methods.augmented_lagrangian.subproblem import (
    keeping,
    next_multipliers,
    subproblem,
)
from torchsfp.methods.kkt import KKT_TOL, KKTResidual, is_accurate, kkt_residual
from torchsfp.methods.progress import Progress, Task, Verdict
from torchsfp.methods.restoring import NearbyNewton, restored
from torchsfp.methods.runaway import BOTTOM, falls_for_ever, far_limit, without_minimum
from torchsfp.methods.structure import has_affine_maps, has_curved_set, kept_constraint
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.gauss_newton import GaussNewton
from torchsfp.solvers.lbfgs import LBFGS
from torchsfp.solvers.stationarity import is_rounding

# First-order steps have not yet settled where they stray to. They may go as far as one step of the
# unknowns' own size would bring back.
_MOST_INFEASIBILITY, _MOST_IF_FIRST_ORDER = 0.3, 0.5**0.5
_RESTORING_STEPS, _LAST_RESTORING_STEPS = 30, 300
_STEPS_PER_RESTORING_STEP = 8
_SHARPER, _FAR = 3.0, 1e-3
_PERTURBATION = 1e-2


def first_memory(
    method: AugmentedLagrangian, task: Task, point: Evaluation, progress: Progress, is_newton: bool
) -> Memory:
    x, infinite = point.x, torch.full_like(point.proximity, math.inf)
    seen = x.abs().maximum(task.start.x.abs())
    # A penalty on a rounded kink is a curved wall, along which a large one lets steps only crawl.
    is_mild = is_newton or bool(task.objective.maps)
    units, first = units_of(seen), method.newton_penalty if is_mild else method.penalty
    penalty = x.new_full((*x.shape[:-1], len(progress.multipliers)), first)
    may_stray = is_newton or not has_affine_maps(task.start)
    memory = Memory(
        is_newton=is_newton,
        seen=seen,
        units=units,
        limit=far_limit(units),
        penalty=penalty,
        violations=penalty + math.inf,
        infeasibility=infeasibility(task.objective, point, units)
        if may_stray
        else torch.zeros_like(infinite),
        least_residual=infinite,
        earlier_objective=infinite,
        fruitless=torch.zeros_like(infinite, dtype=torch.long),
        objectives=x[..., :0],
    )
    OuterIteration(method, task, progress, memory).rescale(point)
    return memory


class OuterIteration:
    """It writes its outcome into `progress` and `memory`."""

    def __init__(
        self, method: AugmentedLagrangian, task: Task, progress: Progress, memory: Memory
    ) -> None:
        self.method, self.task, self.progress, self.memory = method, task, progress, memory

    def run(self, point: Evaluation) -> Evaluation:
        """Returns the point to show: the iterate, or now and then a feasible point near it."""
        progress, memory = self.progress, self.memory
        start = subproblem(point, self.task.objective, progress.multipliers, memory.weights)
        if not memory.is_newton and self.task.solver is None:
            memory.is_newton = policy.turns_to_newton(start, memory.inner_steps)
            if memory.is_newton:
                memory.inner, memory.fruitless = None, 0 * memory.fruitless
                memory.infeasibility = infeasibility(self.task.objective, point, memory.units)
        steps = self.method.newton_steps if memory.is_newton else self.method.inner_steps
        reached, solved = self._lowered(self._projected(start), ~progress.running, steps)
        found = Evaluation(point.problem, reached.x)
        if not self.task.objective.maps:
            found.assuming(linearized=reached.linearized)
        refused = self._refused(found)
        moves = progress.running & ~refused
        updates = (moves & solved if memory.is_newton else moves).unsqueeze(-1)
        violations = self._update_multipliers(reached, updates)
        before, point = point, found.where(moves, point)
        progress.x, memory.seen = point.x, memory.seen.maximum(point.x.abs())
        memory.outer_iterations += 1

        residual, earlier = self._residual(point), progress.kkt_residual
        progress.kkt_residual = residual.largest.where(progress.running, earlier)
        shown = point
        if self.method.is_rough:
            shown = end_if_settled(self.method, self.task, point, progress, memory, self._restored)
        else:
            self._end_without_minimum(before, point)
        if not memory.closing:
            shown = self._judged(point, self._is_done(point, earlier))

        factor = self._penalty_factor(residual, violations / memory.violations, solved)
        memory.penalty = memory.penalty * factor.masked_fill(refused.unsqueeze(-1), 10.0)
        memory.violations = violations.where(updates, memory.violations)
        sizes = residual.sizes.maximum(memory.units / 10)
        memory.units = sizes.where(moves.unsqueeze(-1) & (residual.sizes > 0), memory.units)
        if memory.outer_iterations.bit_count() == 1 and not memory.closing:
            self.rescale(point)
        progress.decide(progress.best_objective < BOTTOM[point.x.dtype], Verdict.UNBOUNDED)
        self._give_up_if_fruitless(residual)
        return shown

    def _is_done(self, point: Evaluation, earlier: Tensor) -> Tensor:
        residual = self.progress.kkt_residual
        is_done = is_accurate(residual, earlier)
        if self.task.objective.maps:  # steps that restore feasibility do badly on kinks
            return is_done & (self.task.is_feasible(point) | (residual > 0.9 * earlier))
        if has_curved_set(self.task.start):  # along which the residual falls by fits and starts
            has_stopped = self.memory.fruitless > (0 if self.memory.is_newton else 2)
            return is_done & ((residual <= KKT_TOL[residual.dtype] ** 1.6) | has_stopped)
        return is_done

    def rescale(self, point: Evaluation) -> None:
        """First-order steps treat all unknowns alike, so for them one unit serves."""
        memory = self.memory
        units = memory.units if memory.is_newton else root_mean_square(memory.units)
        memory.scales = natural_scales(self.task.objective, point, self.progress.multipliers, units)

    @property
    def _kept(self) -> int | None:
        """The constraint that first-order steps keep by projection, as they would a domain."""
        start = self.task.start
        if (
            self.memory.is_newton
            or self.task.solver is not None
            or start.problem.domain is not None
        ):
            return None
        return kept_constraint(start)

    def _projected(self, point: Evaluation) -> Evaluation:
        k = self._kept
        return point if k is None else keeping(point, k, self.task.start.problem.terms[k].set)

    def _lowered(self, point: Evaluation, solved: Tensor, steps: int) -> tuple[Evaluation, Tensor]:
        """Also says which items have reached the least point of the subproblem."""
        memory = self.memory
        solver = self.task.solver or (GaussNewton() if memory.is_newton else LBFGS(5))
        state = solver.init(point) if memory.inner is None else memory.inner.at(point)
        for _ in range(max(1, steps // solver.stride)):
            before, state = state.point.x, solver.step(state)
            memory.inner_steps, x = memory.inner_steps + solver.stride, state.point.x
            solved = solved | ((x == before).all(-1) if state.settled is None else state.settled)
            if every(solved | ~(x.abs() <= memory.limit).all(-1)):
                break
        memory.inner = None if memory.is_newton and solved.any() else state
        return state.point, solved

    def _refused(self, found: Evaluation) -> Tensor:
        """Under too small a penalty, a subproblem may run away, or stray to where no row acts."""
        progress, memory = self.progress, self.memory
        refused = progress.running & ~(found.x.abs() <= memory.limit).all(-1)
        if refused.any():
            near, _ = self._restored(found, _RESTORING_STEPS)
            is_endless = refused & falls_for_ever(self.task.objective, near, memory.limit)
            progress.decide(is_endless & progress.has_feasible_point, Verdict.UNBOUNDED)
            memory.limit = memory.limit.where(~refused.unsqueeze(-1), 1e3 * memory.limit)
        if memory.is_newton or not has_affine_maps(self.task.start):
            units = found.x.abs().maximum(memory.units / 10)
            now = infeasibility(self.task.objective, found, units)
            most = _MOST_INFEASIBILITY if memory.is_newton else _MOST_IF_FIRST_ORDER
            refused |= progress.running & ~(now <= memory.infeasibility.clamp(most))
            memory.infeasibility = memory.infeasibility.where(refused, now)
        memory.inner = None if refused.any() else memory.inner
        return refused

    def _update_multipliers(self, reached: Evaluation, updates: Tensor) -> Tensor:
        """Returns how far each block was from holding with its old multipliers."""
        progress, scales = self.progress, self.memory.scales
        following = list(next_multipliers(reached))
        if (k := self._kept) is not None:  # it takes up what is left of the gradient
            weight = self.memory.weights[k]
            moved = reached.x - reached.gradient / weight
            following[k] = weight * (moved - reached.problem.into_domain(moved))
        blocks = list(zip(following, progress.multipliers, scales, strict=True))
        progress.multipliers = tuple(new.where(updates, old) for new, old, _ in blocks)
        changes = [norm((new - old) / scale.sqrt()) for new, old, scale in blocks]
        return torch.stack(changes, -1) / self.memory.penalty

    def _residual(self, point: Evaluation) -> KKTResidual:
        memory, y = self.memory, self.progress.multipliers
        return kkt_residual(self.task.objective, point, y, memory.seen, memory.weights)

    def _restored(self, point: Evaluation, most: int) -> tuple[Evaluation, int]:
        solver = NearbyNewton() if self.memory.is_newton else self.task.solver or LBFGS(5)
        return restored(self.task, solver, point, self.progress.running, most)

    def _judged(self, point: Evaluation, is_done: Tensor) -> Evaluation:
        """A feasible point nearby, if it may be the result or costs a small share of the work."""
        progress, memory = self.progress, self.memory
        is_done = is_done & progress.running
        if not is_done.any() and memory.inner_steps < memory.restore_at:
            return point
        most = _LAST_RESTORING_STEPS if is_done.any() else _RESTORING_STEPS
        near, taken = self._restored(point, most)
        memory.restore_at = memory.inner_steps + _STEPS_PER_RESTORING_STEP * taken
        if is_done.any():
            if near.x is not point.x:
                is_done &= self._residual(near).largest <= KKT_TOL[point.x.dtype]
            if (is_optimal := is_done & self.task.is_feasible(near)).any():
                is_saddle, lower = self._below_saddle(near, is_optimal)
                near, is_done = lower.where(is_saddle, near), is_done & ~is_saddle
                progress.x = lower.x.where(is_saddle.unsqueeze(-1), progress.x)
                progress.kkt_residual = progress.kkt_residual.masked_fill(is_saddle, math.inf)
                progress.decide(is_optimal & ~is_saddle, Verdict.OPTIMAL)
            if (is_done & progress.running).any():
                progress.decide(is_done & is_rounding(near), Verdict.ROUNDING)
            progress.x = near.x.where((is_done & ~progress.running).unsqueeze(-1), progress.x)
        return near

    def _below_saddle(self, point: Evaluation, items: Tensor) -> tuple[Tensor, Evaluation]:
        """Which of these KKT points are saddles or maxima, and a feasible point below each.

        Descent from a perturbed point follows negative curvature, if there is any. That needs no
        Hessian of a set.
        """
        task, progress, memory = self.task, self.progress, self.memory
        start = subproblem(point, task.objective, progress.multipliers, memory.weights)
        start = self._projected(start)
        moved, memory.inner = (
            start.at(
                point.x
                + _PERTURBATION * memory.units * (probe(point.x, 5) + probe(point.x, 5).sign())
            ),
            None,
        )
        reached, memory.inner = self._lowered(moved, ~items, self.method.newton_steps)[0], None
        is_lower = items & (reached.proximity < start.proximity)
        if is_lower.any():
            residual = self._residual(point)
            margin = (10 * residual.largest).clamp(min=KKT_TOL[point.x.dtype] / 10) * residual.scale
            margin = margin + KKT_TOL[point.x.dtype] * (moved.proximity - start.proximity).abs()
            is_lower &= reached.proximity < start.proximity - margin
        if not is_lower.any():
            return is_lower, point
        lower, _ = self._restored(Evaluation(point.problem, reached.x), _LAST_RESTORING_STEPS)
        # Newton steps scale by the Jacobian's columns, of which one may all but vanish here.
        lower, _ = restored(task, LBFGS(5), lower, is_lower, _RESTORING_STEPS)
        is_lower &= task.is_feasible(lower) & (task.value(lower) < task.value(point) - margin)
        memory.least_residual = memory.least_residual.masked_fill(is_lower, math.inf)
        return is_lower, lower

    def _end_without_minimum(self, before: Evaluation, point: Evaluation) -> None:
        """Long steps that gain next to nothing may be on the way to a limit that has no point."""
        task, progress, step = self.task, self.progress, point.x - before.x
        step = step.where(step.any(-1, keepdim=True), point.x - task.start.x)
        items = progress.running & progress.has_feasible_point & (norm(step) > 1e-3 * norm(point.x))
        if self.memory.outer_iterations > 1 and items.any():
            first, earlier, now = (task.objective.value(p.x) for p in (task.start, before, point))
            items &= (earlier - now).abs() <= KKT_TOL[now.dtype] ** 2 * (first - now)
            if items.any():
                found = without_minimum(task.objective, point, step, self.memory.seen)
                progress.verdict = found.where(items, progress.verdict)

    def _penalty_factor(self, residual: KKTResidual, shrinkage: Tensor, solved: Tensor) -> Tensor:
        """The penalty of a block that lags grows."""
        stationarity, gaps = residual.stationarity.unsqueeze(-1), residual.complementarity
        solved = solved.unsqueeze(-1)
        if not self.memory.is_newton:
            lags = (gaps > stationarity) | solved & (gaps > 0)
            return 1.0 + (lags & (shrinkage > 0.5)).to(gaps.dtype)
        lags = solved & (shrinkage > 0.1) & (gaps > stationarity.clamp(max=KKT_TOL[gaps.dtype]))
        factor = torch.ones_like(shrinkage).masked_fill(lags, 10.0)
        if self.task.objective.maps:  # far from the end, Newton steps crawl among sharp kinks
            own, is_far = factor[..., -1:], residual.largest.unsqueeze(-1) > _FAR
            factor[..., -1:] = (
                own.clamp(max=_SHARPER).where(solved, 1 / _SHARPER).where(is_far, own)
            )
        return factor

    def _give_up_if_fruitless(self, residual: KKTResidual) -> None:
        method, progress, memory = self.method, self.progress, self.memory
        improves = progress.kkt_residual < 0.9 * memory.least_residual
        falls = progress.best_objective < memory.earlier_objective - 1e-4 * residual.scale
        memory.least_residual = progress.kkt_residual.where(improves, memory.least_residual)
        memory.earlier_objective = progress.best_objective.where(falls, memory.earlier_objective)
        memory.fruitless = (memory.fruitless + 1) * ~(improves | falls)
        patience = method.newton_patience if memory.is_newton else method.patience
        is_futile = (memory.fruitless > patience) | (memory.penalty > method.max_penalty).any(-1)
        progress.decide(is_futile, Verdict.GAVE_UP)
        memory.penalty = memory.penalty.clamp(max=method.max_penalty)
