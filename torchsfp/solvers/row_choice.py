"""Which rows a `WorkingSet` iterates on."""

import torch
from torch import Tensor

from torchsfp.derivatives.jacobians import MatrixMap
from torchsfp.problem.evaluation import Evaluation
from torchsfp.sets.base import RowwiseSet

Rows = tuple[Tensor | None, ...]  # for each map the chosen rows, or None for all of them

_FEWEST_NEW_ROWS = 64
_GUARD_STRIDE = 8


def no_rows(point: Evaluation) -> Rows:
    """An empty choice for each map that can do without some rows."""
    problem = point.problem
    whole = {
        term.source
        for term in problem.terms
        if term.divergence is not None or not isinstance(term.set, RowwiseSet)
    }
    empty = torch.zeros(0, dtype=torch.long, device=point.x.device)
    return tuple(
        empty if isinstance(source, MatrixMap) and k not in whole else None
        for k, source in enumerate(problem.maps)
    )


def next_rows(point: Evaluation, rows: Rows) -> Rows:
    choose = _grown if point.problem.objective is None else _renewed
    following = list(rows)
    for source, chosen in enumerate(rows):
        if chosen is not None:
            image = point.linearized[source][0]
            sets = [term.set for term in point.problem.terms if term.source == source]
            slacks = [s.slack_at(image) for s in sets if isinstance(s, RowwiseSet)]
            following[source] = choose(torch.stack(slacks).amin(0), chosen, point.x.shape[-1])
    return tuple(following)


def united(first: Rows, second: Rows) -> Rows:
    pairs = zip(first, second, strict=True)
    return tuple(None if a is None or b is None else torch.cat([a, b]).unique() for a, b in pairs)


def _grown(slack: Tensor, chosen: Tensor, unknowns: int) -> Tensor | None:
    """Add the violated rows and half as many again that are nearly so. None is ever dropped."""
    slack = slack.index_fill(0, chosen, torch.inf)
    violated = int((slack < 0).sum())
    if not violated and len(chosen):
        return chosen
    # Many rows that a poor start violates never matter again, so at most double.
    most = max(len(chosen), unknowns // 2, _FEWEST_NEW_ROWS)
    count = min(violated + violated // 2 + _FEWEST_NEW_ROWS, most)
    if len(chosen) + count >= 0.8 * len(slack):
        return None
    return torch.cat([chosen, slack.topk(count, largest=False, sorted=False).indices]).unique()


def _renewed(slack: Tensor, chosen: Tensor, unknowns: int) -> Tensor | None:
    """An objective drives `x` past many rows, and into any gap that the chosen ones leave.

    So rows that have fallen far behind are dropped, and a thin spread of distant ones stands guard.
    """
    extra = unknowns // 7 + _FEWEST_NEW_ROWS
    if 4 * extra >= len(slack):
        return None
    violated = min(int((slack < 0).sum()), max(2 * len(chosen), 2 * unknowns))
    watched = min(len(slack), violated + extra * (1 + _GUARD_STRIDE))
    order = slack.topk(watched, largest=False).indices
    was_chosen = torch.zeros_like(slack, dtype=torch.bool).index_fill_(0, chosen, True)
    rank = torch.arange(watched, device=slack.device)
    keeps = (rank < violated + extra) | (order % _GUARD_STRIDE == 0)
    keeps |= was_chosen[order] & (rank < violated + 3 * extra)
    return order[keeps].sort().values
