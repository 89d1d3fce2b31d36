"""How kernels are compiled. Import this module lazily: Numba is slow to load.

A kernel is serial and releases the GIL; `threads.run_all` supplies the parallelism. None checks
its indices. Unsigned counters spare each access the test for a negative index.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

Array = np.ndarray


def kernel(*, reorder: bool = False, inline: str = "never") -> Callable[[Any], Any]:
    """Compile a function. Sums may be reordered on request; NaN and infinity always survive."""
    flags = {"contract", "reassoc"} if reorder else {"contract"}
    options: dict[str, Any] = {"nogil": True, "fastmath": flags, "inline": inline}

    def compile_function(function: Any) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # no folder to keep the cache in
            return numba.njit(**options)(function)

    return compile_function
