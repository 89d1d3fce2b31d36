"""`BatchedFactors` by compiled kernels, for items that share all their rows and keep none."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from torchsfp.linalg.batched_factors import Blocks, Diagonals
from torchsfp.linalg.by_item import Array
from torchsfp.linalg.matrix import even_ranges
from torchsfp.linalg.threads import run_all, thread_count

_LEAST_WORK = 10**6  # that repays loading the kernels
_WIDEST = 200  # beyond which a tile leaves the cache, and LAPACK is at its speed


class TiledCholesky:
    @staticmethod
    def pays(width: int, items: int) -> bool:
        return items >= 8 and items * width**3 >= _LEAST_WORK and width <= _WIDEST

    def __init__(self, folded: Tensor, items: int) -> None:
        self._items, self._is_definite = items, np.zeros(items, bool)
        self._columns = functools.cache(lambda rows: folded[:rows].T.contiguous().numpy())
        self._width, self._lower = folded.shape[1], np.tril_indices(folded.shape[1])
        self._tiles: Any = None

    def load(self, blocks: Blocks) -> None:
        square = np.zeros((self._width,) * 2) if blocks.square is None else blocks.square.numpy()
        self._start = _tiled(np.atleast_2d(square[..., *self._lower]).T)

    def factor(self, diagonals: Diagonals, _: Array | None = None) -> Array:
        """Of all items, which costs less than picking some. Returns which are definite."""
        from torchsfp.linalg.cholesky_kernels import LANES, factor_tiles

        weights, diagonal = diagonals.weights, diagonals.added
        added = _tiled(np.zeros((self._width, self._items)) if diagonal is None else diagonal)
        if self._tiles is None:
            self._tiles = np.empty((len(added), self._start.shape[1]))
        parts = self._start, added, self._columns(len(weights)), _tiled(weights), self._tiles
        self._over_tiles(functools.partial(factor_tiles, *parts))
        last = self._tiles[:, -LANES:].ravel()[: self._items]  # a NaN reaches the end
        self._is_definite = np.isfinite(last)
        return self._is_definite

    def is_definite(self) -> Array:
        return self._is_definite

    def solve(self, right: Array) -> Array:
        from torchsfp.linalg.cholesky_kernels import solve_tiles

        self._over_tiles(functools.partial(solve_tiles, self._tiles, x := right.copy("C")))
        return x

    def _over_tiles(self, kernel: Callable[[int, int], None]) -> None:
        threads = thread_count(self._tiles.size)
        ranges = even_ranges(len(self._tiles), threads)
        run_all([functools.partial(kernel, *tiles) for tiles in ranges], threads)


def _tiled(vectors: Array) -> Array:
    """From (entries, items) to a row for each tile, in which each entry has its lanes."""
    from torchsfp.linalg.cholesky_kernels import LANES

    count = -(-vectors.shape[1] // LANES)
    if missing := count * LANES - vectors.shape[1]:
        vectors = np.pad(vectors, ((0, 0), (0, missing)), "edge")
    by_tile = vectors.reshape(len(vectors), count, LANES).swapaxes(0, 1)
    return np.ascontiguousarray(by_tile).reshape(count, -1)
