"""Meeting goals, and choosing what gives way when they cannot all hold."""

from collections.abc import Sequence
from dataclasses import replace

from torchsfp.problem.statement import Problem
from torchsfp.radiotherapy.planning.dose_bounds import DoseBound
from torchsfp.radiotherapy.planning.methods import by_voxel
from torchsfp.radiotherapy.planning.stages import Stages, Stopped

# As shares of the dose scale. A wide margin gets inside the limits soonest, but tight goals
# leave no room for it.
MARGINS = (5e-3, 1.25e-3, 3e-4, 7e-5, 1e-5)
# A shortfall of so many margins is not the margin's doing.
_CLEAR_CONFLICT = 8
_LOWER_PRIORITY_WEIGHTS = (3e-2, 1e-3, 3e-5)


def meet(stages: Stages, bounds: Sequence[DoseBound], margins: Sequence[float] = MARGINS) -> bool:
    """Whether all `bounds` came to hold. If not, `stages.x` is their least-squares compromise."""
    if _close_in(stages, bounds, margins):
        return True
    if not any(bound.allowed for bound in bounds):
        return False
    # A dose-volume goal keeps exempting the voxels that it began with, which may be a poor choice.
    # With none exempt the problem is convex, and those left furthest out are the costliest to fix.
    first, met = stages.x, False
    try:
        stages.pursue([replace(bound, allowed=0) for bound in bounds], MARGINS[0] * stages.scale)
        met = _close_in(stages, bounds, margins)
    finally:
        if not met:
            miss = Problem([by_voxel(bound, 0.0) for bound in bounds])
            stages.x = min(first, stages.x, key=lambda x: float(miss(x)))
    return met


def approach(stages: Stages, bounds: Sequence[DoseBound]) -> None:
    """One solve for easier `bounds`, as a start. The goals are not followed in it."""
    easier = replace(stages, goals=())
    try:
        easier.pursue(bounds, MARGINS[0] * stages.scale)
    finally:
        stages.x = easier.x


def _close_in(stages: Stages, bounds: Sequence[DoseBound], margins: Sequence[float]) -> bool:
    for share in margins:
        margin = share * stages.scale
        if stages.pursue(bounds, margin):
            return True
        if max(stages.shortfalls(bounds)) > _CLEAR_CONFLICT * margin:
            break
    return False


def meet_in_order(stages: Stages, levels: list[list[DoseBound]], *, saves_goals: bool) -> None:
    """No level gives way to a later one. Within a level the miss is shared by least squares.

    With `saves_goals`, goals that this leaves missed are then tried one by one, the nearest first.
    """
    # Mostly it is the last level alone that must give way.
    settled = [bound for level in levels[:-1] for bound in level]
    is_last_alone = len(levels) > 2 and _try(stages, settled)
    settled, levels = (settled, levels[-1:]) if is_last_alone else ([], levels)
    for level in levels:
        _meet_beneath(stages, settled, level)
        while saves_goals and len(missed := _missed(stages, level)) > 1:
            met = [bound for bound in level if bound not in missed]
            if not _try(stages, [*settled, *met, missed[0]]):
                break
            settled += [*met, missed[0]]
            level = missed[1:]
            _meet_beneath(stages, settled, level)
        settled += as_reached(stages, level)


def _missed(stages: Stages, bounds: list[DoseBound]) -> list[DoseBound]:
    misses = dict(zip(bounds, stages.shortfalls(bounds), strict=True))
    return sorted(
        (b for b in bounds if misses[b]), key=lambda b: misses[b] / (abs(b.limit) + misses[b])
    )


def _try(stages: Stages, bounds: list[DoseBound]) -> bool:
    return stages.attempt(lambda: _close_in(stages, bounds, MARGINS))


def _meet_beneath(stages: Stages, settled: list[DoseBound], level: list[DoseBound]) -> None:
    """Do the best for `level` while `settled` holds, by weighing it less and less."""
    if not settled:
        meet(stages, level)
        return
    is_known_to_conflict = {*settled, *level} >= set(stages.goals)
    safe, holds = stages.x, False
    try:
        if not is_known_to_conflict and meet(stages, settled + level):
            holds = True
            return
        for weight in _LOWER_PRIORITY_WEIGHTS if stages.method.honours_weights else ():
            if not any(stages.shortfalls(settled)):
                break
            lighter = [replace(bound, weight=bound.weight * weight) for bound in level]
            stages.pursue(settled + lighter, MARGINS[1] * stages.scale)
        holds = meet(stages, settled)
    except Stopped:
        holds = not any(stages.shortfalls(settled))
        raise
    finally:
        stages.x = stages.x if holds else safe


def as_reached(stages: Stages, bounds: Sequence[DoseBound]) -> list[DoseBound]:
    """The bounds, with each missed limit moved to just beyond where the plan has got."""
    room = MARGINS[0] * stages.scale
    return [
        bound.with_limit(bound.limit + (shortfall + room) * bound.sign) if shortfall else bound
        for bound, shortfall in zip(bounds, stages.shortfalls(bounds), strict=True)
    ]
