"""Some rows of a matrix, stored so that one column is quick to read."""

import numpy as np

HEIGHT = 128


class Tiles:
    """Rows come in blocks of `HEIGHT`. Column `j` of block `b` is `values[table[j, b]]`, and
    `table` has -1 where it is all zero. So rows that are near each other should come together."""

    def __init__(self, width: int) -> None:
        self.values = np.zeros((0, HEIGHT), np.float32)
        self.table = np.zeros((width, 0), np.int32)
        self._used = 0

    @property
    def height(self) -> int:
        return HEIGHT * self.table.shape[1]

    def reserve(self, rows: int) -> None:
        """Memory that is never written to costs nothing."""
        needed = self._used + len(self.table) * -(-rows // HEIGHT)
        if needed > len(self.values):
            values = np.empty((needed + needed // 2, HEIGHT), np.float32)
            values[: self._used] = self.values[: self._used]
            self.values = values

    def append(self, rows: np.ndarray, *, whole: bool = False) -> None:
        """One block, padded with zeros. A `whole` one can be rewritten."""
        self.reserve(HEIGHT)
        used = np.arange(len(self.table)) if whole else np.flatnonzero(rows.any(0))
        tiles = self.values[self._used : self._used + len(used)]
        tiles[:, : len(rows)], tiles[:, len(rows) :] = rows[:, used].T, 0
        numbers = np.full((len(self.table), 1), -1, np.int32)
        numbers[used, 0] = self._used + np.arange(len(used))
        self.table, self._used = np.hstack([self.table, numbers]), self._used + len(used)

    def rewrite(self, row: int, values: np.ndarray) -> None:
        self.values[self.table[:, row // HEIGHT], row % HEIGHT] = values
