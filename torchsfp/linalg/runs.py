"""A shorter index for sparse rows whose columns are often neighbours, as beamlets are."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from torchsfp.linalg.threads import run_all

_MOST_COLUMNS = 2**28  # which leaves four bits of a word for the length
_FEWEST_ENTRIES, _FEWEST_A_ROW = 2**18, 16
_LEAST_SHARE_OF_NEIGHBOURS, _SAMPLE = 0.75, 1000
_MOST_WORDS_AN_ENTRY = 0.35


class Runs(NamedTuple):
    """Each of `words` is the first column and the length of up to eight neighbouring entries.

    A run takes one vector instruction, and its columns need not be read. The values stay where
    they are. Row `i` has `words[starts[i]:ends[i]]`.
    """

    starts: np.ndarray
    ends: np.ndarray
    words: np.ndarray

    @staticmethod
    def would_pay(columns: np.ndarray, entries: int, shape: tuple[int, int]) -> bool:
        fewest = max(_FEWEST_ENTRIES, _FEWEST_A_ROW * shape[0])
        if min(entries, len(columns)) < fewest or shape[1] > _MOST_COLUMNS:
            return False
        # By the golden ratio, since a fixed stride could line up with the rows.
        places = (np.arange(_SAMPLE) * 0.6180339887 % 1 * (len(columns) - 1)).astype(int)
        return np.mean(columns[places] + 1 == columns[places + 1]) >= _LEAST_SHARE_OF_NEIGHBOURS

    @classmethod
    def find(
        cls,
        starts: np.ndarray,
        ends: np.ndarray,
        columns: np.ndarray,
        width: int,
        ranges: Sequence[tuple[int, int]],
    ) -> Self:
        """Each of the `ranges` of rows gets a thread. Room that it leaves is never touched."""
        from torchsfp.linalg import row_kernels

        rooms = [int(_MOST_WORDS_AN_ENTRY * (ends[a:b] - starts[a:b]).sum()) for a, b in ranges]
        offsets, words = np.cumsum([0, *rooms]), np.empty(sum(rooms), np.uint32)
        runs = cls(np.empty_like(starts), np.empty_like(starts), words)
        find = functools.partial(row_kernels.find_runs, starts, ends, columns, width, runs)
        tasks = [
            functools.partial(find, *rows, offset, room)
            for rows, offset, room in zip(ranges, offsets, rooms, strict=False)
        ]
        run_all(tasks, len(tasks))
        return runs

    def rows(self, index: np.ndarray) -> Self:
        return self._replace(starts=self.starts[index], ends=self.ends[index])
