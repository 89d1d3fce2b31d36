"""The cost model. Every choice of a linear solve, a solver or a method counts work in these terms.

Work is counted in the multiplications of a sparse factorization, and never timed, so that every
run makes the same choices. It is infinite for a factor that would not fit in memory.
"""

import math
from typing import Any

# Dense arithmetic runs about so many times as fast as a sparse factorization's.
_DENSE_SPEED_UP = 15
# Python's share of an evaluation, and the price of each entry that a function or a copy handles.
OVERHEAD, PER_ENTRY = 3e5, 20

MOST_DENSE_ENTRIES = 2**25
MOST_MATRIX_ENTRIES = 2**23  # to copy to the host and order
_MOST_FACTOR_ENTRIES = 2**26  # about 1 GB as a sparse factor


class TooDense(Exception):
    """A pattern has grown until it, or its factor, would not fit in memory."""


def dense_work(rows: int, width: int, held: int | None = None) -> float:
    """To form and factor the Gram matrix of so many rows, of which `held` are in memory at once."""
    if (rows if held is None else held) * width + width**2 > 2 * MOST_DENSE_ENTRIES:
        return math.inf
    return (rows * width**2 + width**3 / 6) / _DENSE_SPEED_UP + PER_ENTRY * (rows + width) * width


def transfer_work(entries: int) -> float:
    """To bring so many numbers from a device to the host, and a step back. Each way is a wait."""
    return 2 * OVERHEAD + PER_ENTRY * entries


def sparse_work(graph: Any) -> float:
    """To factor a matrix whose entries off the diagonal have this symmetric SciPy pattern."""
    from torchsfp.linalg.graphs import factor_size

    starts, neighbours = graph.indptr.astype("int64"), graph.indices.astype("int64")
    entries, work = factor_size(starts, neighbours, _MOST_FACTOR_ENTRIES)
    return work + 10 * entries if entries <= _MOST_FACTOR_ENTRIES else math.inf
