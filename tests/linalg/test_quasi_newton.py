import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import assert_close, randn
from torchsfp.linalg.quasi_newton import inverse_hessian_times


@pytest.mark.parametrize("compiled", [False, True])
@given(seed=st.integers(0, 10**6), count=st.integers(0, 4), has_bounds=st.booleans())
def test_it_is_the_product_of_the_bfgs_updates(compiled, seed, count, has_bounds):
    v, diagonal = randn(9, seed=seed), randn(9, seed=seed + 1).exp()
    steps = randn(count, 9, seed=seed + 2)
    signs = torch.tensor([1.0, -1.0, 1.0, 1.0])[:count, None]  # one pair curves the wrong way
    changes = signs * steps * randn(count, 9, seed=seed + 3).exp()
    free = torch.arange(9) % 4 > 0 if has_bounds else None

    inverse, mask = diagonal.diag(), 1 if free is None else free
    for s, y in zip(steps * mask, changes * mask, strict=True):
        if s @ y > 0:
            turn = torch.eye(9) - s.outer(y) / (s @ y)
            inverse = turn @ inverse @ turn.T + s.outer(s) / (s @ y)
    pairs = torch.stack([steps, changes], 1).reshape(-1, 9)
    found = inverse_hessian_times(v, pairs, diagonal, free, compiled=compiled)
    assert_close(found, inverse @ v, 1e-8)
