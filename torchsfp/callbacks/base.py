"""The interface of a callback."""

import contextlib
import warnings
from collections.abc import Iterator

from torchsfp.result import Result
from torchsfp.run.run import Run


class Callback:
    """Watches a solve. A plain function of the `Run` can stand in for `__call__` alone.

    Examples:
        >>> import torchsfp as sfp
        >>> class Last(sfp.Callback):
        ...     def finish(self, run, result):
        ...         print(result.status)
        >>> problem = sfp.Problem(sfp.Constraint(sfp.Point(8.0), lambda x: x**3))
        >>> result = sfp.solve(problem, [1.0], callbacks=[Last()])
        feasible
    """

    def start(self, run: Run) -> None:
        """Called once, before the first call."""

    def __call__(self, run: Run) -> bool | None:
        """Called at the start and after each iteration. Returning true stops the solve."""
        return None

    def finish(self, run: Run, result: Result | None) -> None:
        """Called last; without a result if the solve raised."""


@contextlib.contextmanager
def only_warn(what: str) -> Iterator[None]:
    """A failed write must not cost the solution."""
    try:
        yield
    except Exception as error:
        warnings.warn(f"could not write {what}: {error}", RuntimeWarning, stacklevel=3)
