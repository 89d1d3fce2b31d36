"""The time limit, as seen from inside an iteration.

Long loops call `check_deadline` between their products. The iteration is then abandoned whole, so
a run that resumes makes the iterates of an unbroken one.
"""

import math
import time
from contextvars import ContextVar

_DEADLINE: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTime(BaseException):
    """Like Ctrl-C, it must pass the handlers that guard against faults in users' functions."""


def check_deadline() -> None:
    if (deadline := _DEADLINE.get()) < math.inf and time.perf_counter() >= deadline:
        raise OutOfTime


class until:
    """Within this context the deadline is `moment`, by `time.perf_counter`."""

    def __init__(self, moment: float) -> None:
        self.moment = moment

    def __enter__(self) -> None:
        self._token = _DEADLINE.set(self.moment)

    def __exit__(self, *_: object) -> None:
        _DEADLINE.reset(self._token)
