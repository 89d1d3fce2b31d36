import numba
import numpy as np
import pytest

from torchsfp.linalg.prefetch import prefetch


@pytest.mark.parametrize("build", [numba.njit, lambda f: f], ids=["compiled", "interpreted"])
def test_a_hint_past_the_end_changes_nothing(build):
    def total(values):
        prefetch(values, numba.uint64(len(values) + 1024))
        return values.sum()

    assert build(total)(np.arange(5.0)) == 10
