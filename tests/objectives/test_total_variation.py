"""Total variation, against formula (33), a loop over the cells and one-sided differences."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsfp as sfp
from tests.helpers import assert_close, randn, tensor


def by_cells(z, mask, axes):
    result = 0.0
    for cell in zip(*mask.nonzero(), strict=True):
        ahead = [tuple(i + (k == axis) for k, i in enumerate(cell)) for axis in axes]
        inside = [other for other in ahead if np.less(other, z.shape).all() and mask[other]]
        result += np.sqrt(sum((z[other] - z[cell]) ** 2 for other in inside))
    return result


@st.composite
def grids(draw):
    """Whole numbers on a small grid, so that many differences vanish, with a mask and axes."""
    shape = tuple(draw(st.lists(st.integers(1, 4), min_size=1, max_size=3)))
    random = np.random.default_rng(draw(st.integers(0, 999)))
    mask = random.random(shape) < 0.8
    mask.flat[0] = True
    axes = draw(st.lists(st.integers(0, len(shape) - 1), min_size=1, unique=True))
    return random.integers(0, 3, shape).astype(float), mask, axes


def test_formula_33():
    z = randn(6, 6).numpy()
    inner = np.hypot(z[:-1, :-1] - z[1:, :-1], z[:-1, :-1] - z[:-1, 1:]).sum()
    borders = np.abs(np.diff(z[:, -1])).sum() + np.abs(np.diff(z[-1])).sum()
    assert_close(sfp.TotalVariation((6, 6))(z.ravel()), inner + borders)


def test_one_dimension():
    assert sfp.TotalVariation(4)([1, 3, 3, 0]) == 5


@given(grids())
def test_whole_grid_or_masked_cells(grid):
    z, mask, axes = grid
    variation, expected = sfp.TotalVariation(z.shape, mask, axes=axes), by_cells(z, mask, axes)
    assert_close(variation(z.ravel()), expected)
    assert_close(variation(np.stack([z[mask], 1 - 2 * z[mask]])), [expected, 2 * expected])


@given(grids())
def test_kinks_are_where_one_sided_derivatives_differ(grid):
    z, mask, axes = grid
    variation, x = sfp.TotalVariation(z.shape, mask, axes=axes), tensor(z.ravel()).requires_grad_()
    steps = 1e-6 * torch.eye(len(x), dtype=x.dtype)
    ahead, behind = ((variation(x + s * steps) - variation(x)) / (s * 1e-6) for s in (1, -1))
    kinks = variation.kinks(x)
    assert torch.equal(kinks, (ahead - behind).abs() > 0.5)
    (gradient,) = torch.autograd.grad(variation(x), x)
    assert gradient.isfinite().all()
    assert_close(gradient[~kinks], ahead[~kinks], 1e-5)


def test_flat_image_has_zero_gradient():
    x = torch.ones(24, requires_grad=True)
    value = sfp.TotalVariation((2, 3, 4))(x)
    value.backward()
    assert value == 0
    assert value.dtype == torch.float32
    assert not x.grad.any()


def test_stack_of_images_with_an_array_for_shape_and_negative_axes():
    images = randn(3, 20)
    stack = sfp.TotalVariation(np.array([3, 4, 5]), axes=(-2, -1))
    assert_close(stack(images.flatten()), sfp.TotalVariation((4, 5))(images).sum())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sfp.TotalVariation((3, 0)), "at least 1"),
        (lambda: sfp.TotalVariation((3, 3), axes=[2]), "no axes"),
        (lambda: sfp.TotalVariation((3, 3), axes=[]), "no axes"),
        (lambda: sfp.TotalVariation((2, 3), np.ones((3, 2), bool)), r"shape \(2, 3\)"),
        (lambda: sfp.TotalVariation(3, [0, 1, 2]), "boolean"),
        (lambda: sfp.TotalVariation(3, [False] * 3), "empty"),
        (lambda: sfp.TotalVariation(3, [True, True, False])(randn(4)), "2 or 3 entries"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_rounding_adds_at_most_its_gap():
    variation, flat = sfp.TotalVariation((3, 4)), torch.ones(12, dtype=torch.float64)
    uneven = torch.arange(12.0, dtype=torch.float64).sin()
    assert float(variation.rounded(flat, 0.3)) == pytest.approx(0.3)
    assert variation(uneven) < variation.rounded(uneven, 0.3) < variation(uneven) + 0.3
