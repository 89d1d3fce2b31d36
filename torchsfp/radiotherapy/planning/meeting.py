"""Meeting goals, and choosing what gives way when they cannot all hold."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

from torchsfp.problem import Problem
from torchsfp.radiotherapy.planning.aims import Aim
from torchsfp.radiotherapy.planning.methods import by_voxel
from torchsfp.radiotherapy.planning.stages import Stages, Stopped

# As shares of the dose scale. A wide margin gets inside the limits soonest, but tight goals
# leave no room for it.
MARGINS = (5e-3, 1.25e-3, 3e-4, 7e-5, 1e-5)
# A shortfall of so many margins is not the margin's doing.
_CLEAR_CONFLICT = 8
_LOWER_PRIORITY_WEIGHTS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)


def meet(stages: Stages, aims: Sequence[Aim], margins: Sequence[float] = MARGINS) -> bool:
    """Whether all of `aims` came to hold. If not, `stages.x` is their least-squares compromise."""
    if _close_in(stages, aims, margins):
        return True
    if not any(aim.allowed for aim in aims):
        return False
    # A dose-volume goal keeps exempting the voxels that it began with, which may be a poor choice.
    # With none exempt the problem is convex, and those left furthest out are the costliest to fix.
    first, met = stages.x, False
    try:
        stages.pursue([replace(aim, allowed=0) for aim in aims], MARGINS[0] * stages.scale)
        met = _close_in(stages, aims, margins)
    finally:
        if not met:
            miss = Problem([by_voxel(aim, 0.0) for aim in aims])
            stages.x = min(first, stages.x, key=lambda x: float(miss(x)))
    return met


def _close_in(stages: Stages, aims: Sequence[Aim], margins: Sequence[float]) -> bool:
    for share in margins:
        margin = share * stages.scale
        if stages.pursue(aims, margin):
            return True
        if max(stages.shortfalls(aims)) > _CLEAR_CONFLICT * margin:
            break
    return False


def meet_in_order(stages: Stages, aims: Sequence[Aim]) -> bool:
    """As `meet`, but no goal gives way to one of lower priority."""
    if meet(stages, aims):
        return True
    ordered = sorted(aims, key=lambda aim: aim.priority)
    levels = [list(level) for _, level in itertools.groupby(ordered, lambda aim: aim.priority)]
    if len(levels) == 1:
        return False
    meet(stages, levels[0])
    settled = as_reached(stages, levels[0])
    for level in levels[1:]:
        _meet_beneath(stages, settled, level)
        settled += as_reached(stages, level)
    return not any(stages.shortfalls(aims))


def _meet_beneath(stages: Stages, settled: list[Aim], level: list[Aim]) -> None:
    """Do the best for `level` while `settled` holds, by weighing it less and less."""
    safe, holds = stages.x, False
    try:
        if meet(stages, settled + level):
            holds = True
            return
        for weight in _LOWER_PRIORITY_WEIGHTS if stages.method.honours_weights else ():
            if not any(stages.shortfalls(settled)):
                break
            lighter = [replace(aim, weight=aim.weight * weight) for aim in level]
            stages.pursue(settled + lighter, MARGINS[1] * stages.scale)
        holds = meet(stages, settled)
    except Stopped:
        holds = not any(stages.shortfalls(settled))
        raise
    finally:
        stages.x = stages.x if holds else safe


def as_reached(stages: Stages, aims: Sequence[Aim]) -> list[Aim]:
    """The aims, with each missed limit moved to just beyond where the plan has got."""
    room = MARGINS[0] * stages.scale
    return [
        replace(aim, limit=max(0.0, aim.limit + (shortfall + room) * (1 if aim.upper else -1)))
        if shortfall
        else aim
        for aim, shortfall in zip(aims, stages.shortfalls(aims), strict=True)
    ]
