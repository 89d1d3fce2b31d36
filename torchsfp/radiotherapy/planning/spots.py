"""The least weight of a spot: each is to be off, or to have at least that."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsfp.radiotherapy.planning.dose_bounds import DoseBound
from torchsfp.radiotherapy.planning.meeting import MARGINS
from torchsfp.radiotherapy.planning.stages import Stages
from torchsfp.sets.boxes import Box

_MOST_PASSES, _SHARE_A_PASS = 16, 0.3


def rounded(x: Tensor, least: Tensor, domain: Box) -> Tensor:
    """The nearest weights that are allowed."""
    return _decided(domain, least, *_nearest(x, least, domain)).project(x)


def settle_spots(stages: Stages, held: Sequence[DoseBound], least: Tensor) -> None:
    """Decide which spots are on, and narrow `stages.domain` to that, with `held` holding if it can.

    Rounding all at once is mostly enough. Otherwise the spots that are nearest to off or on are
    decided a few at a time, and the others make up for them.
    """
    whole, start = stages.domain, stages.x

    def holds_with(on: Tensor, off: Tensor, x: Tensor) -> bool:
        stages.domain = _decided(whole, least, on, off)
        stages.x = stages.domain.project(x)
        return not held or stages.pursue(held, MARGINS[1] * stages.scale)

    if holds_with(*_nearest(start, least, whole), start):
        return
    at_once, (on, off) = (stages.domain, stages.x), _forced(start, least, whole)
    x, share = start, _SHARE_A_PASS
    for _ in range(_MOST_PASSES):
        faint = ((x > 0) & (x < least) & ~on & ~off).nonzero()[:, 0]
        if not len(faint):
            break
        parts = x[faint] / least[faint]
        # Equal weights are taken evenly spread, by the golden ratio, and not side by side.
        doubts = parts.minimum(1 - parts) + 1e-9 * (faint.double() * 0.6180339887 % 1)
        chosen = faint[doubts.argsort()[: 1 + int(share * len(faint))]]
        is_chosen, is_up = torch.zeros_like(on).index_fill(0, chosen, True), x >= least / 2
        for goes_on in (is_up, ~is_up):
            decision = on | (is_chosen & goes_on), off | (is_chosen & ~goes_on)
            if holds_with(*decision, x):
                (on, off), x = decision, stages.x
                break
        else:
            if len(chosen) == 1:
                break
            share /= 4
    if not holds_with(*_nearest(x, least, _decided(whole, least, on, off)), x):
        tries = at_once, (stages.domain, stages.x)
        stages.domain, stages.x = min(tries, key=lambda t: sum(stages.shortfalls(held, t[1])))


def _forced(x: Tensor, least: Tensor, domain: Box) -> tuple[Tensor, Tensor]:
    """The spots that their bounds keep on, and those that they keep off."""
    lower, upper = domain.bounds_like(x)
    return (lower > 0).expand_as(x), (upper < least).expand_as(x)


def _nearest(x: Tensor, least: Tensor, domain: Box) -> tuple[Tensor, Tensor]:
    on, off = _forced(x, least, domain)
    on = on | ((x >= least / 2) & ~off)
    return on, ~on


def _decided(domain: Box, least: Tensor, on: Tensor, off: Tensor) -> Box:
    lower, upper = domain.bounds_like(on.double())
    return Box(lower.maximum(least * on), upper.expand(on.shape).masked_fill(off, 0.0))
