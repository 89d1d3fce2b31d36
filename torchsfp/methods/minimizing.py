"""`minimize` as a solver in the one loop. It runs the methods that the policy names, in turn."""

import contextlib
import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsfp.linalg.vectors import every, probe
from torchsfp.methods import policy
from torchsfp.methods.augmented_lagrangian.method import AugmentedLagrangian
from torchsfp.methods.augmented_lagrangian.outer import first_memory
from torchsfp.methods.augmented_lagrangian.relaxing import outer_iteration
from torchsfp.methods.augmented_lagrangian.scaling import root_mean_square
from torchsfp.methods.augmented_lagrangian.splitting import Splitting
from torchsfp.methods.default import Default
from torchsfp.methods.interior_point.iteration import interior_iteration
from torchsfp.methods.interior_point.method import InteriorPoint
from torchsfp.methods.kinked import for_interior_point, with_maps
from torchsfp.methods.kkt import linearized_objective
from torchsfp.methods.progress import Progress, Task, Unsuitable, Verdict
from torchsfp.methods.restoring import towards_feasible
from torchsfp.objectives.envelope import Nonsmooth
from torchsfp.objectives.kinked_map import unrounded
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.base import Solver, State
from torchsfp.solvers.lbfgs import LBFGS

Method = InteriorPoint | AugmentedLagrangian

_FEASIBILITY_STEPS = 30


class Minimizing(Solver):
    """Its phases: "start", "interior" or "splitting", "first point", "outer", and "compromise"
    if no point was ever feasible. `method` is an instance, or what is left to the policy.

    With `needs_optimum`, only a minimiser has the status `feasible`.
    """

    keeps_finished_items = True
    patience = 1000  # it tells the loop when it has ended

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        solver: Solver | None,
        method: Method | str | None = None,
        multipliers: Sequence[Tensor] | None = None,
        *,
        needs_optimum: bool = False,
    ) -> None:
        self.function, self.solver, self.method = function, solver, method
        self.multipliers, self.needs_optimum = multipliers, needs_optimum
        self._outer = method if isinstance(method, AugmentedLagrangian) else AugmentedLagrangian()

    def __repr__(self) -> str:
        return f"minimize(solver={self.solver!r}, method={self.method!r})"

    def wrote(self, description: str) -> bool:
        return description in (repr(self), f"Multipliers({self.solver!r})")

    @property
    def name_in_result(self) -> str:
        return type(self.method).__name__ if isinstance(self.method, Method) else ""

    def objective_at(self, point: Evaluation) -> Tensor:
        return self.task.value(point)

    def init(self, point: Evaluation) -> State:
        x, unknown = point.x, torch.full_like(point.proximity, math.inf)
        whole, is_warm = with_maps(Nonsmooth(self.function, x), point), self.multipliers is not None
        self.whole = Task(whole, point, self.solver, is_warm, self._outer.entrywise)
        self.task = self._plain = replace(self.whole, objective=for_interior_point(whole))
        duals = x.new_zeros(*x.shape[:-1], self.task.objective.size)
        y = (*(self.multipliers or map(torch.zeros_like, point.images)), duals)
        verdict = torch.zeros_like(unknown, dtype=torch.long)
        return self._showing(point, Progress("start", x, y, x, unknown, unknown, verdict))

    def step(self, state: State) -> State:
        progress, point = Progress(**state.memory), state.point
        point = point if point.x is progress.x else Evaluation(point.problem, progress.x)
        if progress.phase == "start":
            name = self.name_in_result or policy.first_method(
                self._plain, self.method == "multipliers", self.whole.objective
            )
            progress.phase = "interior" if name == "InteriorPoint" else "first point"
            if name != "InteriorPoint":
                self._take_all_kinks(progress, ~progress.running)
                self._try_splitting(progress)
        self.follow(progress)
        if (index := progress.remaining) is None:
            return self._showing(self._advanced(point, progress), progress)
        own, part = copy.copy(self), progress.for_items(index)
        own.task = self.task.start.problem.remember("remaining", lambda: self.task.for_items(index))
        shown = own._advanced(Evaluation(own.task.start.problem, part.x), part)
        progress.overwrite(index, part)
        return self._showing(
            Evaluation(point.problem, point.x.index_copy(0, index, shown.x)), progress
        )

    def follow(self, progress: Progress) -> None:
        """Take the task whose kinks have these multipliers."""
        has_all = progress.multipliers[-1].shape[-1] == self.whole.objective.size
        self.task = self.whole if has_all else self._plain

    def _take_all_kinks(self, progress: Progress, kept: Tensor) -> None:
        """The items that have `kept` their point get the subgradients there as multipliers."""
        x, whole = progress.x, self.whole.objective
        if progress.multipliers[-1].shape[-1] != whole.size:
            duals = x.new_zeros(*x.shape[:-1], whole.size)
            if kept.any():
                duals = whole.following(x, duals, unrounded(duals)).where(kept.unsqueeze(-1), 0.0)
            progress.multipliers = (*progress.multipliers[:-1], duals)

    def _advanced(self, point: Evaluation, progress: Progress) -> Evaluation:
        phases = {
            "interior": self._interior,
            "splitting": self._splitting,
            "outer": self._outer_iteration,
        }
        return phases.get(progress.phase, self._feasibility)(point, progress)

    def _showing(self, point: Evaluation, progress: Progress) -> State:
        """Note the best feasible point, which is also the result of an item that has ended."""
        value, is_optimal = self.task.value(point), progress.verdict == Verdict.OPTIMAL
        better = torch.where(
            is_optimal, (point.x == progress.x).all(-1), value < progress.best_objective
        )
        better = better & self.task.is_feasible(point)
        progress.best = point.x.where(better.unsqueeze(-1), progress.best)
        progress.best_objective = value.where(better, progress.best_objective)
        has_best, ended = progress.has_feasible_point, ~progress.running
        if ended.any():
            if every(ended) and progress.phase in ("interior", "outer"):
                is_lost = (progress.verdict == Verdict.GAVE_UP) & ~has_best
                if is_lost.any():
                    progress.phase, progress.memory = "compromise", {}
                ended = ~is_lost
            elif progress.phase != "ended":
                ended &= has_best | (progress.verdict == Verdict.ROUNDING)
            point = Evaluation(point.problem, progress.best).where(
                ended & has_best & ~better, point
            )
        logs: dict[str, Tensor | float] = {
            "objective": progress.best_objective.nan_to_num(math.nan, math.nan),
            "latest objective": value,
            "optimality": progress.kkt_residual.nan_to_num(math.nan, math.nan),
            **progress.logs,
        }
        return State(point, vars(progress), logs, busy=~ended, settled=ended)

    def _interior(self, point: Evaluation, progress: Progress) -> Evaluation:
        is_asked = isinstance(self.method, InteriorPoint)
        method = self.method if isinstance(self.method, InteriorPoint) else InteriorPoint()
        progress.memory = dict(progress.memory)
        watch = progress.memory.pop("watch", None)
        try:
            shown = interior_iteration(method, self.task, point, progress)
        except Unsuitable as error:
            if is_asked:
                raise ValueError(f"InteriorPoint cannot serve this problem: {error}") from error
            shown = point
            progress.decide(progress.running, Verdict.GAVE_UP)
        if self.task.objective is not self.whole.objective and not is_asked:
            jammed, progress.memory["watch"] = policy.leaves_interior_point(
                self.whole.objective, point.x, shown, progress.kkt_residual, watch
            )
            progress.decide(jammed, Verdict.GAVE_UP)
        if progress.running.any():
            return shown
        gave_up = progress.verdict == Verdict.GAVE_UP
        if gave_up.any() and not every(gave_up):
            progress.remaining = gave_up.nonzero()[:, 0]
        if not is_asked and policy.after_interior_point(point, gave_up):
            afresh = gave_up & ~(progress.kkt_residual < policy.NEAR_OPTIMAL)
            progress.x = self.task.start.x.where(afresh.unsqueeze(-1), progress.x)
            progress.multipliers = tuple(
                y.where(~afresh[..., None], 0.0) for y in progress.multipliers
            )
            progress.kkt_residual = progress.kkt_residual.masked_fill(afresh, math.inf)
            progress.verdict = progress.verdict.masked_fill(gave_up, Verdict.NONE)
            progress.phase, progress.memory = "first point", {}
            self._take_all_kinks(progress, ~afresh)
        return shown

    def _splitter(self) -> Splitting:
        return self.whole.start.problem.remember("splitting", lambda: Splitting(self.whole))

    def _try_splitting(self, progress: Progress) -> None:
        if policy.begins_with_splitting(self.whole, self._outer):
            with contextlib.suppress(Unsuitable):
                progress.memory = self._splitter().first_memory(progress)
                progress.phase = "splitting"
                self.whole.objective.check_derivative(progress.x)
                self.whole.start.problem.announce("Splitting", "it needs the fewest projections")

    def _splitting(self, point: Evaluation, progress: Progress) -> Evaluation:
        shown, fall = self._splitter().run(progress)
        left = progress.running
        if left.any() and every(~left | policy.after_splitting(fall)):
            progress.remaining = None if every(left) else left.nonzero()[:, 0]
            # Multipliers that have not settled may be growing without bound.
            afresh = (left & progress.kkt_residual.isinf()).unsqueeze(-1)
            progress.multipliers = tuple(y.masked_fill(afresh, 0.0) for y in progress.multipliers)
            progress.kkt_residual = progress.kkt_residual.masked_fill(left, math.inf)
            progress.phase, progress.memory = "first point", {}
        return shown

    def _feasibility(self, point: Evaluation, progress: Progress) -> Evaluation:
        """For a first point it goes on while it does well; for a compromise, to the end."""
        task, is_first = self.task, progress.phase == "first point"
        solver = self.solver or (LBFGS() if is_first and task.objective.maps else Default())
        is_near = progress.kkt_residual < policy.NEAR_OPTIMAL
        lacks_point = ~progress.has_feasible_point & (progress.verdict != Verdict.ROUNDING)
        wanted = progress.running & ~is_near if is_first else lacks_point
        found, going = point, wanted & ~task.is_feasible(point)
        if going.any():
            inner = progress.memory.get("inner")
            state = solver.init(point) if inner is None else inner.at(point)
            steps = max(1, _FEASIBILITY_STEPS // solver.stride)
            state, _ = towards_feasible(solver, state, task.is_feasible, wanted, steps)
            found, fall = state.point, 0.01 if is_first else 10 * torch.finfo(point.x.dtype).eps
            progress.x = found.x.where(wanted.unsqueeze(-1), point.x)
            progress.memory = {"inner": state}
            going &= ~task.is_feasible(found)
            if is_first and every(lacks_point & going & policy.is_empty(state) | ~progress.running):
                progress.decide(going, Verdict.GAVE_UP)
                is_first = False
            going &= found.proximity < point.proximity * (1 - fall)
            going = going if state.settled is None else going & ~state.settled
            going &= not (is_first and task.objective.maps)  # plain steps crawl along kinks
        if not going.any():
            progress.phase, progress.memory = "outer" if is_first else "ended", {}
            if is_first:
                start = self._usable_start(found, progress)
                is_newton = policy.begins_with_newton(task, start, bool(is_near.any()))
                progress.x = start.x
                progress.memory = vars(first_memory(self._outer, task, start, progress, is_newton))
                task.objective.check_derivative(start.x)
        return found

    def _outer_iteration(self, point: Evaluation, progress: Progress) -> Evaluation:
        return outer_iteration(self._outer, self.task, point, progress)

    def _usable_start(self, found: Evaluation, progress: Progress) -> Evaluation:
        """A logarithm or a root may have no slope on the edge of the domain, but one beside it."""
        x, usable, duals = found.x, ~progress.running, progress.multipliers[-1]
        step = 1e-3 * root_mean_square(x).where(x.any(-1, keepdim=True), 1.0) * probe(x).abs()
        halfway = found.at((x + self.task.start.x) / 2)
        for point in (found, halfway, found.at(x + step), found.at(x - step), self.task.start):
            value, slope = linearized_objective(self.task.objective, point.x, duals)
            if slope.isnan().any() and self.task.objective.mend(point.x):
                value, slope = linearized_objective(self.task.objective, point.x, duals)
            found = found.where(usable, point)
            usable = usable | value.isfinite() & slope.isfinite().all(-1)
            if every(usable):
                return found
        raise ValueError(
            "the objective or its slope is NaN or infinite at the first feasible point"
        )
