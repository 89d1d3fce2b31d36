"""Compiled passes of the search for apertures. Import this module lazily.

`values` and `table` are those of `Tiles`. `hinges` is that of `Merit`, block by block.
"""

import numpy as np

from torchsfp.linalg.compiling import Array, kernel
from torchsfp.radiotherapy.delivery.tiles import HEIGHT

_ZERO = np.float32(0)
# Rows that a move takes inside their limits lose their curvature, so only a share of it is sure.
_SURE_CURVATURE = 0.6
_MOVES_A_PAIR = 3


@kernel(reorder=True)
def add_columns(values: Array, table: Array, owners: Array, columns: Array, out: Array) -> None:
    for block in range(table.shape[1]):
        for k in range(len(columns)):
            tile = table[columns[k], block]
            if tile >= 0:
                source, total = values[tile], out[owners[k], block]
                for i in range(HEIGHT):
                    total[i] += source[i]


@kernel(reorder=True)
def _along(values: Array, tiles: Array, slopes: Array, curvatures: Array) -> tuple[float, float]:
    """The first and second derivative along one column."""
    first, second = np.float64(0), np.float64(0)
    for block in range(len(tiles)):
        if tiles[block] >= 0:
            column, slope, curvature = values[tiles[block]], slopes[block], curvatures[block]
            a, b = _ZERO, _ZERO
            for i in range(HEIGHT):
                a += column[i] * slope[i]
                b += column[i] * column[i] * curvature[i]
            first, second = first + np.float64(a), second + np.float64(b)
    return first, second


@kernel(reorder=True)
def adjoint(values: Array, table: Array, slopes: Array, out: Array) -> None:
    for block in range(table.shape[1]):
        slope = slopes[block]
        for j in range(len(table)):
            if table[j, block] >= 0:
                column, total = values[table[j, block]], _ZERO
                for i in range(HEIGHT):
                    total += column[i] * slope[i]
                out[j] += total


@kernel(reorder=True, inline="always")
def _cost(hinges: Array, i: int, dose: np.float32) -> np.float32:
    a, b = max(hinges[0, i] - dose, _ZERO), max(hinges[1, i] - dose, _ZERO)
    c, d = max(dose - hinges[2, i], _ZERO), max(dose - hinges[3, i], _ZERO)
    return hinges[4, i] * a * a + hinges[5, i] * b * b + hinges[6, i] * c * c + hinges[7, i] * d * d


@kernel(reorder=True)
def _block_cost(hinges: Array, doses: Array) -> np.float32:
    total = _ZERO
    for i in range(HEIGHT):
        total += _cost(hinges, i, doses[i])
    return total / np.float32(2)


@kernel(reorder=True)
def _block_slopes(hinges: Array, doses: Array, slopes: Array, curvatures: Array) -> None:
    for i in range(HEIGHT):
        slopes[i], curvatures[i] = _ZERO, _ZERO
    for k in range(4):
        sign, limits, weights = np.float32(1 if k > 1 else -1), hinges[k], hinges[4 + k]
        for i in range(HEIGHT):
            excess = max(sign * (doses[i] - limits[i]), _ZERO)
            slopes[i] += sign * weights[i] * excess
            curvatures[i] += weights[i] * np.float32(excess > 0)


@kernel()
def evaluate(hinges: Array, doses: Array, costs: Array, slopes: Array, curvatures: Array) -> None:
    for block in range(len(hinges)):
        costs[block] = _block_cost(hinges[block], doses[block])
        _block_slopes(hinges[block], doses[block], slopes[block], curvatures[block])


@kernel(reorder=True)
def _change(
    values: Array, table: Array, hinges: Array, doses: Array, costs: Array,
    columns: Array, steps: Array, trial: Array, trial_costs: Array,
) -> float:  # fmt: skip
    """What the rows' cost gains by these steps. Blocks that they miss get a cost of -1."""
    total = 0.0
    for block in range(len(hinges)):
        new, old, is_touched = trial[block], doses[block], False
        for k in range(len(columns)):
            tile = table[columns[k], block]
            if tile >= 0:
                column, step = values[tile], steps[k]
                if is_touched:
                    for i in range(HEIGHT):
                        new[i] += step * column[i]
                else:
                    for i in range(HEIGHT):
                        new[i] = old[i] + step * column[i]
                is_touched = True
        trial_costs[block] = _block_cost(hinges[block], new) if is_touched else -1.0
        total += trial_costs[block] - costs[block] if is_touched else 0.0
    return total


@kernel()
def _candidates(
    tips: Array, pair: int, gains: Array, cells: Array, gap: int, interdigitates: bool, out: Array
) -> None:
    """New tips for one pair, by the estimated `gains` of opening each cell: the best of all, and
    the best that move only the left or only the right leaf by one cell."""
    left, right = tips[pair]
    most_left, least_right = len(cells), 0
    for other in (pair - 1, pair + 1):
        if not interdigitates and 0 <= other < len(tips):
            most_left = min(most_left, tips[other, 1])
            least_right = max(least_right, tips[other, 0])
    best = np.full(3, gains[left:right].sum())
    out[:] = -1
    for start in range(most_left + 1):
        total = 0.0
        for end in range(start, len(cells) + 1):
            if end > start:
                if cells[end - 1] < 0:
                    break
                total += gains[end - 1]
            if end < least_right or 0 < end - start < gap:
                continue
            is_least = left == right and end - start == gap
            is_near = (abs(start - left) == 1 and end == right) or is_least
            kinds = (True, is_near, abs(end - right) == 1 and start == left)
            for kind in range(3):
                if kinds[kind] and total < best[kind] - 1e-12 * abs(best[kind]):
                    best[kind], out[kind, 0], out[kind, 1] = total, start, end
    for kind in (1, 2):
        if out[kind, 0] == out[0, 0] and out[kind, 1] == out[0, 1]:
            out[kind] = -1


@kernel()
def move_leaves(
    values: Array, table: Array, hinges: Array, prices: Array, doses: Array, columns_of: Array,
    beamlets: Array, gaps: Array, interdigitates: bool, beams: Array, tips: Array, weights: Array,
) -> None:  # fmt: skip
    """Visit each leaf pair, and keep each move that lowers the merit. `columns_of` has each
    segment's rows at a weight of 1, and follows the moves."""
    costs, trial_costs = np.empty(len(hinges)), np.empty(len(hinges))
    slopes, curvatures, trial = np.empty_like(doses), np.empty_like(doses), np.empty_like(doses)
    evaluate(hinges, doses, costs, slopes, curvatures)
    width = beamlets.shape[2]
    first, second, gains = np.zeros(width), np.zeros(width), np.zeros(width)
    places, steps = np.empty(width, np.int64), np.empty(width, np.float32)
    options = np.empty((3, 2), np.int64)
    for beam in range(len(beamlets)):
        own = np.flatnonzero((beams == beam) & (weights > 0))
        for pair in range(beamlets.shape[1] if len(own) else 0):
            cells = beamlets[beam, pair]
            for c in range(width):
                if cells[c] >= 0:
                    first[c], second[c] = _along(values, table[cells[c]], slopes, curvatures)
            for k in own:
                weight, has_moved = weights[k], True
                for _ in range(_MOVES_A_PAIR):
                    if not has_moved:
                        break
                    (left, right), has_moved = tips[k, pair], False
                    for c in range(width):
                        bend = _SURE_CURVATURE * weight * second[c] / 2
                        gains[c] = (
                            first[c] + prices[cells[c]] + (-bend if left <= c < right else bend)
                        )
                    _candidates(tips[k], pair, gains, cells, gaps[beam], interdigitates, options)
                    for option in range(3):
                        start, end = options[option]
                        count, change = 0, 0.0
                        for c in range(width if start >= 0 else 0):
                            sign = int(start <= c < end) - int(left <= c < right)
                            if sign:
                                places[count], steps[count] = c, sign * weight
                                count, change = count + 1, change + sign * weight * prices[cells[c]]
                        if not count:
                            continue
                        moved = cells[places[:count]]
                        change += _change(
                            values, table, hinges, doses, costs, moved, steps, trial, trial_costs
                        )
                        if change >= 0:
                            continue
                        for block in np.flatnonzero(trial_costs >= 0):
                            _keep(trial[block], doses[block], columns_of[k, block], weight)
                            costs[block] = trial_costs[block]
                            _block_slopes(
                                hinges[block], doses[block], slopes[block], curvatures[block]
                            )
                        for c in places[:count]:
                            first[c], second[c] = _along(
                                values, table[cells[c]], slopes, curvatures
                            )
                        tips[k, pair, 0], tips[k, pair, 1], has_moved = start, end, True
                        break


@kernel(reorder=True)
def _keep(new: Array, doses: Array, column: Array, weight: float) -> None:
    share = np.float32(1 / weight)
    for i in range(HEIGHT):
        column[i] += (new[i] - doses[i]) * share
        doses[i] = new[i]


@kernel()
def cheapest_tips(
    gradient: Array, beamlets: Array, gap: int, interdigitates: bool, out: Array
) -> float:
    """The aperture of one beam over which `gradient` sums lowest, by a shortest path through the
    pairs. Returns that sum."""
    pairs, ends = beamlets.shape[0], beamlets.shape[1] + 1
    totals = np.full((pairs, ends, ends), np.inf)
    # At [a, b]: the least total of the last pair with its left tip <= a and its right tip >= b.
    before = np.zeros((ends, ends))
    for pair in range(pairs):
        for start in range(ends):
            total = 0.0
            for end in range(start, ends):
                if end > start:
                    if beamlets[pair, end - 1] < 0:
                        break
                    total += gradient[beamlets[pair, end - 1]]
                if not 0 < end - start < gap:
                    earlier = before[ends - 1, 0] if interdigitates else before[end, start]
                    totals[pair, start, end] = total + earlier
        for a in range(ends):
            for b in range(ends - 1, -1, -1):
                least = min(totals[pair, a, b], before[a - 1, b] if a else np.inf)
                before[a, b] = min(least, before[a, b + 1] if b + 1 < ends else np.inf)
    most_left, least_right = ends - 1, 0
    for pair in range(pairs - 1, -1, -1):
        least = np.inf
        for start in range(most_left + 1):
            for end in range(max(start, least_right), ends):
                if totals[pair, start, end] < least:
                    least, out[pair, 0], out[pair, 1] = totals[pair, start, end], start, end
        if not interdigitates:
            least_right, most_left = out[pair]
    return before[ends - 1, 0]
