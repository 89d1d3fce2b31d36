"""Numba kernels on sparsity patterns. Import this module lazily: Numba is slow to load."""

import numpy as np

from torchsfp.linalg.kernels import Array, kernel


@kernel()
def colour_rows(starts: Array, columns: Array, column_starts: Array, rows: Array) -> Array:
    """Greedy colours such that no two rows of one colour share a column."""
    colours = np.zeros(len(starts) - 1, np.int64)
    taken_for = np.full(len(starts), -1)
    for i in range(len(colours)):
        for k in range(starts[i], starts[i + 1]):
            for other in range(column_starts[columns[k]], column_starts[columns[k] + 1]):
                if rows[other] < i:
                    taken_for[colours[rows[other]]] = i
        while taken_for[colours[i]] == i:
            colours[i] += 1
    return colours


@kernel()
def factor_size(starts: Array, neighbours: Array, most_entries: int) -> tuple[float, float]:
    """The entries and multiplications of a symmetric pattern's factor, without making it.

    This plays through an elimination by approximate minimum degree (Amestoy, Davis and Duff,
    1996), the order that the factorization will take. A pivot leaves a clique, which replaces the
    cliques that it was in. The count ends once it passes `most_entries`. `neighbours` is spoilt.
    """
    size = len(starts) - 1
    # Each node lists first its cliques, then its other neighbours.
    cliques, ends, degree = np.zeros(size, np.int64), starts[1:].copy(), starts[1:] - starts[:-1]
    pool, used = np.empty(4 * (len(neighbours) + size), np.int64), 0
    first, length = np.zeros(size, np.int64), np.zeros(size, np.int64)
    outside, seen, mark = np.zeros(size, np.int64), np.full(size, -1), np.full(size, -1)
    # A ring of nodes for each degree, whose head is at `size + degree`.
    after, before = np.arange(2 * size + 1), np.arange(2 * size + 1)
    crowded = 0
    for i in range(size):
        if degree[i] > max(16.0, 10 * np.sqrt(size)):  # these come last, and count as full rows
            mark[i], crowded = size, crowded + 1
        else:
            _link(after, before, i, size + degree[i])
    entries, work, least = crowded**2 / 2, crowded**3 / 6, 0
    for left in range(size - crowded - 1, -1, -1):
        while after[size + least] >= size:
            least += 1
        pivot, turn = after[size + least], size - left - 1
        after[size + least], before[after[pivot]] = after[pivot], size + least
        mark[pivot] = size
        if used + size > len(pool):
            used = _compact(pool, first, length)
        first[pivot] = used
        for k in range(starts[pivot], ends[pivot]):
            is_clique, node = k < starts[pivot] + cliques[pivot], neighbours[k]
            for member in range(length[node] if is_clique else 1):
                i = pool[first[node] + member] if is_clique else node
                if mark[i] < turn:
                    mark[i], pool[used], used = turn, i, used + 1
            length[node] = 0
        count = length[pivot] = used - first[pivot]
        entries, work = entries + count + crowded, work + (count + crowded) ** 2 / 2
        if count == left:  # the rest is full
            rest = float(count + crowded)
            return entries + (rest**2 - crowded**2) / 2, work + (rest**3 - crowded**3) / 6
        if entries > most_entries:
            break
        for i in pool[first[pivot] : used]:
            for clique in neighbours[starts[i] : starts[i] + cliques[i]]:
                if seen[clique] != turn:
                    seen[clique], outside[clique] = turn, length[clique]
                outside[clique] -= 1
        for i in pool[first[pivot] : used]:
            kept, reach = starts[i], count - 1
            for clique in neighbours[starts[i] : starts[i] + cliques[i]]:
                if outside[clique] > 0:
                    neighbours[kept], kept, reach = clique, kept + 1, reach + outside[clique]
                else:
                    length[clique] = 0
            split = kept
            for node in neighbours[starts[i] + cliques[i] : ends[i]]:
                if mark[node] < turn:
                    neighbours[kept], kept, reach = node, kept + 1, reach + 1
            neighbours[kept], neighbours[split] = neighbours[split], pivot
            cliques[i], ends[i] = split + 1 - starts[i], kept + 1
            degree[i] = min(reach, left - 1, degree[i] + count - 1)
            after[before[i]], before[after[i]] = after[i], before[i]
            _link(after, before, i, size + degree[i])
            least = min(least, degree[i])
    return entries, work


@kernel(inline="always")
def _link(after: Array, before: Array, node: int, head: int) -> None:
    after[node], before[node] = after[head], head
    before[after[head]] = node
    after[head] = node


@kernel()
def _compact(pool: Array, first: Array, length: Array) -> int:
    """Drop the cliques that have been replaced. The rest never outgrow the pattern."""
    old, used = pool.copy(), 0
    for clique in range(len(first)):
        for k in range(length[clique]):
            pool[used + k] = old[first[clique] + k]
        first[clique], used = used, used + length[clique]
    return used
