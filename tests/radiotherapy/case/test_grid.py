import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from torchsfp.radiotherapy.case.anatomy import Anatomy, runs_of
from torchsfp.radiotherapy.case.grid import Grid, averaged, interpolated

SEEDS = st.integers(0, 10_000)


def random_grid(rng):
    sides = rng.integers(2, 8, 3), rng.uniform(-3, 3, 3), rng.uniform(0.5, 3, 3)
    return Grid(*(tuple(side.tolist()) for side in sides))


def centres(grid):
    return np.stack(np.meshgrid(*grid.axes, indexing="ij"), -1).reshape(-1, 3)


@given(SEEDS)
def test_interpolation_is_scipys_and_ends_at_the_outer_voxels_edges(seed):
    rng = np.random.default_rng(seed)
    grid, onto = random_grid(rng), random_grid(rng)
    cube, (low, high) = rng.random(grid.shape), centres(grid)[[0, -1]]
    clipped = centres(onto).clip(low, high)
    is_within = (abs(centres(onto) - clipped) <= np.divide(grid.voxel_size_mm, 2)).all(1)
    expected = RegularGridInterpolator(grid.axes, cube)(clipped) * is_within
    assert interpolated(cube, grid.axes, onto.axes).ravel() == pytest.approx(expected, abs=1e-5)


@given(SEEDS)
def test_averaging_keeps_the_mass(seed):
    rng = np.random.default_rng(seed)
    grid, onto = random_grid(rng), Grid((16, 12, 10), (-6.0, -7.0, -8.0), (2.1, 3.0, 3.7))
    cube = rng.random(grid.shape)
    mass = averaged(cube, grid, onto).sum() * np.prod(onto.voxel_size_mm)
    assert mass == pytest.approx(cube.sum() * np.prod(grid.voxel_size_mm), rel=1e-4)


@given(SEEDS)
def test_a_structure_on_another_grid_is_its_nearest_voxels(seed):
    rng = np.random.default_rng(seed)
    grid, onto = random_grid(rng), random_grid(rng)
    mask = rng.random(grid.shape) < 0.6
    anatomy = Anatomy(grid, np.zeros(grid.shape), {"A": runs_of(mask)})
    assert anatomy.voxels("A").tolist() == np.flatnonzero(mask).tolist()
    apart = abs(centres(onto)[:, None] - centres(grid)[mask.ravel()])
    expected = np.flatnonzero((apart < np.divide(grid.voxel_size_mm, 2)).all(2).any(1))
    found = anatomy.structures_on(onto)[0]["A"]
    assert found.tolist() == expected.tolist() if len(expected) else len(found) <= 1


def test_a_small_structure_keeps_a_voxel_and_gets_a_note():
    grid, mask = Grid((9, 9, 9), (0, 0, 0), (1, 1, 1)), np.zeros((9, 9, 9), bool)
    mask[1, 3, 7] = True
    anatomy = Anatomy(grid, np.zeros(grid.shape), {"Lens": runs_of(mask)})
    structures, (note,) = anatomy.structures_on(Grid((3, 3, 3), (0, 0, 0), (4, 4, 4)))
    assert structures["Lens"].tolist() == [5]
    assert "Lens (0.001 to 0.064 cc)" in note
