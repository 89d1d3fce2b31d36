"""Making one dose metric as good as the bounds allow, and then keeping it so."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsfp.drivers.multipliers.rounds import Accuracy
from torchsfp.maps.linear import Linear
from torchsfp.radiotherapy.planning.dose_bounds import DoseBound
from torchsfp.radiotherapy.planning.lowering import Aim, lowest, P
from torchsfp.radiotherapy.planning.stages import Stages

# A metric should end within 1% of its best, or this share of the dose scale: 0.1 Gy in 70.
_SHARE_OF_VALUE, _SHARE_OF_SCALE = 0.01, 0.0014
# How that allowance is spent: on stopping early, on the margin, and on room for what comes later.
_FOR_STOPPING, _FOR_MARGIN, _FOR_ROOM = P("STOP", 0.2), P("MARG", 0.07), 0.35
_FEWEST_WATCHED, _MOST_PASSES = 500, 6
_VOLUME_WIDTHS = (0.05, 0.015, 0.005)


def pursue_wish(stages: Stages, held: Sequence[DoseBound], wish: DoseBound) -> DoseBound:
    """Improve the deciding dose. Returns the bound that keeps what was gained."""
    if wish.by_voxel:
        _improve_ranked(stages, held, wish)
    else:
        _improve(stages, held, wish, lambda x: wish.sign * wish.map(x).sum())
    return kept_as_it_is(stages, wish)


def kept_as_it_is(stages: Stages, bound: DoseBound) -> DoseBound:
    dose = float(bound.deciding_dose(bound.map(stages.x)))
    room = _FOR_ROOM * _allowance(stages, dose)
    return replace(bound, limit=max(0.0, dose + bound.sign * room), room=room)


def pursue_volume(stages: Stages, held: Sequence[DoseBound], wish: DoseBound) -> DoseBound | None:
    """Leave as few voxels as may be beyond the limit, by lowering ever sharper smooth counts."""

    def count(x: Tensor, slack: float = 0.0) -> int:
        return int((wish.sign * (wish.map(x) - wish.limit) >= -slack).sum())

    def smooth_count(x: Tensor, width: float) -> Tensor:
        return torch.sigmoid(wish.sign * (wish.map(x) - wish.limit) / width + 1).mean()

    x, margin = stages.x, _FOR_MARGIN * _allowance(stages, 0)
    for share in _VOLUME_WIDTHS:
        objective = functools.partial(smooth_count, width=share * stages.scale)
        found = lowest(stages, held, Aim(objective, Accuracy(1e-3, 2e-3), 3 * margin), x)
        x = x if found is None else found
        stages.x = min(x, stages.x, key=count)
        stages.stop_if_cut_short()
    allowed = count(stages.x, 4 * margin)
    return replace(wish, allowed=allowed, room=4 * margin) if allowed < len(wish.voxels) else None


def _allowance(stages: Stages, dose: float) -> float:
    return max(_SHARE_OF_VALUE * dose, _SHARE_OF_SCALE * stages.scale)


def _cost(wish: DoseBound, x: Tensor) -> float:
    return wish.sign * float(wish.deciding_dose(wish.map(x)))


def _improve(
    stages: Stages,
    held: Sequence[DoseBound],
    wish: DoseBound,
    objective: Callable[[Tensor], Tensor],
    start: Tensor | None = None,
) -> Tensor | None:
    least = _allowance(stages, 0)
    accuracy = Accuracy(_FOR_STOPPING * least, _FOR_STOPPING * _SHARE_OF_VALUE)
    aim = Aim(objective, accuracy, _FOR_MARGIN * least)
    found = lowest(stages, held, aim, stages.x if start is None else start)
    if found is not None and _cost(wish, found) < _cost(wish, stages.x):
        stages.x = found
    stages.stop_if_cut_short()
    return found


def _improve_ranked(stages: Stages, held: Sequence[DoseBound], wish: DoseBound) -> None:
    """Lower the worst of the voxels that may decide, with those beyond it exempt, and look again."""
    assert isinstance(wish.map, Linear)
    x, count = stages.x, len(wish.voxels)
    watched = torch.zeros(count, dtype=torch.bool, device=x.device)
    watched[:: max(1, count // _FEWEST_WATCHED)] = True
    for _ in range(_MOST_PASSES):
        order = (wish.sign * wish.map(x)).argsort(descending=True)
        watched[order[: wish.allowed + _FEWEST_WATCHED]] = True
        rows = watched.index_fill(0, order[: wish.allowed], False).nonzero()[:, 0]
        doses, before = Linear(wish.map.matrix.rows(rows)), _cost(wish, stages.x)
        found = _improve(stages, held, wish, functools.partial(_worst, doses, wish.sign), x)
        if found is None:
            return
        x, reached = found, _cost(wish, found)
        slack = _FOR_STOPPING * _allowance(stages, abs(reached))
        is_whole = reached <= float(_worst(doses, wish.sign, x)) + slack
        if is_whole and (not wish.allowed or reached >= before - 2 * slack):
            return


def _worst(doses: Linear, sign: int, x: Tensor) -> Tensor:
    return (sign * doses(x)).amax()
