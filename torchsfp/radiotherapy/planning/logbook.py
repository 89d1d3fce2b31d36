"""A plan as one run in TensorBoard: all its solves, and its rounds of apertures, share one axis."""

import math
from collections.abc import Callable, Mapping, Sequence

from torch import Tensor

from torchsfp.callbacks.tensorboard import TensorBoard
from torchsfp.radiotherapy.planning.dose_bounds import DoseBound, images_of
from torchsfp.radiotherapy.planning.watch import WANTED_SHORTFALL
from torchsfp.run.run import Run


class Logbook:
    """Every rank of a sharded plan multiplies, and only one has a `board`.

    `others` gives further curves, by their tags.
    """

    def __init__(
        self,
        board: TensorBoard | None,
        goals: Sequence[DoseBound],
        wishes: Sequence[DoseBound],
        others: Callable[[Tensor], Mapping[str, float]],
    ) -> None:
        self._board, self._goals, self._wishes, self._others = board, goals, wishes, others
        self._step, self._stage = 0, 0

    def begin(self, stage: str) -> None:
        self._stage += 1
        if self._board is not None:
            self._board.write("add_text", "stage", f"{self._stage}. {stage}", self._step)

    def follow(self, run: Run, x: Tensor) -> None:
        self.record(x, {n: v for n, v in run.scalars.items() if not n.startswith(WANTED_SHORTFALL)})

    def record(self, x: Tensor, of_solver: Mapping[str, float]) -> None:
        bounds = *self._goals, *self._wishes
        images = dict(zip(bounds, images_of(bounds, x), strict=True))
        misses = {f"shortfall/{g.text}": float(g.shortfall(images[g])) for g in self._goals}
        scalars = {
            **{f"goals/{g.text}": float(g.deciding_dose(images[g])) for g in self._goals},
            **{f"objectives/{w.text}": _value(w, images[w]) for w in self._wishes},
            **self._others(x),
            **misses,
            **{f"solver/{name}": value for name, value in of_solver.items()},
            "shortfall": sum(misses.values()),
            "stage": self._stage,
        }
        for tag, value in scalars.items():
            if self._board is not None and math.isfinite(value):
                self._board.write("add_scalar", tag, value, self._step)
        self._step += 1


def _value(wish: DoseBound, image: Tensor) -> float:
    """In Gy, or for a volume in % of the voxels that get dose."""
    if wish.limit == math.inf:
        return float(wish.deciding_dose(image))
    return 100 * float((wish.worst(image) >= wish.limit).double().mean())
