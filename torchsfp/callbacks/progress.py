"""The progress bar."""

from typing import Any

import numpy as np

from torchsfp.callbacks.base import Callback
from torchsfp.result import Result
from torchsfp.run.run import Run

_QUIET_SECONDS = 0.3


class ProgressBar(Callback):
    """Appears on standard error once a solve has taken a moment, and goes when it ends."""

    _bar: Any = None

    def __call__(self, run: Run) -> None:
        if self._bar is None and run.elapsed >= _QUIET_SECONDS:
            from tqdm import tqdm

            # Few solves run to `max_iter`, so a time left that was based on it would mislead.
            layout = "solving: {n}/{total} iterations |{bar:20}| {elapsed}{postfix}"
            self._bar = tqdm(
                total=run.max_iter, initial=run.iteration, leave=False, bar_format=layout
            )
        if self._bar is not None:
            violation = np.max(run.scalars["violation"])
            self._bar.set_postfix_str(f"violation {violation:.2e}", refresh=False)
            self._bar.update(run.iteration - self._bar.n)

    def finish(self, run: Run, result: Result | None) -> None:
        if self._bar is not None:
            self._bar.close()
