"""Making one dose metric as good as the bounds allow, and then keeping it so."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchsfp.linalg.sharded import Sharded
from torchsfp.maps.linear import Linear
from torchsfp.radiotherapy.planning.dose_bounds import DoseBound
from torchsfp.radiotherapy.planning.duality import dual_estimate
from torchsfp.radiotherapy.planning.factoring import exactly_lowest, is_small
from torchsfp.radiotherapy.planning.lowering import Aim, lowest, roughly
from torchsfp.radiotherapy.planning.stacking import Stack
from torchsfp.radiotherapy.planning.stages import Stages

# A metric should end within 1% of its best, or this share of the dose scale: 0.1 Gy in 70.
_SHARE_OF_VALUE, _SHARE_OF_SCALE = 0.01, 0.0014
# How that allowance is spent: on stopping early, on the margin, and on room for what comes later.
_FOR_STOPPING, _FOR_MARGIN, _FOR_ROOM = 0.4, 0.25, 0.6
_FEWEST_WATCHED, _MOST_PASSES = 500, 6
_FEWEST_OUTER, _MOST_OUTER, _WORK = 24, 200, 3 * 10**9
_PATIENT_OUTER = 40  # a slow start must not pass for the end
_VOLUME_WIDTHS = (0.05, 0.015, 0.005)


def pursue_wish(stages: Stages, held: Sequence[DoseBound], wish: DoseBound) -> DoseBound:
    """Improve the deciding dose. Returns the bound that keeps what was gained."""
    if wish.by_voxel:
        _improve_ranked(stages, held, wish)
    else:
        _improve(stages, held, wish, wish.map, stages.x)
    return kept_as_it_is(stages, wish)


def distance_note(stages: Stages, wish: DoseBound) -> str | None:
    """How far the objective that was just pursued may be from its optimum, if that is notable."""
    if stages.best_possible is None or not math.isfinite(stages.best_possible) or wish.floor < 0:
        return None
    cost = _cost(wish, stages.x)
    gap = cost - max(stages.best_possible, 0.0 if wish.upper else -math.inf)
    if gap <= (1 - _FOR_ROOM) * _allowance(stages, abs(cost)):
        return None
    # What comes later may use up the room that is left for it.
    gap += _FOR_ROOM * _allowance(stages, abs(cost))
    gap = min(gap, cost) if wish.upper else gap
    return (
        f"'{wish.text}' is not shown to be within 1% of its optimum. By a cautious estimate, "
        f"it may be up to {gap:.3g} Gy from it."
    )


def kept_as_it_is(stages: Stages, bound: DoseBound) -> DoseBound:
    dose = float(bound.deciding_dose(bound.map(stages.x)))
    room = _FOR_ROOM * _allowance(stages, dose)
    return replace(bound.with_limit(dose + bound.sign * room), room=room)


def pursue_volume(stages: Stages, held: Sequence[DoseBound], wish: DoseBound) -> DoseBound | None:
    """Leave as few voxels as may be beyond the limit, by lowering ever sharper smooth counts."""

    def count(x: Tensor, slack: float = 0.0) -> int:
        return int((wish.sign * (wish.worst(wish.map(x)) - wish.limit) >= -slack).sum())

    def smooth_count(x: Tensor, width: float) -> Tensor:
        return torch.sigmoid(wish.sign * (wish.worst(wish.map(x)) - wish.limit) / width + 1).mean()

    x, margin = stages.x, _FOR_MARGIN * _allowance(stages, 0)
    for share in _VOLUME_WIDTHS:
        objective = functools.partial(smooth_count, width=share * stages.scale)
        found = lowest(
            stages,
            held,
            Aim(objective, roughly(1e-3, 2e-3, _outer_iterations(stages, held) // 2), 3 * margin),
            x,
        )
        x = x if found is None else found
        stages.x = min(x, stages.x, key=count)
        stages.stop_if_cut_short()
    allowed = count(stages.x, 4 * margin)
    return replace(wish, allowed=allowed, room=4 * margin) if allowed < len(wish.voxels) else None


def _allowance(stages: Stages, dose: float) -> float:
    return max(_SHARE_OF_VALUE * dose, _SHARE_OF_SCALE * stages.scale)


def _outer_iterations(stages: Stages, held: Sequence[DoseBound]) -> int:
    """Large cases get fewer, and so do objectives that an earlier one leaves little room."""
    count = max(_FEWEST_OUTER, min(_MOST_OUTER, _WORK // math.prod(stages.influence.matrix.shape)))
    return count if any(bound.is_tight for bound in held) else 2 * count


def _cost(wish: DoseBound, x: Tensor) -> float:
    return wish.sign * float(wish.deciding_dose(wish.map(x)))


def _improve(
    stages: Stages, held: Sequence[DoseBound], wish: DoseBound, doses: nn.Module, start: Tensor
) -> Tensor | None:
    """Improve the worst of `doses`. First-order steps choose the exempt voxels, if those are
    still open, and a linear program settles the rest, if it is small."""

    def kept(found: Tensor | None) -> Tensor | None:
        if found is not None and _cost(wish, found) < _cost(wish, stages.x):
            stages.x = found
        stages.stop_if_cut_short()
        return found

    def by_first_order() -> Tensor | None:
        least, count = _allowance(stages, 0), _outer_iterations(stages, held)
        shares = _FOR_STOPPING * least, _FOR_STOPPING * _SHARE_OF_VALUE
        method = roughly(*shares, count, fewest=min(count // 2, _PATIENT_OUTER))
        aim = Aim(functools.partial(_worst, doses, wish.sign), method, _FOR_MARGIN * least)
        return kept(lowest(stages, held, aim._replace(on_found=estimate), start))

    def estimate(stack: Stack, multipliers: Sequence[Tensor], x: Tensor) -> None:
        if not isinstance(stages.influence.matrix, Sharded):
            stages.best_possible = dual_estimate(
                doses, wish.sign, stack, multipliers, x, stages.domain
            )

    if not isinstance(doses, Linear) or not is_small(stages, held, doses.shape[0]):
        return by_first_order()
    is_open = any(b.allowed for b in held) and not any(b.is_tight for b in held)
    rough = by_first_order() if is_open else None
    rows = Linear(wish.sign * doses.matrix.host_rows()[0]).to(start.device)
    exact = kept(exactly_lowest(stages, held, rows, start if rough is None else rough))
    if exact is not None:
        stages.ran_out, stages.pressures = False, {}
        stages.best_possible = float(_worst(doses, wish.sign, exact))
        return exact
    return rough if is_open else by_first_order()


def _improve_ranked(stages: Stages, held: Sequence[DoseBound], wish: DoseBound) -> None:
    """Improve the worst voxel that may decide, with those beyond it exempt, and look again."""
    x, count = stages.x, len(wish.voxels)
    watched = torch.zeros(count, dtype=torch.bool, device=x.device)
    watched[:: 1 if is_small(stages, held, wish.size) else max(1, count // _FEWEST_WATCHED)] = True
    for _ in range(_MOST_PASSES):
        order = (wish.sign * wish.worst(wish.map(x))).argsort(descending=True)
        watched[order[: wish.allowed + _FEWEST_WATCHED]] = True
        rows = watched.index_fill(0, order[: wish.allowed], False).nonzero()[:, 0]
        places = stages.influence.places(wish.voxels[rows.numpy(force=True)], wish.scenarios)
        doses, before = stages.influence.doses_at(places), _cost(wish, stages.x)
        found = _improve(stages, held, wish, doses, x)
        if found is None:
            return
        x, reached = found, _cost(wish, found)
        slack = _FOR_STOPPING * _allowance(stages, abs(reached))
        is_whole = reached <= float(_worst(doses, wish.sign, x)) + slack
        if is_whole and (not wish.allowed or reached >= before - 2 * slack):
            return


def _worst(doses: nn.Module, sign: int, x: Tensor) -> Tensor:
    image = sign * doses(x)
    return image.amax() if len(image) > 1 else image.sum()
