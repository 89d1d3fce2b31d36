"""The method of multipliers as a solver (Hestenes, 1969; Powell, 1969; Rockafellar, 1973)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsfp.drivers.multipliers.memory import Memory, Verdict
from torchsfp.drivers.multipliers.optimality import linearized_objective
from torchsfp.drivers.multipliers.path import end_of_path
from torchsfp.drivers.multipliers.penalties import whole_objective
from torchsfp.drivers.multipliers.restoring import towards_feasible
from torchsfp.drivers.multipliers.rounds import Accuracy, Rounds
from torchsfp.drivers.multipliers.weights import root_mean_square
from torchsfp.linalg.vectors import every, probe
from torchsfp.objectives.envelope import Kinked
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.base import Solver, State
from torchsfp.solvers.default import Default

_SEEKING_STEPS = 30
_NEAR_OPTIMAL = 1e-2


class Multipliers(Solver):
    """Finds a feasible point, and then goes round: lower the shifted problem, update the shifts.

    The iterates approach the feasible set from outside, so now and then the state shows a feasible
    point near the latest one instead. If none was ever found, it ends at the best compromise.
    """

    keeps_finished_items = True
    patience = 1000  # it tells the loop when it has ended

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        solver: Solver | None,
        accuracy: Accuracy | None,
        first: Sequence[Tensor] | None,
    ) -> None:
        self.first = first
        self.function, self.solver, self.accuracy = function, solver, accuracy

    def __repr__(self) -> str:
        return f"Multipliers({self.solver!r})"

    def objective_at(self, point: Evaluation) -> Tensor:
        return whole_objective(self.objective, point)

    def init(self, point: Evaluation) -> State:
        x, unknown = point.x, torch.full_like(point.proximity, math.inf)
        self.objective, self.start = Kinked(self.function, x), point
        self.rounds = Rounds(self.objective, self.solver, point, self.accuracy)
        duals = x.new_zeros(*x.shape[:-1], self.objective.size)
        y = (*(self.first or map(torch.zeros_like, point.images)), duals)
        verdict = torch.zeros_like(unknown, dtype=torch.long)
        return self._showing(point, Memory("open", x, y, x, unknown, unknown, verdict))

    def step(self, state: State) -> State:
        memory = Memory(**state.memory)
        phase = {"open": self._open, "seek": self._seek, "lower": self._lower}[memory.phase]
        point = state.point
        point = point if point.x is memory.x else Evaluation(point.problem, memory.x)
        return self._showing(phase(point, memory), memory)

    def _showing(self, point: Evaluation, memory: Memory) -> State:
        """Note the best feasible point, which is also the result of an item that has ended."""
        value, feasible = self.objective_at(point), self.rounds.is_feasible(point)
        is_new_optimum = (memory.verdict == Verdict.OPTIMAL) & (point.x == memory.x).all(-1)
        better = feasible & (
            (value < memory.least) & (memory.verdict != Verdict.OPTIMAL) | is_new_optimum
        )
        memory.best = point.x.where(better.unsqueeze(-1), memory.best)
        memory.least = value.where(better, memory.least)
        has_best = memory.least < math.inf
        ended = ~memory.running & (has_best | (memory.verdict == Verdict.ROUNDING))
        ended |= ~memory.running & every(~memory.running) & (memory.phase == "lower")
        point = Evaluation(point.problem, memory.best).where(ended & has_best & ~better, point)
        logs: dict[str, Tensor | float] = {
            "objective": memory.least.where(has_best, math.nan),
            "latest objective": value,
            "optimality": memory.error.where(memory.error < math.inf, math.nan),
        }
        return State(point, vars(memory), logs, busy=~ended, settled=ended)

    def _open(self, point: Evaluation, memory: Memory) -> Evaluation:
        if self.solver is None and (end := end_of_path(self.objective, point)) is not None:
            found, trial = point.at(end[0]), replace(memory, multipliers=end[1], phase="lower")
            shown = self.rounds.begin_near_optimum(found, trial)
            if every(trial.error < _NEAR_OPTIMAL):
                vars(memory).update(vars(trial))
                return shown
        memory.phase = "seek"
        return self._seek(point, memory)

    def _seek(self, point: Evaluation, memory: Memory) -> Evaluation:
        """Before the rounds it goes on while it does well; after them, to the end."""
        solver = self.solver or Default()
        state = solver.init(point) if memory.inner is None else memory.inner.at(point)
        wanted = (memory.least == math.inf) & (memory.verdict != Verdict.ROUNDING)
        steps = max(1, _SEEKING_STEPS // solver.stride)
        state, _ = towards_feasible(solver, state, self.rounds.is_feasible, wanted, steps)
        found, fall = state.point, 10 * torch.finfo(point.x.dtype).eps if memory.rounds else 0.01
        memory.x, memory.inner = found.x.where(wanted.unsqueeze(-1), memory.x), state
        going = wanted & ~self.rounds.is_feasible(found)
        going &= found.proximity < point.proximity * (1 - fall)
        if not (going if state.settled is None else going & ~state.settled).any():
            memory.phase, memory.inner = "lower", None
            if not memory.rounds:
                self.rounds.begin(self._usable_start(found, memory), memory)
                self.objective.check_derivative(memory.x)
        return found

    def _lower(self, point: Evaluation, memory: Memory) -> Evaluation:
        shown = self.rounds.advance(point, memory)
        is_lost = (memory.verdict == Verdict.GAVE_UP) & (memory.least == math.inf)
        if not memory.running.any() and is_lost.any():
            memory.phase, memory.inner = "seek", None
        return shown

    def _usable_start(self, found: Evaluation, memory: Memory) -> Evaluation:
        """A logarithm or a root may have no slope on the edge of the domain, but one beside it."""
        x, usable = found.x, torch.zeros_like(memory.running)
        step = 1e-3 * root_mean_square(x).where(x.any(-1, keepdim=True), 1.0) * probe(x).abs()
        for point in (found, found.at(x + step), found.at(x - step), self.start):
            value, slope = linearized_objective(self.objective, point.x, memory.multipliers[-1])
            found = found.where(usable, point)
            usable = usable | value.isfinite() & slope.isfinite().all(-1)
            if every(usable):
                return found
        raise ValueError(
            "the objective or its slope is NaN or infinite at the first feasible point"
        )
