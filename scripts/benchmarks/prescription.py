"""The TG-119 goals and their check in plain NumPy, for torchsfp's plans and the peers' alike."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

TARGET, REST = "OuterTarget", "BODY - OuterTarget"
# The peers are given limits this far inside the goals, without which they never reach them.
MARGIN_GY = 0.15


class Limit(NamedTuple):
    """`D percent` of a region is at most (sign 1) or at least (sign -1) `dose`."""

    region: str
    percent: int
    sign: int
    dose: float

    def __str__(self) -> str:
        metric = {0: "Max", 100: "Min"}.get(self.percent, f"D{self.percent}%")
        return f"{self.region}: {metric} {'<=' if self.sign > 0 else '>='} {self.dose} Gy"

    @property
    def aim(self) -> float:
        return self.dose - self.sign * MARGIN_GY

    def exempt(self, voxels: int) -> int:
        """How many of the region's voxels may lie beyond the limit."""
        rank = max(1, math.ceil(voxels * self.percent / 100))
        return rank - 1 if self.sign > 0 else voxels - rank


def limits(core: float = 10.0, hot: float = 55.0) -> list[Limit]:
    return [
        Limit(TARGET, 95, -1, 50.0),
        Limit(TARGET, 10, 1, hot),
        Limit(TARGET, 100, -1, 45.0),
        Limit(TARGET, 0, 1, 58.0),
        Limit("Core", 5, 1, core),
        Limit(REST, 0, 1, 55.0),
    ]


def as_text(goals: list[Limit]) -> str:
    return "\n".join(map(str, goals))


class Phantom:
    """A case file's non-empty rows in float64, and each region's rows among them."""

    def __init__(self, matrix: Any, regions: dict[str, np.ndarray]) -> None:
        reached = np.diff(matrix.indptr) > 0
        self.matrix = matrix[reached].astype(np.float64)
        place = np.cumsum(reached) - 1
        self.regions = {name: place[rows[reached[rows]]] for name, rows in regions.items()}
        self.sizes = {name: len(rows) for name, rows in regions.items()}

    @staticmethod
    def read(path: Any) -> tuple[Any, dict[str, np.ndarray]]:
        with np.load(path) as file:
            regions = {name: file[f"structures/{name}"] for name in (TARGET, "Core", "BODY")}
            parts = file["data"], file["indices"], file["indptr"].astype(np.int32)
            matrix = scipy.sparse.csr_array(parts, tuple(file["shape"]))
        regions[REST] = np.setdiff1d(regions.pop("BODY"), regions[TARGET])
        return matrix, regions

    def uniform_weight(self) -> float:
        """The weight of all beamlets that gives the target a mean of 50 Gy."""
        return 50 * self.sizes[TARGET] / self.matrix[self.regions[TARGET]].sum()

    def missed(self, dose: np.ndarray, goals: list[Limit]) -> int:
        return sum(
            np.count_nonzero(goal.sign * (dose[self.regions[goal.region]] - goal.dose) > 0)
            > goal.exempt(self.sizes[goal.region])
            for goal in goals
        )
