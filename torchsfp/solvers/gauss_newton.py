"""Damped Newton steps on the rows that bind (Levenberg, 1944; Marquardt, 1963; Moré, 1978)."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsfp.linalg.threads import on_host
from torchsfp.linalg.vectors import dot, every, ratio
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.base import Solver, State
from torchsfp.solvers.descent import backtrack, free_entries, has_curved_domain
from torchsfp.solvers.models.base import Model
from torchsfp.solvers.models.choice import binding_choice, binding_model, is_small
from torchsfp.solvers.models.domain import least_in_domain
from torchsfp.solvers.models.spectral import Spectral
from torchsfp.solvers.polyhedral import has_only_equations, is_polyhedral, least_proximity
from torchsfp.solvers.trust import Region, Step, after_step, next_damping

# How many guesses of the active set come before the central path, in small problems and others.
_GUESSES_IF_SMALL, _GUESSES = 20, 2
_GUESSES_AGAIN = 15


class GaussNewton(Solver):
    """MM's step on the rows that bind, kept within a trust region, then a search along it.

    The direction is `−(Σ w Jᵀ (I − ∂P) J + μ D)⁻¹ ∇f` on the entries that a box domain leaves
    free. `D` is the largest diagonal of that matrix so far, so the units of `x` do not matter.
    Where linear inequalities keep changing which of them bind, one step follows the central path.
    The linear solve is dense, sparse or iterative, whichever costs least.

    Examples:
        >>> import torchsfp as sfp
        >>> problem = sfp.Problem(sfp.Constraint(sfp.Point(8.0), lambda x: x**3))
        >>> sfp.solve(problem, [1.0], sfp.GaussNewton()).x.round(decimals=4)
        tensor([2.], dtype=torch.float64)
    """

    patience = 5
    lowers_objectives = True

    def init(self, point: Evaluation) -> State:
        region = point.x.new_tensor(Region(), dtype=torch.float64).expand(*point.x.shape[:-1], -1)
        guesses = torch.full_like(
            region[..., 0], _GUESSES_IF_SMALL if is_small(point) else _GUESSES
        )
        metric = torch.zeros_like(point.x, dtype=torch.float64)
        memory = {"metric": metric, "region": region, "guesses": guesses, "jammed": guesses < 0}
        return State(point, memory)

    def step(self, state: State) -> State:
        point, memory = state.point, state.memory
        if not point.problem.remember("has path", lambda: has_central_path(point)):
            return self.damped_step(point, memory)
        guesses = memory["guesses"]
        due = (guesses <= 0) & (guesses % _GUESSES_AGAIN == 0) & (point.proximity > 0)
        if not due.any():
            stepped = self.damped_step(point, memory)
            # A step that ends the violation has guessed right, which counts under a wrapper.
            is_wrong = stepped.point.proximity > torch.finfo(point.x.dtype).eps * point.proximity
            guesses = guesses - 1 * is_wrong
            # Begun afresh from where the steps have jammed, the path is scaled for the end.
            again = stepped.settled & stepped.memory["jammed"] & (guesses > -_GUESSES_AGAIN)
            memory = {**stepped.memory, "guesses": guesses.masked_fill(again, -_GUESSES_AGAIN)}
            return replace(stepped, memory=memory, settled=stepped.settled & ~again)
        memory = {**memory, "guesses": guesses - 1 * due}
        point.problem.announce("InteriorPoint", "the active set of the linear rows keeps changing")
        end = least_proximity(point, dense=binding_choice(point).kind != "sparse")
        point.problem.announce("GaussNewton", "the central path has ended")
        jumped = State(end, memory, {"step_size": 1.0})
        return jumped if every(due) else jumped.where(due, self.damped_step(point, memory))

    def damped_step(self, point: Evaluation, memory: dict[str, Any]) -> State:
        problem = point.problem
        model = binding_model(point, None if problem.objective is None else point.second_order)
        metric = memory["metric"].fmax(model.own_curvatures(point))
        model.metric = usable_metric(metric, point)
        radius, damping, earlier_decrease = memory["region"].unbind(-1)
        if not every(radius > 0):
            radius = radius.where(radius > 0, _first_radius(point, model))
        direction, damping = newton_direction(model, point, damping, radius)
        predicted_decrease, eps = -dot(point.gradient, direction), torch.finfo(point.x.dtype).eps
        size, slack = point.proximity.abs(), None
        # Rounding hides so small a decrease, but the direction is good while that shrinks.
        is_fine = predicted_decrease <= eps**0.7 * size
        has_arrived = is_fine
        if is_fine.any():
            is_tiny = (direction.abs() <= eps**0.5 * point.x.abs()).all(-1)
            has_arrived = is_fine & (is_tiny | (predicted_decrease <= 0.01 * eps * size))
            if problem.objective is not None:  # stiff terms make much of a tiny step
                has_arrived = is_fine & (direction.abs() <= 4 * eps * point.x.abs()).all(-1)
            is_hemmed_in = 4 * dot(model.metric, direction.double().square()) > radius.square()
            memory = {**memory, "jammed": is_hemmed_in}
            if every(has_arrived):
                return State(point, memory, {"step_size": 0.0}, settled=has_arrived)
            direction = direction * ~has_arrived.unsqueeze(-1)
            slack = is_fine * size * eps**0.5 if problem.is_curved else None
        moved, share = backtrack(point, direction, slack=slack, by_rows=isinstance(model, Spectral))
        if not isinstance(model, Spectral):  # which finds its damping from the radius alone
            damping = next_damping(damping, share)
        length = dot(model.metric, (moved.x - point.x).double().square()).sqrt()
        fall = point.proximity - moved.proximity
        was_fine = is_fine | (earlier_decrease > 0) & (earlier_decrease <= eps**0.7 * size)
        figures = (
            radius,
            damping,
            earlier_decrease,
            predicted_decrease,
            is_fine,
            was_fine,
            share,
            length,
            fall,
        )
        items = torch.stack(figures, -1).reshape(-1, len(figures)).tolist()
        rows = [after_step(Region(*v[:3]), Step(*v[3:]), problem.is_curved) for v in items]
        region = metric.new_tensor(rows).reshape(memory["region"].shape)
        is_futile = region[..., 2] < 0
        jammed = torch.where(is_fine, memory["jammed"], is_futile)
        memory = {**memory, "metric": metric, "region": region, "jammed": jammed}
        return State(moved, memory, {"step_size": share}, settled=has_arrived | is_futile)


def has_central_path(point: Evaluation) -> bool:
    problem = point.problem
    return (
        problem.objective is None
        and is_polyhedral(problem)
        and not has_only_equations(problem, point.x)
        and binding_choice(point).kind in ("sparse", "direct", "spectral")
    )


def usable_metric(metric: Tensor, point: Evaluation) -> Tensor:
    """An entry with no curvature gets one at which its own slope would double it or end it."""
    if on_host(metric) and float(metric.min()) > 0 and float(metric.max()) < math.inf:
        return metric
    metric = metric.nan_to_num(0.0, 0.0)
    if point.problem.objective is not None:
        sizes = point.x.abs().where(point.x != 0, 1.0)
        metric = metric.where(metric > 0, (point.gradient.abs() / sizes).double())
    return metric.where(metric > 0, 1.0)


def _first_radius(point: Evaluation, model: Model) -> Tensor:
    """The length of `x` itself, unless the model is exact or a poor guess would cost a factor."""
    assert model.metric is not None
    length = dot(model.metric, point.x.double().square()).sqrt()
    if point.problem.objective is not None:
        return length.where(length > 0, model.metric.sum(-1).sqrt())
    if point.problem.is_linear or not isinstance(model, Spectral):
        return length + math.inf
    # A start near zero says nothing of how far there is to go, but the residual does.
    return length.where(length > 1e-3 * point.proximity.sqrt(), math.inf)


def newton_direction(
    model: Model, point: Evaluation, damping: Tensor, radius: Tensor
) -> tuple[Tensor, Tensor]:
    """The step, and the damping that it called for."""
    if has_curved_domain(point):
        return least_in_domain(model, point) - point.x, damping
    free, downhill = free_and_downhill(model, point)
    step, needed = model.within(point, free, damping, radius)
    if free is None:
        return -step, needed
    # An entry that the step itself would push through its bound must stay there too.
    for _ in range(3):
        held = free & (step != 0) & (point.problem.into_domain(point.x - step) == point.x)
        held &= point.x - step != point.x
        if not held.any():
            break
        free, downhill = free & ~held, downhill * ~held
        step, needed = model.within(point, free, damping, radius)
    blocked = point.problem.into_domain(point.x - downhill) - point.x
    return torch.where(free, -step, blocked), needed


def free_and_downhill(model: Model, point: Evaluation) -> tuple[Tensor | None, Tensor]:
    """The entries that the best step down the scaled gradient leaves off their bounds, and that
    step. The others follow it on to their bounds."""
    assert model.metric is not None
    if (free := free_entries(point, 0.0)) is None:
        return None, point.gradient
    slope = (point.gradient / model.metric).to(point.x.dtype)
    inner = slope.where(free, 0.0)
    gain = dot(inner, point.gradient.where(free, 0.0))
    # Along a direction with little curvature, the step is that of each entry alone.
    downhill = slope * ratio(gain, dot(inner, model.times(inner)).maximum(gain)).unsqueeze(-1)
    stays_free = free_entries(point, 1.0, downhill)
    assert stays_free is not None
    return free & stays_free, downhill.nan_to_num(0.0, 0.0, 0.0)
