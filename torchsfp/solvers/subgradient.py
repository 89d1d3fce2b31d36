"""Cyclic and simultaneous subgradient projections (Bonacker et al.)."""

import torch
from torch import Tensor

from torchsfp.basics.inputs import number, one_of
from torchsfp.derivatives.jacobians import MatrixMap
from torchsfp.linalg.vectors import ratio, total
from torchsfp.problem.evaluation import Evaluation
from torchsfp.sets.boxes import Intervals
from torchsfp.solvers.base import Solver, State
from torchsfp.solvers.operators import squared_row_norms, subgradient_step
from torchsfp.solvers.perturbations import Perturbation


class SubgradientProjection(Solver):
    """Projections on to the tangent planes of violated inequalities.

    `x ← x − λ g(x) ∇g(x) / ‖∇g(x)‖²` for violated inequalities `g(x) ≤ 0`.

    Each component of a map under a `Box` or `Point` is one inequality; under another set, `g` is
    the distance to it. "cyclic" control takes the next violated inequality in each iteration, and
    "simultaneous" control averages over those violated by more than `tol`. Weights play no part.
    With a `perturbation`, the history's `perturbed` is 1 for the iterations in which it fired.

    Args:
        control: "simultaneous" or "cyclic". Default: "simultaneous".
        relaxation: λ, in (0, 2). Default: 1.
        perturbation: A `HeavyBall` or a `SurrogateConstraint`, which cuts zigzags short.

    Examples:
        >>> import torchsfp as sfp
        >>> problem = sfp.Problem(sfp.Constraint(sfp.Box(upper=1.0), lambda x: x.abs().sum()))
        >>> sfp.solve(problem, [2.0, 3.0], sfp.SubgradientProjection()).status
        <Status.FEASIBLE: 'feasible'>
    """

    stuck_reason = "a violated constraint has a zero subgradient; if it is convex, it cannot be met"

    def __init__(
        self,
        control: str = "simultaneous",
        relaxation: float = 1.0,
        perturbation: Perturbation | None = None,
    ) -> None:
        name = "SubgradientProjection"
        self.control = one_of(control, f"{name}: control", ["cyclic", "simultaneous"])
        self.relaxation = number(relaxation, f"{name}: relaxation", 0, 2)
        if not isinstance(perturbation, Perturbation | None):
            raise TypeError(f"{name}: perturbation must be HeavyBall or SurrogateConstraint")
        self.perturbation = perturbation

    @property
    def patience(self) -> int:  # type: ignore[override]
        # One inequality at a time lowers the proximity only now and then. Both numbers have many
        # divisors, so that an orbit of a short period is seen to return to where it was.
        return 240 if self.control == "cyclic" else 60

    def init(self, point: Evaluation) -> State:
        point.problem.require_euclidean(self)
        cursor = torch.zeros_like(point.proximity, dtype=torch.long)
        memory = {"cursor": cursor, "previous": torch.zeros_like(point.x), "zigzag": cursor > 0}
        return State(point, memory)

    def step(self, state: State) -> State:
        point, memory, perturbation = state.point, state.memory, self.perturbation
        step, cursor, stuck = self._projection_step(point, memory["cursor"])
        move = self.relaxation * step
        if perturbation is None:
            return State(point.at(point.x + move), {**memory, "cursor": cursor}, stuck=stuck)
        zigzag = perturbation.zigzags(memory["previous"], step)
        # An outer perturbation has taken a step's place, so a plain step must follow it (3.5).
        fires = zigzag if perturbation.inner else zigzag & ~memory["zigzag"]
        jump = torch.where(fires.unsqueeze(-1), perturbation.vector(memory["previous"], step), 0.0)
        if not perturbation.inner:
            move = torch.where(fires.unsqueeze(-1), jump, move)
        elif fires.any():
            point = point.at(point.x + jump)
            step, cursor, stuck = self._projection_step(point, memory["cursor"])
            move = self.relaxation * step
        memory = {"cursor": cursor, "previous": step, "zigzag": zigzag}
        return State(point.at(point.x + move), memory, {"perturbed": fires}, stuck=stuck)

    def _projection_step(self, point: Evaluation, cursor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The unrelaxed step, where the cycle goes on, and whether a subgradient was zero."""
        if self.control == "cyclic":
            return _next_violated(point, cursor)
        step, stuck = _all_violated(point)
        return step, cursor, stuck


def _is_by_component(point: Evaluation, k: int) -> bool:
    return isinstance(point.problem.terms[k].set, Intervals) and point.images[k].shape[-1] > 1


def _next_violated(point: Evaluation, cursor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    flags = [
        r != 0 if _is_by_component(point, k) else (r != 0).any(-1, keepdim=True)
        for k, r in enumerate(point.residuals)
    ]
    violated = torch.cat(flags, -1)
    count = violated.shape[-1]
    positions = torch.arange(count, device=violated.device)
    wait = torch.where(violated, (positions - cursor.unsqueeze(-1)) % count, count)
    chosen = wait.argmin(-1, keepdim=True)
    masks = (positions == chosen).split([flag.shape[-1] for flag in flags], -1)
    residuals = [mask * residual for mask, residual in zip(masks, point.residuals, strict=True)]
    lengths = [residual.shape[-1] for residual in residuals]
    step, stuck = subgradient_step(
        torch.cat(residuals, -1), lambda y: point.adjoint(point.by_map([*y.split(lengths, -1)]))
    )
    return step, chosen.squeeze(-1) + 1, stuck


def _beyond_tol(point: Evaluation) -> list[Tensor]:
    """The residuals, but zero for what is met: it would shorten the mean step and add nothing.

    Where all is met and the run goes on, every residual counts.
    """
    if not (tol := point.problem.tol):
        return point.residuals
    limit = tol * (torch.stack(point.distances).amax(0) > tol).to(point.x.dtype).unsqueeze(-1)
    residuals = []
    for k, (residual, distance) in enumerate(zip(point.residuals, point.distances, strict=True)):
        counts = distance.unsqueeze(-1) > limit
        if _is_by_component(point, k):  # components below this cannot add up to more than tol
            counts = counts & (residual.abs() > limit / residual.shape[-1] ** 0.5)
        residuals.append(residual * counts)
    return residuals


def _all_violated(point: Evaluation) -> tuple[Tensor, Tensor]:
    problem = point.problem
    steps, violated, flat = [], [], []
    for k, (term, residual) in enumerate(zip(problem.terms, _beyond_tol(point), strict=True)):
        jacobian = point.linearized[term.source][1]
        if _is_by_component(point, k):
            is_matrix = isinstance(problem.maps[term.source], MatrixMap)
            norms = (
                squared_row_norms(problem, term.source)
                if is_matrix
                else jacobian.squared_row_norms()
            )
            steps.append(-jacobian.adjoint(ratio(residual, norms.to(residual.dtype))))
            violated.append((residual != 0).sum(-1))
            flat.append(((residual != 0) & (norms == 0)).sum(-1))
        else:
            step, stuck = subgradient_step(residual, jacobian.adjoint)
            steps.append(step)
            violated.append((residual != 0).any(-1).long())
            flat.append(stuck.long())
    return total(steps) / total(violated).clamp(min=1).unsqueeze(-1), total(flat) > 0
