"""One round: lower the shifted problem, update the multipliers and weights, and judge the point."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsfp.drivers.multipliers.memory import Memory, Verdict
from torchsfp.drivers.multipliers.optimality import OPTIMALITY_TOL, Errors, errors
from torchsfp.drivers.multipliers.penalties import whole_objective
from torchsfp.drivers.multipliers.restoring import Feasibility, NearbyNewton, restored
from torchsfp.drivers.multipliers.runaway import falls_for_ever, far_limit
from torchsfp.drivers.multipliers.shifting import next_multipliers, shifted
from torchsfp.drivers.multipliers.weights import natural_weights, remoteness, root_mean_square
from torchsfp.linalg.vectors import every, norm
from torchsfp.objectives.envelope import Kinked
from torchsfp.problem.evaluation import Evaluation
from torchsfp.run.stationarity import is_rounding
from torchsfp.solvers.base import Solver
from torchsfp.solvers.descent import has_curved_domain
from torchsfp.solvers.gauss_newton import GaussNewton
from torchsfp.solvers.lbfgs import LBFGS
from torchsfp.solvers.models.choice import binding_choice, is_small

# Newton steps solve a round's problem. First-order steps only improve on it, and do best with
# short rounds and stiffer terms. Each pair is for first-order steps and then for Newton's.
_STEPS, _FIRST_BOOST, _FRUITLESS_ROUNDS = (10, 30), (200.0, 10.0), (100, 15)
_ROUGH_BOOST = 50.0  # a rough answer comes sooner under softer terms
_LARGEST_BOOST = 1e12
# An exponential overflows before its argument has run away.
_BOTTOM = {torch.float64: -1e75, torch.float32: -1e28}
_MOST_REMOTE = 0.3
# First-order steps give way once they have cost so many Newton steps, if those are not too dear.
_NEWTON_STEPS_SPENT, _MOST_NEWTON_WORK = 10, 300
_TURNING_ROUNDS, _CLOSING_ROUNDS = 8, 15
_RESTORING_STEPS, _LAST_RESTORING_STEPS = 30, 300


class Accuracy(NamedTuple):
    """The rounds end early once the objective has settled to within the larger of two
    amounts, or after so many `rounds`.

    `tol` then holds for each entry of an image, and not for its distance.
    """

    absolute: float
    relative: float
    rounds: int
    fewest_rounds: int = 3


class Rounds:
    def __init__(
        self, objective: Kinked, solver: Solver | None, start: Evaluation, accuracy: Accuracy | None
    ) -> None:
        self.objective, self.solver, self.start, self.accuracy = objective, solver, start, accuracy
        self.is_feasible = Feasibility(start, each_entry=accuracy is not None)
        self.may_choose = solver is None and not has_curved_domain(start)

    def begin(self, point: Evaluation, memory: Memory) -> None:
        x, none = point.x, torch.zeros_like(point.proximity)
        is_newton = self.may_choose and is_small(point, is_bent=True)
        memory.is_newton |= is_newton or isinstance(self.solver, GaussNewton)
        memory.x, memory.seen = x, x.abs().maximum(self.start.x.abs())
        usual = memory.seen.where(memory.seen > 0, math.nan).nanmedian(-1, keepdim=True).values
        memory.units = memory.seen.where(memory.seen > 0, usual.nan_to_num(1.0))
        memory.limit = far_limit(memory.units.maximum(usual.nan_to_num(1.0)))
        shape = (*x.shape[:-1], len(memory.multipliers))
        boost = _FIRST_BOOST[memory.is_newton] if self.accuracy is None else _ROUGH_BOOST
        memory.boost = x.new_full(shape, boost)
        memory.residuals = memory.boost + math.inf
        memory.least_error = memory.earlier_least = none + math.inf
        memory.fruitless, memory.values = none.long(), x[..., :0]
        memory.remoteness = remoteness(point, memory.units) if self._may_stray(memory) else none
        self._weigh(point, memory)

    def begin_near_optimum(self, point: Evaluation, memory: Memory) -> Evaluation:
        """From a point and multipliers that a factorization gave, and that may be the result."""
        memory.is_newton = True
        self.begin(point, memory)
        memory.error = self._errors(point, memory).largest
        return self._shown(point, memory, memory.error <= OPTIMALITY_TOL[point.x.dtype])

    def advance(self, point: Evaluation, memory: Memory) -> Evaluation:
        """The point to show."""
        self._choose_method(point, memory)
        sub = shifted(point, self.objective, memory.multipliers, memory.weights)
        reached, solved = self._descend(sub, memory)
        found = Evaluation(point.problem, reached.x).assuming(linearized=reached.linearized)
        refused = self._refused(found, memory)
        moves = memory.running & ~refused
        updates = (moves & solved if memory.is_newton else moves).unsqueeze(-1)
        residuals = self._update_multipliers(reached, memory, updates)
        point = found.where(moves, point)
        memory.x, memory.seen = point.x, memory.seen.maximum(point.x.abs())
        memory.rounds += 1

        judged, earlier = self._errors(point, memory), memory.error
        memory.error, tol = (
            judged.largest.where(memory.running, earlier),
            OPTIMALITY_TOL[point.x.dtype],
        )
        # While the error falls quickly, more digits cost little.
        is_done = (memory.error <= tol**2) | (memory.error <= tol) & (memory.error > 0.3 * earlier)
        shown = (
            point if self.accuracy is None else self._end_if_settled(point, memory, self.accuracy)
        )
        shown = shown if memory.closing else self._shown(point, memory, is_done)

        factor = _boost_factor(judged, residuals / memory.residuals, solved, memory)
        memory.boost = memory.boost * factor.masked_fill(refused.unsqueeze(-1), 10.0)
        memory.residuals = residuals.where(updates, memory.residuals)
        sizes = judged.sizes.maximum(memory.units / 10)
        memory.units = sizes.where(moves.unsqueeze(-1) & (judged.sizes > 0), memory.units)
        is_early = memory.is_newton and (memory.rounds < 8 or not every(solved))
        if is_early or (memory.rounds.bit_count() == 1 and not memory.closing):
            self._weigh(point, memory)
        memory.decide(memory.least < _BOTTOM[point.x.dtype], Verdict.UNBOUNDED)
        _give_up_if_fruitless(memory, judged)
        return shown

    def _may_stray(self, memory: Memory) -> bool:
        return memory.is_newton or not self.start.problem.is_linear

    def _weigh(self, point: Evaluation, memory: Memory) -> None:
        """First-order steps treat all unknowns alike, so for them one unit serves."""
        units = memory.units
        units = units if memory.is_newton else root_mean_square(units)
        memory.natural = natural_weights(self.objective, point, memory.multipliers, units)

    def _choose_method(self, point: Evaluation, memory: Memory) -> None:
        # Finding the Hessian's pattern or forming it takes passes that grow with the unknowns.
        if memory.is_newton or not self.may_choose or memory.steps < 30 + point.x.shape[-1] / 10:
            return

        def newton_work() -> float:
            sub = shifted(point, self.objective, memory.multipliers, memory.weights)
            return binding_choice(sub, sub.bend).work

        work = point.problem.remember("Newton work", newton_work)
        if work <= min(memory.steps / _NEWTON_STEPS_SPENT, _MOST_NEWTON_WORK):
            memory.is_newton, memory.inner = True, None
            memory.remoteness = remoteness(point, memory.units)

    def _descend(self, point: Evaluation, memory: Memory) -> tuple[Evaluation, Tensor]:
        """Also says which items have reached the least point of the round's problem."""
        solver = self.solver or (GaussNewton() if memory.is_newton else LBFGS(5))
        state = solver.init(point) if memory.inner is None else memory.inner.at(point)
        solved = ~memory.running
        for _ in range(max(1, _STEPS[memory.is_newton] // solver.stride)):
            before, state = state.point.x, solver.step(state)
            memory.steps, x = memory.steps + solver.stride, state.point.x
            solved = solved | ((x == before).all(-1) if state.settled is None else state.settled)
            if every(solved | ~(x.abs() <= memory.limit).all(-1)):
                break
        memory.inner = None if memory.is_newton and solved.any() else state
        return state.point, solved

    def _refused(self, found: Evaluation, memory: Memory) -> Tensor:
        """Under terms that are too weak, a round may run away, or stray to where none pulls."""
        refused = memory.running & ~(found.x.abs() <= memory.limit).all(-1)
        if refused.any():
            near, _ = self._restored(found, memory, _RESTORING_STEPS)
            is_endless = refused & falls_for_ever(self.objective, near, memory.limit)
            memory.decide(is_endless & (memory.least < math.inf), Verdict.UNBOUNDED)
            memory.limit = memory.limit.where(~refused.unsqueeze(-1), 1e3 * memory.limit)
        if self._may_stray(memory):
            remote = remoteness(found, found.x.abs().maximum(memory.units / 10))
            refused |= memory.running & ~(remote <= memory.remoteness.clamp(min=_MOST_REMOTE))
            memory.remoteness = memory.remoteness.where(refused, remote)
        memory.inner = None if refused.any() else memory.inner
        return refused

    def _update_multipliers(self, reached: Evaluation, memory: Memory, updates: Tensor) -> Tensor:
        """Returns how far each block was from holding with its old multipliers."""
        blocks = list(
            zip(next_multipliers(reached), memory.multipliers, memory.natural, strict=True)
        )
        memory.multipliers = tuple(new.where(updates, old) for new, old, _ in blocks)
        changes = [norm((new - old) / weight.sqrt()) for new, old, weight in blocks]
        return torch.stack(changes, -1) / memory.boost

    def _errors(self, point: Evaluation, memory: Memory) -> Errors:
        return errors(self.objective, point, memory.multipliers, memory.weights, memory.seen)

    def _end_if_settled(self, point: Evaluation, memory: Memory, accuracy: Accuracy) -> Evaluation:
        """Once the objective has been level for the last quarter of the rounds, the terms stiffen
        until a point is feasible. That costs less of the objective than steps that ignore it."""
        value = whole_objective(self.objective, point)
        memory.values = torch.cat([memory.values, value.unsqueeze(-1)], -1)
        recent = memory.values[..., -max(3, 1 + memory.rounds // 4) :]
        allowed = (accuracy.relative * value.abs()).clamp(min=accuracy.absolute)
        is_level = memory.rounds >= accuracy.fewest_rounds and every(
            recent.amax(-1) - recent.amin(-1) <= allowed
        )
        # While the multipliers build up, the objective may rise and turn, and there it is level.
        if memory.rounds < _TURNING_ROUNDS:
            is_level &= every(value < memory.values[..., 0] - 3 * allowed)
        if not (memory.closing or is_level or memory.rounds >= accuracy.rounds):
            return point
        memory.closing, memory.boost = memory.closing + 1, memory.boost * 2
        near, _ = self._restored(point, memory, _RESTORING_STEPS // 2 * (1 + memory.closing // 4))
        is_close = whole_objective(self.objective, near) <= value + allowed * memory.closing / 2
        memory.decide(is_close & self.is_feasible(near), Verdict.SETTLED)
        memory.decide(memory.running & (memory.closing > _CLOSING_ROUNDS), Verdict.GAVE_UP)
        return near

    def _restored(self, point: Evaluation, memory: Memory, most: int) -> tuple[Evaluation, int]:
        solver = NearbyNewton() if memory.is_newton else self.solver or LBFGS(5)
        steps = max(1, most // solver.stride)
        near, taken = restored(solver, point, self.is_feasible, memory.running, steps)
        return near, taken * solver.stride

    def _shown(self, point: Evaluation, memory: Memory, is_done: Tensor) -> Evaluation:
        """A feasible point nearby, if it may be the result or costs a small share of the work."""
        is_done = is_done & memory.running
        if not is_done.any() and memory.steps < memory.restore_at:
            return point
        most = _LAST_RESTORING_STEPS if is_done.any() else _RESTORING_STEPS
        near, taken = self._restored(point, memory, most)
        memory.restore_at = memory.steps + 8 * taken
        if is_done.any():
            if near.x is not point.x:
                is_done &= self._errors(near, memory).largest <= OPTIMALITY_TOL[point.x.dtype]
            memory.decide(is_done & self.is_feasible(near), Verdict.OPTIMAL)
            if (is_done & memory.running).any():
                memory.decide(is_done & is_rounding(near), Verdict.ROUNDING)
            memory.x = near.x.where((is_done & ~memory.running).unsqueeze(-1), memory.x)
        return near


def _boost_factor(judged: Errors, shrinkage: Tensor, solved: Tensor, memory: Memory) -> Tensor:
    """A block that lags gets stiffer. Stiffness makes a round's problem harder, so it can ebb."""
    imbalance, solved = judged.imbalance.unsqueeze(-1), solved.unsqueeze(-1)
    if not memory.is_newton:
        lags = (judged.gaps > imbalance) | solved & (judged.gaps > 0)
        return 1.0 + (lags & (shrinkage > 0.5)).to(imbalance.dtype)
    tol = OPTIMALITY_TOL[imbalance.dtype]
    lags = solved & (shrinkage > 0.1) & (judged.gaps > imbalance.clamp(max=tol))
    eases = ~solved | (imbalance > 10 * judged.gaps.amax(-1, keepdim=True))
    eases = eases & (memory.boost > _FIRST_BOOST[True])
    return torch.ones_like(shrinkage).masked_fill(eases, 0.3).masked_fill(lags, 10.0)


def _give_up_if_fruitless(memory: Memory, judged: Errors) -> None:
    improves = memory.error < 0.9 * memory.least_error
    falls = memory.least < memory.earlier_least - 1e-4 * judged.work
    memory.least_error = memory.error.where(improves, memory.least_error)
    memory.earlier_least = memory.least.where(falls, memory.earlier_least)
    memory.fruitless = (memory.fruitless + 1) * ~(improves | falls)
    is_futile = memory.fruitless > _FRUITLESS_ROUNDS[memory.is_newton]
    memory.decide(is_futile | (memory.boost > _LARGEST_BOOST).any(-1), Verdict.GAVE_UP)
    memory.boost = memory.boost.clamp(max=_LARGEST_BOOST)
