"""The rounds of the method of multipliers (Hestenes, 1969; Powell, 1969; Rockafellar, 1973)."""

import math
from enum import IntEnum
from types import SimpleNamespace as Memory

import torch
from torch import Tensor

from torchsfp.drivers.multipliers.divergence import falls_for_ever, far_limit
from torchsfp.drivers.multipliers.optimality import Errors, errors, linearized_objective
from torchsfp.drivers.multipliers.path import end_of_path
from torchsfp.drivers.multipliers.restoring import (
    NearbyNewton,
    is_feasible,
    restored,
    towards_feasible,
)
from torchsfp.drivers.multipliers.shifting import Blocks, next_multipliers, shifted
from torchsfp.drivers.multipliers.weights import natural_weights, remoteness, root_mean_square
from torchsfp.linalg.vectors import every, norm, probe
from torchsfp.objectives.envelope import Kinked
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.base import Solver, State
from torchsfp.solvers.default import Default
from torchsfp.solvers.descent import has_curved_domain
from torchsfp.solvers.gauss_newton import GaussNewton
from torchsfp.solvers.lbfgs import LBFGS
from torchsfp.solvers.models.choice import binding_choice, is_small
import os
P = lambda n, d: float(os.environ.get(n, d))

OPTIMALITY_TOL = {torch.float64: P("OT",1e-5), torch.float32: 2e-3}
_STEPS = int(P("STEPS",30))
_FIRST_BOOST, _LARGEST_BOOST = P("FB",10.0), 1e12


from torchsfp.drivers.multipliers.memory import Verdict


class Multipliers(Solver):
    """Finds a feasible point, and then goes round: lower the shifted problem, update the shifts.

    One iteration is up to 30 steps of `solver`. The iterates approach the feasible set from
    outside, so now and then the state shows a feasible point near the latest one instead.
    """

    keeps_finished_items = True
    patience = 1000

    def __init__(self, objective, solver: Solver | None) -> None:
        self.function, self.solver = objective, solver

    def __repr__(self) -> str:
        return f"Multipliers({self.solver!r})"

    def objective_at(self, point: Evaluation) -> Tensor:
        return self.objective.value(point.x)

    def init(self, point: Evaluation) -> State:
        self.objective = Kinked(self.function, point.x)
        x, none = point.x, torch.zeros_like(point.proximity)
        duals = x.new_zeros(*x.shape[:-1], self.objective.size)
        m = Memory(
            phase="open", start=x, x=x, best=x, least=none + math.inf, verdict=none.long(),
            multipliers=(*map(torch.zeros_like, point.images), duals),
            error=none + math.inf, rounds=0,
        )  # fmt: skip
        return self._showing(point, m)

    def step(self, state: State) -> State:
        m = Memory(**state.memory)
        point = state.point if state.point.x is m.x else Evaluation(state.point.problem, m.x)
        phase = {"open": self._open, "seek": self._seek, "lower": self._lower}[m.phase]
        return self._showing(phase(point, m), m, state.point)

    def _start(self, point: Evaluation, m: Memory) -> Evaluation:
        return point.problem.remember("start", lambda: Evaluation(point.problem, m.start))

    def _showing(self, point: Evaluation, m: Memory, before: Evaluation | None = None) -> State:
        """Note the best feasible point, which is also the result of an item that gives up."""
        value, feasible = self.objective_at(point), is_feasible(point, self._start(point, m))
        better = feasible & ((value < m.least) | (m.verdict == Verdict.OPTIMAL))
        m.best, m.least = point.x.where(better.unsqueeze(-1), m.best), value.where(better, m.least)
        has_best, ended = m.least < math.inf, m.verdict != Verdict.NONE
        ended = ended & (has_best | (m.phase != "seek"))
        falls_back = ended & has_best & ~feasible | ended & (value > m.least)
        point = Evaluation(point.problem, m.best).where(falls_back, point)
        logs = {
            "objective": m.least.where(has_best, math.nan),
            "latest objective": value,
            "optimality": m.error,
        }
        return State(point, vars(m), logs, busy=~ended, settled=ended)

    def _open(self, point: Evaluation, m: Memory) -> Evaluation:
        m.phase, m.seeker = "seek", None
        if self.solver is None and not (point.x.ndim == 2 and len(point.x) > 8 and is_small(point)):
            ends = [end_of_path(self.objective, p) for p in (point.items() if point.x.ndim == 2 else [point])]
            if all(end is not None for end in ends):
                join = torch.stack if point.x.ndim == 2 else lambda parts: parts[0]
                xs, ys = zip(*ends, strict=True)
                end, y = point.at(join(xs)), tuple(map(join, zip(*ys, strict=True)))
                trial = Memory(**vars(m))
                trial.multipliers = y
                self._begin(end, trial)
                shown = self._judged(end, trial, is_last=True)
                if every(trial.error < 1e-2):
                    vars(m).update(vars(trial))
                    return shown
        return self._seek(point, m)

    def _seek(self, point: Evaluation, m: Memory) -> Evaluation:
        solver, start = self.solver or Default(), self._start(point, m)
        state = solver.init(point) if m.seeker is None else m.seeker.at(point)
        wanted = (m.least == math.inf) & (m.verdict != Verdict.ROUNDING)
        state, _ = towards_feasible(solver, state, start, wanted, _STEPS)
        found, eps = state.point, torch.finfo(point.x.dtype).eps
        m.x, m.seeker = found.x, state
        going = wanted & ~is_feasible(found, start)
        going &= found.proximity < point.proximity * (1 - (10 * eps if m.rounds else 0.01))
        going = going if state.settled is None else going & ~state.settled
        if not going.any():
            m.phase, m.seeker = "lower", None
            if not m.rounds:
                first = start if P("FROM0", 0) else found
                self._begin(self._usable_start(first, found), m)
        return found

    def _usable_start(self, *points: Evaluation) -> Evaluation:
        x = points[-1].x
        step = 1e-3 * root_mean_square(x).where(x.any(-1, keepdim=True), 1.0) * probe(x).abs()
        usable, chosen = torch.zeros_like(points[0].proximity, dtype=torch.bool), points[0]
        for point in (*points, points[-1].at(x + step), points[-1].at(x - step)):
            duals = x.new_zeros(*x.shape[:-1], self.objective.size)
            value, slope = linearized_objective(self.objective, point.x, duals)
            chosen = chosen.where(usable, point)
            usable = usable | value.isfinite() & slope.isfinite().all(-1)
            if every(usable):
                return chosen
        raise ValueError("the objective or its gradient is NaN or infinite at the first feasible point")

    def _begin(self, point: Evaluation, m: Memory) -> None:
        x, none = point.x, torch.zeros_like(point.proximity)
        m.phase, m.x, m.sizes = "lower", x, x.abs().maximum(m.start.abs())
        usual = m.sizes.where(m.sizes > 0, math.nan).nanmedian(-1, keepdim=True).values
        m.units = m.sizes.where(m.sizes > 0, usual.nan_to_num(1.0))
        m.limit = far_limit(m.units.maximum(usual.nan_to_num(1.0)))
        m.boost = x.new_full((*x.shape[:-1], len(m.multipliers)), _FIRST_BOOST)
        m.residuals = m.boost + math.inf
        m.record, m.fruitless = none + math.inf, none.long()
        m.remoteness, m.mark = remoteness(point, m.units), m.least
        m.steps, m.restore_at, m.inner = 0, 0, None
        is_free = self.solver is None and not has_curved_domain(point)
        m.newton = isinstance(self.solver, GaussNewton) or (is_free and is_small(point, True))
        m.may_switch = is_free and not m.newton
        self._weigh(point, m)

    def _weigh(self, point: Evaluation, m: Memory) -> None:
        units = m.units if m.newton else root_mean_square(m.units).expand_as(m.units)
        m.natural = natural_weights(self.objective, point, m.multipliers, units)

    def _weights(self, m: Memory) -> Blocks:
        return tuple(w * boost for w, boost in zip(m.natural, m.boost.split(1, -1), strict=True))

    def _lower(self, point: Evaluation, m: Memory) -> Evaluation:
        running, weights = m.verdict == Verdict.NONE, self._weights(m)
        reached, solved = self._descend(shifted(point, self.objective, m.multipliers, weights), m)
        following = next_multipliers(reached)
        found = Evaluation(point.problem, reached.x).assuming(linearized=reached.linearized)
        m.rounds += 1
        ran_away = running & ~(found.x.abs() <= m.limit).all(-1)
        if ran_away.any():
            is_endless = ran_away & falls_for_ever(self.objective, found, m.limit)
            m.verdict = m.verdict.masked_fill(is_endless & (m.least < math.inf), Verdict.UNBOUNDED)
            m.limit = m.limit.where(~ran_away.unsqueeze(-1), m.limit * 1e3)
            m.inner = None
        if m.newton or not point.problem.is_linear:
            remote = remoteness(found, found.x.abs().maximum(m.units / 10))
            ran_away = ran_away | running & ~(remote <= m.remoteness.clamp(min=P("STRAY", 0.3)))
            m.remoteness = m.remoteness.where(ran_away, remote)
        m.inner = None if ran_away.any() else m.inner
        moves = running & ~ran_away
        updates = (moves & (solved | (not m.newton))).unsqueeze(-1)
        pairs = zip(following, m.multipliers, m.natural, strict=True)
        residuals = torch.stack([norm((new - old) / w.sqrt()) for new, old, w in pairs], -1) / m.boost
        pairs = zip(following, m.multipliers, strict=True)
        m.multipliers = tuple(new.where(updates, old) for new, old in pairs)
        point = found.where(moves, point)
        m.x, m.sizes = point.x, m.sizes.maximum(point.x.abs())
        shown = self._judged(point, m)
        found_errors = m.__dict__.pop("errors")
        m.units = found_errors.sizes.maximum(m.units / 10).where(moves.unsqueeze(-1) & (found_errors.sizes > 0), m.units)
        if m.newton:
            lags = updates & (residuals > 0.1 * m.residuals)
            lags &= found_errors.gaps > found_errors.imbalance.unsqueeze(-1).clamp(max=1e-5)
            eases = (~solved | (found_errors.imbalance > 10 * found_errors.gaps.amax(-1))).unsqueeze(-1) & (m.boost > _FIRST_BOOST)
            factor = torch.where(lags, 10.0, torch.where(eases, P("EASE", 0.3), 1.0))
        else:
            lags = (found_errors.gaps > P("UP", 1) * found_errors.imbalance.unsqueeze(-1)) | solved.unsqueeze(-1)
            lags &= residuals > P("FALL", 0.5) * m.residuals
            factor = 1 + P("GROW", 1.0) * lags
        m.boost = m.boost * torch.where(ran_away.unsqueeze(-1), 10.0, factor)
        m.residuals = residuals.where(updates, m.residuals)
        if os.environ.get("DBG"):
            print(m.rounds, m.steps, m.newton, bool(solved.all()), float(self.objective_at(point).sum()), float(m.least.sum()), "viol %.1e imb %.1e" % (max(point.distances).max(), found_errors.imbalance.max()), found_errors.gaps.tolist(), m.boost.tolist(), point.x[:5].tolist() if len(point.x) < 9 else "")
        if m.rounds & (m.rounds - 1) == 0 or (m.newton and (m.rounds < 8 or not every(solved))):
            self._weigh(point, m)
        improves = m.error < 0.9 * m.record
        falls = m.least < m.mark - 1e-4 * found_errors.work
        m.record, m.mark = m.error.where(improves, m.record), m.least.where(falls, m.mark)
        m.fruitless = (m.fruitless + 1) * ~(improves | falls)
        gives_up = (m.fruitless > (15 if m.newton else 50)) | (m.boost > _LARGEST_BOOST).any(-1)
        m.verdict = m.verdict.masked_fill(gives_up & (m.verdict == Verdict.NONE), Verdict.GAVE_UP)
        if every(m.verdict != Verdict.NONE) and (m.least == math.inf).any():
            m.phase = "seek"
        return shown

    def _descend(self, point: Evaluation, m: Memory) -> tuple[Evaluation, Tensor]:
        if m.may_switch and m.steps >= P("SW", 300):
            work = binding_choice(point, point.bend).work
            if work <= min(m.steps / 10, 100):
                m.newton, m.may_switch, m.inner = True, False, None
        solver = self.solver or (GaussNewton() if m.newton else LBFGS())
        state = solver.init(point) if m.inner is None else m.inner.at(point)
        stride, solved = getattr(solver, "steps", 1), m.verdict != Verdict.NONE
        for _ in range(max(1, _STEPS // stride)):
            before, state = state.point, solver.step(state)
            m.steps += stride
            if state.settled is None:
                solved = solved | (state.point.x == before.x).all(-1)
            else:
                solved = solved | state.settled
            if every(solved | ~(state.point.x.abs() <= m.limit).all(-1)):
                break
        m.inner = None if m.newton and solved.any() else state
        return state.point, solved

    def _errors(self, point: Evaluation, m: Memory) -> Errors:
        value = self.objective_at(point)
        return errors(self.objective, point, value, m.multipliers, self._weights(m), m.sizes)

    def _judged(self, point: Evaluation, m: Memory, *, is_last: bool = False) -> Evaluation:
        """The point to show. It is made feasible if it may be the result, or if that is cheap."""
        running, tol = m.verdict == Verdict.NONE, OPTIMALITY_TOL[point.x.dtype]
        found = self._errors(point, m)
        if not is_last:
            m.errors = found
        earlier, m.error = m.error, found.largest.where(running, m.error)
        # While the error falls quickly, more digits cost little.
        is_done = (m.error > 0.3 * earlier) | (m.error <= tol**2) | is_last
        is_done &= running & (m.error <= tol)
        if not is_done.any() and m.steps < m.restore_at:
            return point
        start, solver = self._start(point, m), self.solver or (NearbyNewton() if m.newton or is_last else LBFGS())
        near, taken = restored(solver, point, start, running, 10 * _STEPS if is_done.any() else _STEPS)
        m.restore_at = m.steps + 10 * taken
        if is_done.any():
            feasible = is_feasible(near, start)
            holds = is_done & (self._errors(near, m).largest <= tol) if near is not point else is_done
            m.verdict = m.verdict.masked_fill(holds & feasible, Verdict.OPTIMAL)
            if (holds & ~feasible).any():
                from torchsfp.run.stationarity import is_rounding
                m.verdict = m.verdict.masked_fill(holds & ~feasible & is_rounding(near), Verdict.ROUNDING)
        return near
