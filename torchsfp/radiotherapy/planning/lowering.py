"""Lowering an objective by `minimize`, while bounds hold."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsfp.drivers.minimize import minimize
from torchsfp.methods.augmented_lagrangian.method import AugmentedLagrangian
from torchsfp.problem.statement import Constraint, Problem
from torchsfp.radiotherapy.planning.dose_bounds import DoseBound, images_of
from torchsfp.radiotherapy.planning.stacking import Preference, Stack
from torchsfp.radiotherapy.planning.stages import Stages
from torchsfp.solvers.lbfgs import LBFGS
from torchsfp.solvers.working_set import WorkingSet

_ATTEMPTS = 3
# At first an earlier objective outweighs the new one by so much.
_PRECEDENCE = 15.0


def roughly(atol: float, rtol: float, most: int, fewest: int = 3) -> AugmentedLagrangian:
    """Until the objective has settled. Such an answer comes sooner under a small penalty."""
    return AugmentedLagrangian(
        penalty=50.0,
        objective_atol=atol,
        objective_rtol=rtol,
        min_outer=fewest,
        max_outer=most,
        entrywise=True,
    )


def inner_steps(held: Sequence[DoseBound]) -> int:
    """Between two checks of all rows. A robust plan's check reads every scenario."""
    return 25 if any(bound.scenarios > 1 for bound in held) else 15


class Aim(NamedTuple):
    """`margin` is how far inside the limits the method aims, in Gy, which it pays for."""

    objective: Callable[[Tensor], Tensor]
    method: AugmentedLagrangian
    margin: float
    preferences: Sequence[Preference] = ()
    keeps_cool: bool = False
    """Whether the objective itself keeps tissue that is now well below its limits from them."""
    size: float = 1.0
    """About how hard the objective presses, where a mean dose presses with 1."""
    insists: bool = True
    """Whether a solve that finds no feasible point is tried again with a narrower margin."""
    on_found: Callable[[Stack, Sequence[Tensor], Tensor], None] | None = None
    """It is told the constraints, their multipliers and the weights."""


def lowest(stages: Stages, held: Sequence[DoseBound], aim: Aim, start: Tensor) -> Tensor | None:
    """Weights under which `held` holds, or None. The caller must `stop_if_cut_short`."""
    margin = min([aim.margin, *(bound.room / 3 for bound in held)])
    # A limit that was set from this plan may be out of reach once other voxels are exempt.
    is_tight = any(bound.is_tight for bound in held)
    near = [start] if aim.keeps_cool else []
    stated = [bound.on_fewer_voxels(start, is_tight, near) for bound in held]
    # A voxel has a row in each scenario, and they press together.
    scenarios = max([1, *(bound.scenarios for bound in held)])
    method = replace(aim.method, penalty=aim.method.penalty / scenarios)
    for _ in range(_ATTEMPTS):
        stack = Stack(stages.influence, stated, margin, aim.preferences)
        x = start.to(stages.dtype)
        result = minimize(
            aim.objective,
            Problem(stack.constraints or Constraint(stages.domain), stages.domain),
            x,
            WorkingSet(LBFGS(), steps=inner_steps(held)),
            method=method,
            multipliers=_first_multipliers(stages, stack, x, aim.size) if is_tight else None,
            # Being within a bound's margin means meeting its goal.
            tol=0.99 * min([margin, *(bound.own_margin(margin) for bound in held)]),
            **stages.options(),
        )
        found = stages.as_weights(result.x)
        stages.ran_out |= bool(result.iterations > (method.max_outer or math.inf))
        if result.status == "feasible" and not any(stages.shortfalls(held, found)):
            assert result.multipliers is not None
            pressed = stack.rows(result.multipliers)
            stages.pressures = {b.text: float(y.abs().sum()) for b, y in pressed if b.is_tight}
            if aim.on_found is not None:
                aim.on_found(stack, result.multipliers, found)
            return found
        if stages.cut_short is not None or is_tight:
            break
        if result.status == "feasible":
            stated, start = [bound.on_fewer_voxels(start, is_tight) for bound in held], found
        elif aim.insists:  # tight goals leave no room for a wide margin
            margin /= 8
        else:
            break
    return None


def _first_multipliers(stages: Stages, stack: Stack, x: Tensor, size: float) -> list[Tensor]:
    """The tight bounds press in the proportions of the last solve, whose objective had 1.

    So the plan stays near that optimum. From zero it would drift away, and be slow to return.
    """
    images = images_of(stack.constraints, x)
    multipliers = list(map(torch.zeros_like, images))
    factor = size * max(1.0, _PRECEDENCE / max([1.0, *stages.pressures.values()]))
    for (bound, y), (_, doses) in zip(stack.rows(multipliers), stack.rows(images), strict=True):
        if bound.is_tight and len(doses):
            binds = bound.sign * doses >= (bound.sign * doses).max() - bound.room
            y += binds * (bound.sign * factor * stages.pressures.get(bound.text, 1.0) / binds.sum())
    return multipliers
