"""Damped Newton steps on the rows that bind (Levenberg, 1944; Marquardt, 1963; Moré, 1978)."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg.arrays import Values
from torchsfp.linalg.threads import on_host
from torchsfp.linalg.vectors import dot, every, ratio
from torchsfp.problem.evaluation import Evaluation
from torchsfp.solvers.base import Solver, State
from torchsfp.solvers.descent import backtrack, free_entries, has_curved_domain
from torchsfp.solvers.further_steps import further_steps
from torchsfp.solvers.models.base import Model
from torchsfp.solvers.models.choice import binding_choice, binding_model, is_small
from torchsfp.solvers.models.domain import least_in_domain
from torchsfp.solvers.models.spectral import Spectral
from torchsfp.solvers.polyhedral import has_only_equations, is_polyhedral, least_proximity
from torchsfp.solvers.trust import Forecast, Region, Step, after_step, forecast, next_damping

# How many guesses of the active set come before the central path, in small problems and others.
_GUESSES_IF_SMALL, _GUESSES = 20, 2
_GUESSES_AGAIN = 15


class GaussNewton(Solver):
    """MM's step on the rows that bind, kept within a trust region, then a search along it.

    The direction is `−(Σ w Jᵀ (I − ∂P) J + μ D)⁻¹ ∇f` on the entries that a box domain leaves
    free. `D` is the largest diagonal of that matrix so far, so the units of `x` do not matter.
    Where linear inequalities keep changing which of them bind, one step follows the central path.
    The linear solve is dense, sparse or iterative, whichever costs least. A small nonlinear
    problem takes chord or BFGS steps too from each Jacobian.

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
        end = least_proximity(point)
        point.problem.announce("GaussNewton", "the central path has ended")
        jumped = State(end, memory, {"step_size": 1.0})
        return jumped if every(due) else jumped.where(due, self.damped_step(point, memory))

    @np.errstate(all="ignore")
    def damped_step(self, point: Evaluation, memory: dict[str, Any]) -> State:
        problem = point.problem
        model = binding_model(point, None if problem.objective is None else point.second_order)
        arrays, of, tensor = model.arrays, model.arrays.of, model.arrays.tensor
        metric = memory["metric"].fmax(model.own_curvatures(point))
        model.metric = usable_metric(metric, point)
        radius, damping, earlier_decrease = arrays.unbind(memory["region"])
        if not arrays.every(radius > 0):
            radius = arrays.choose(radius > 0, radius, _first_radius(point, model))
        direction, damping = newton_direction(model, point, damping, radius)
        ahead, jammed = forecast(point, direction, arrays), of(memory["jammed"])
        if arrays.some(ahead.is_fine):
            jammed = 2 * _length(model, direction) > radius  # hemmed in by the region
            if arrays.every(ahead.has_arrived):
                memory = {**memory, "jammed": tensor(jammed)}
                return State(point, memory, {"step_size": 0.0}, settled=tensor(ahead.has_arrived))
            direction = direction * tensor(~ahead.has_arrived[..., None])
        moved, share = _searched(point, direction, model, ahead)
        if not isinstance(model, Spectral):
            damping = of(next_damping(tensor(damping), share))
        items = arrays.by_item(
            *(radius, damping, earlier_decrease),
            ahead.decrease,
            ahead.hidden_decrease,
            of(share),
            _length(model, moved.x - point.x),
            of(point.proximity) - of(moved.proximity),
        )
        rows = [after_step(Region(*v[:3]), Step(*v[3:]), problem.is_curved) for v in items]
        region = arrays.from_items(rows, metric)
        is_futile = region[..., 2] < 0
        jammed = tensor(arrays.choose(ahead.is_fine, jammed, is_futile))
        memory = {**memory, "metric": metric, "region": tensor(region), "jammed": jammed}
        settled = tensor(ahead.has_arrived | is_futile)
        return State(moved, memory, {"step_size": share}, settled=settled)


def _searched(
    point: Evaluation, direction: Tensor, model: Model, ahead: Forecast
) -> tuple[Evaluation, Tensor]:
    slack = None if ahead.slack is None else model.arrays.tensor(ahead.slack)
    if not isinstance(model, Spectral):
        return backtrack(point, direction, slack=slack)
    improve = None
    # With an objective, or on linear maps, the model is exact to second order already.
    if model.last_step is not None and not point.problem.is_linear and model.second is None:
        improve = functools.partial(further_steps, point, model.last_step, ahead)
    return backtrack(point, direction, slack=slack, by_rows=True, improve=improve)


def _length(model: Model, step: Tensor) -> Values:
    assert model.metric is not None
    arrays = model.arrays
    return arrays.dot(arrays.of(model.metric), arrays.of(step.double()) ** 2) ** 0.5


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
    if on_host(metric):
        least, most = torch.aminmax(metric)
        if least.item() > 0 and most.item() < math.inf:
            return metric
    metric = metric.nan_to_num(0.0, 0.0)
    if point.problem.objective is not None:
        sizes = point.x.abs().where(point.x != 0, 1.0)
        metric = metric.where(metric > 0, (point.gradient.abs() / sizes).double())
    return metric.where(metric > 0, 1.0)


def _first_radius(point: Evaluation, model: Model) -> Values:
    """The length of `x` itself, unless the model is exact or a poor guess would cost a factor."""
    assert model.metric is not None
    arrays, length = model.arrays, _length(model, point.x)
    if point.problem.objective is not None:
        return arrays.choose(length > 0, length, arrays.of(model.metric).sum(-1) ** 0.5)
    if point.problem.is_linear or not isinstance(model, Spectral):
        return length + math.inf
    # A start near zero says nothing of how far there is to go, but the residual does.
    says_enough = length > 1e-3 * arrays.of(point.proximity) ** 0.5
    return arrays.choose(says_enough, length, length + math.inf)


def newton_direction(
    model: Model, point: Evaluation, damping: Values, radius: Values
) -> tuple[Tensor, Values]:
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
