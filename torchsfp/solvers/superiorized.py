"""Superiorization, with restarts and on subvectors (Aragón-Artacho et al., Algorithms 2, 3, 5)."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsfp.basics.inputs import number, whole_number
from torchsfp.linalg.vectors import add_scaled, norm, total
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.base import Solver, State, Wrapper
from torchsfp.solvers.product_space import ProductSpace
from torchsfp.solvers.targets import Subvector, Targets, Vectors

_SHORTEST_WINDOW = 10


class Superiorized(Wrapper):
    """Before each iteration of `solver`, takes shrinking steps that do not raise `objective`.

    There are N steps, of length `c αˡ`. ℓ rises by one for each, and further if the objective would
    exceed its value at the iterate. The r-th restart sets ℓ back to r. The result is the feasible
    iterate where the objective was least.

    Args:
        solver: The method that seeks feasibility.
        objective: A torch function of `x`, a `Subvector`, or a list of them.
        kernel: α, in (0, 1). Default: 0.99.
        scale: c, in the units of `x`. Default: 1.
        perturbations: N. Default: 1.
        restart_every: The iterations between restarts: a number, a sequence, or a function from r =
            0, 1, ... to the next.
        stop_at_feasible: Whether to stop at the first feasible iterate, as the paper does. Default:
            False.
        objective_rtol: Otherwise it goes on until the objective changes by less than this share.
            Default: 1e-06.

    Examples:
        >>> import torch, torchsfp as sfp
        >>> solver = sfp.Superiorized(sfp.CQ(), torch.sum, kernel=0.9)
        >>> sfp.solve(sfp.Problem(sfp.Constraint(sfp.Box(0.5))), [0.7, 0.7], solver).x
        tensor([0.5000, 0.5000], dtype=torch.float64)
    """

    def __init__(
        self,
        solver: Solver,
        objective: Any,
        kernel: float = 0.99,
        scale: float = 1.0,
        perturbations: int = 1,
        restart_every: int | Sequence[int] | Callable[[int], int] | None = None,
        *,
        stop_at_feasible: bool = False,
        objective_rtol: float = 1e-6,
    ) -> None:
        super().__init__(solver)
        listed = objective if isinstance(objective, list | tuple) else [objective]
        self.objective = [
            part if isinstance(part, Subvector) else Subvector(part) for part in listed
        ]
        if not self.objective:
            raise ValueError("Superiorized needs an objective")
        if not isinstance(solver, ProductSpace) and any(p.of is not None for p in self.objective):
            raise ValueError(
                "an objective on a constraint's image needs ProductSpace; for another solver, "
                "write it as a function of x"
            )
        self.kernel = number(kernel, "Superiorized: kernel", 0, 1)
        self.scale = number(scale, "Superiorized: scale", 0)
        self.perturbations = whole_number(perturbations, "Superiorized: perturbations", least=1)
        every: Any = restart_every
        self.restart_every = every.tolist() if hasattr(every, "tolist") else every
        self.stop_at_feasible = stop_at_feasible
        self.objective_rtol = number(
            objective_rtol, "Superiorized: objective_rtol", 0, 1, closed=True
        )
        listed_intervals = isinstance(self.restart_every, Sequence)
        for restart in range(len(self.restart_every) if listed_intervals else 1):
            self._interval(restart)

    def _interval(self, restart: int) -> int | None:
        """How many iterations lie between this restart and the next, if there is a next."""
        every: Any = self.restart_every
        if isinstance(every, Sequence):
            every = every[restart] if restart < len(every) else None
        elif callable(every):
            every = every(restart)
        return (
            None if every is None else whole_number(every, "Superiorized: restart_every", least=1)
        )

    def _targets(self, point: Evaluation) -> Targets:
        return point.problem.remember(self, lambda: Targets(self.objective, point))

    def objective_at(self, point: Evaluation) -> Tensor:
        return total(self._targets(point).values_at(point))

    def init(self, point: Evaluation) -> State:
        inner = self.solver.init(point)
        values = self._targets(point).values_at(inner.point)
        objective = total(values)
        if not objective.isfinite().all():
            raise ValueError("Superiorized: the objective is NaN or infinite at x0")
        memory = {
            "inner": inner,
            "level": torch.full_like(objective, -1, dtype=torch.long),
            "first": objective,
            "checked": objective,
            "checked_length": torch.full_like(objective, self.scale),
            **dict.fromkeys(("restarts", "since_restart", "since_check"), 0),
        }
        busy = None if self.stop_at_feasible else torch.ones_like(objective, dtype=torch.bool)
        return State(inner.point, memory, {**inner.logs, **_objective_logs(values)}, busy)

    def step(self, state: State) -> State:
        memory, targets = dict(state.memory), self._targets(state.point)
        vectors, ceilings = targets.vectors(state.point), None
        for _ in range(self.perturbations):
            values, directions = targets.nonascending(vectors)
            ceilings = ceilings or values
            vectors, memory["level"], length = self._search(
                targets, vectors, directions, ceilings, memory["level"] + 1
            )
        memory["inner"] = inner = self._basic_step(memory["inner"], state.point, vectors)
        values = targets.values_at(inner.point)

        memory["since_restart"] += 1
        memory["since_check"] += 1
        interval = self._interval(memory["restarts"])
        if restarts := memory["since_restart"] == interval:
            memory.update(restarts=memory["restarts"] + 1, since_restart=0)
            memory["level"] = torch.full_like(memory["level"], memory["restarts"])
        busy = state.busy
        # Like is compared with like: between restarts the objective goes up and down.
        if (
            busy is not None
            and memory["since_check"] >= _SHORTEST_WINDOW
            and (restarts or not interval)
        ):
            busy = self._unsettled(memory, total(values), length, inner.point.x)
            memory.update(checked=total(values), checked_length=length, since_check=0)
        logs = {**inner.logs, **_objective_logs(values)}
        logs.update(perturbation_size=length, restarts=float(memory["restarts"]))
        return State(inner.point, memory, logs, busy, inner.stuck)

    def _unsettled(
        self, memory: dict[str, Any], objective: Tensor, length: Tensor, x: Tensor
    ) -> Tensor:
        """Whether the objective has changed since the last check, or may yet."""
        share = max(self.objective_rtol, 10 * torch.finfo(objective.dtype).eps)
        size = torch.maximum(objective.abs(), 1e-3 * (memory["first"] - objective).abs())
        changed = (objective - memory["checked"]).abs() > share * size
        # While the search refuses the longest steps, each restart repeats the one before, and an
        # unchanged objective says nothing of what shorter steps will do.
        repeated = (length >= memory["checked_length"]) & (length > share * norm(x))
        return changed | repeated

    def _basic_step(self, inner: State, point: Evaluation, vectors: Vectors) -> State:
        moved = point if vectors[None] is point.x else point.at(vectors[None])
        if isinstance(self.solver, ProductSpace):
            shifts = {k: y - moved.linearized[k][0] for k, y in vectors.items() if k is not None}
            return self.solver.step(inner.at(moved), shifts)
        return self.solver.step(inner.at(moved))

    def _search(
        self,
        targets: Targets,
        vectors: Vectors,
        directions: Vectors,
        ceilings: list[Tensor],
        first: Tensor,
    ) -> tuple[Vectors, Tensor, Tensor]:
        """Step by the first level from `first` on that raises no objective above its ceiling.

        Doubling and halving find the level that counting up would, for a convex objective. An
        item whose step shrinks to nothing does not move, and does not lose its level.
        """
        like = vectors[None]

        def length_at(level: Tensor) -> Tensor:
            return self.scale * (math.log(self.kernel) * level.to(like.dtype)).exp()

        def moved_by(length: Tensor) -> Vectors:
            return vectors | {k: add_scaled(vectors[k], length, d) for k, d in directions.items()}

        def accepts(trial: Vectors) -> Tensor:
            pairs = zip(targets.values(trial), ceilings, strict=True)
            return torch.stack([value <= ceiling for value, ceiling in pairs]).all(0)

        longest = length_at(first)
        trial = moved_by(longest)
        found = accepts(trial)
        if found.all():
            return trial, first, longest
        size = total([norm(vectors[k]) for k in directions])
        limits = torch.finfo(like.dtype)
        shortest = (limits.eps**0.75 * torch.maximum(size, longest)).clamp(min=limits.tiny)
        last = ((shortest.log() - math.log(self.scale)) / math.log(self.kernel)).nan_to_num(0, 0, 0)
        last = last.long()
        rejected, accepted, stride = torch.where(found, first - 1, first), first, 1
        while True:
            going = torch.where(found, accepted - rejected > 1, rejected < last)
            if not going.any():
                length = length_at(accepted) * found
                return moved_by(length), accepted, length
            level = torch.where(found, (rejected + accepted) // 2, last.minimum(rejected + stride))
            good = accepts(moved_by(length_at(level))) & going
            accepted, found = torch.where(good, level, accepted), found | good
            rejected, stride = torch.where(going & ~good, level, rejected), 2 * stride


def _objective_logs(values: list[Tensor]) -> dict[str, Tensor | float]:
    parts = {f"objective/{k}": value for k, value in enumerate(values)} if len(values) > 1 else {}
    return {"objective": total(values), **parts}
