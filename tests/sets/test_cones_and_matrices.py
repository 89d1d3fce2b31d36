"""The cone, the sets of matrices and the other curved sets: projections and their derivatives."""

import itertools
import pickle

import cvxpy
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsfp as sfp
from tests.helpers import SOLVERS, assert_close, randn, solve_cvxpy, tensor

SETS = {
    "cone": (sfp.SecondOrderCone(), (5,)),
    "cones": (sfp.SecondOrderCone(), (2, 3)),
    "semidefinite": (sfp.PositiveSemidefinite(), (3, 3)),
    "rank": (sfp.Rank(2), (4, 3)),
    "orthonormal": (sfp.Orthonormal(), (4, 2)),
    "nuclear": (sfp.NuclearBall(1.5), (3, 4)),
    "spectral": (sfp.SpectralBall(1.2), (4, 3)),
    "sphere": (sfp.Sphere(0.5, 2.0), (5,)),
    "modulus": (sfp.Modulus([1.0, 2, 0.5, 3]), (4,)),
    "groups": (sfp.GroupSparsity(2, [[0, 3], [1, 2], [4], [5]]), (6,)),
    "semicontinuous": (sfp.SemiContinuous(0.5, 1.0), (6,)),
}
each_set = pytest.mark.parametrize(("region", "shape"), SETS.values(), ids=SETS)
each_kind = pytest.mark.parametrize("is_complex", [False, True])


def sample(region, shape, is_complex=False, seed=0):
    if not is_complex:
        return randn(*shape, seed=seed)
    if isinstance(region, sfp.SemiContinuous):
        pytest.skip("complex numbers have no order")
    return torch.complex(randn(*shape, seed=seed), randn(*shape, seed=seed + 1))


def with_values(values, shape, is_complex, hermitian=False):
    left, right = (torch.linalg.qr(sample(None, (n, len(values)), is_complex, n)).Q for n in shape)
    return left * tensor(values) @ (left if hermitian else right.flip(1)).mH


@pytest.mark.parametrize(
    ("name", "holds"),
    [
        ("cone", lambda v: [cvxpy.norm(v[1:]) <= v[0]]),
        ("cones", lambda v: [cvxpy.norm(v[:, 1:], axis=1) <= v[:, 0]]),
        ("semidefinite", lambda v: [v == v.T, v >> 0]),
        ("nuclear", lambda v: [cvxpy.normNuc(v) <= 1.5]),
        ("spectral", lambda v: [cvxpy.sigma_max(v) <= 1.2]),
    ],
)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_convex_projection_is_cvxpys(name, holds):
    region, shape = SETS[name]
    y, v = randn(*shape, seed=3), cvxpy.Variable(shape)
    solve_cvxpy(cvxpy.sum_squares(v - y.numpy()), holds(v))
    assert_close(region.project(y), v.value, 1e-5)


def test_the_others_have_their_closed_forms():
    import scipy.linalg

    y = randn(4, 3)
    assert_close(sfp.Orthonormal()(y), scipy.linalg.polar(y.numpy())[0])
    assert_close(sfp.Orthonormal()(y.T), scipy.linalg.polar(y.numpy())[0].T)
    assert_close((y - sfp.Rank(2)(y)).norm(), np.linalg.svd(y.numpy())[1][2])
    assert_close(sfp.Sphere([1.0, 1], 10.0)(tensor([4, 5])), [7, 9])
    assert_close(sfp.Modulus([2.0, 3, 1])(tensor([-0.5, 7, 0])), [-2, 3, 1])
    assert_close(torch.view_as_real(sfp.Modulus(10.0)(tensor([3 + 4j], torch.cdouble))), [[6, 8]])
    assert_close(sfp.SemiContinuous(2, 5)(tensor([-1, 0.9, 1.1, 3, 9])), [0, 0, 2, 3, 5])
    assert_close(sfp.SemiContinuous(-3, -1)(tensor([-9, -0.6, -0.4, 1])), [-3, -1, 0, 0])


@pytest.mark.parametrize(
    "groups",
    [2, [0, 0, 7, 7, 3, 3], [[0, 1], range(2, 4), [5, 4]], torch.arange(6).reshape(3, 2)],
    ids=["size", "labels", "lists", "rows"],
)
def test_groups_come_in_several_forms(groups):
    assert_close(sfp.GroupSparsity(1, groups)(tensor([3, 3, 4, 0, 1, 1])), [3, 3, 0, 0, 0, 0])


def test_an_entry_in_no_group_is_free():
    assert_close(sfp.GroupSparsity(1, [[0], [2]])(tensor([1, 0.1, 2])), [0, 0.1, 2])


@each_set
@each_kind
@settings(max_examples=5, derandomize=True, deadline=None)
@given(seed=st.integers(0, 999), size=st.sampled_from([0.0, 0.1, 1.0, 30.0]))
def test_no_point_of_the_set_is_nearer(region, shape, is_complex, seed, size):
    y = size * sample(region, shape, is_complex, seed)
    nearest = region(y)
    others = region(nearest + 0.3 * sample(region, (50, *shape), is_complex, seed + 2))
    assert (region(nearest) - nearest).norm() <= 1e-12 * (1 + size)
    assert ((others - y).flatten(1).norm(dim=1) >= (nearest - y).norm() - 1e-12).all()


@each_set
@each_kind
def test_the_derivative_is_right_in_both_modes(region, shape, is_complex):
    y = sample(region, shape, is_complex, 4).requires_grad_()
    assert torch.autograd.gradcheck(region, y, check_forward_ad=True, fast_mode=True)
    at_zero = torch.zeros_like(y, requires_grad=True)
    assert torch.autograd.grad(region(at_zero).real.sum(), at_zero)[0].isfinite().all()


@each_kind
@pytest.mark.parametrize(
    ("region", "values"),
    [
        (sfp.PositiveSemidefinite(), [2, 2, -1, -1]),
        (sfp.PositiveSemidefinite(), [2, 2, 0, 0]),
        (sfp.PositiveSemidefinite(), [0, 0, 0, 0]),
        (sfp.Rank(2), [3, 3, 1, 1]),
        (sfp.Rank(2), [3, 3, 0, 0]),
        (sfp.Orthonormal(), [1, 1, 1, 1]),
        (sfp.NuclearBall(2.0), [3, 3, 1, 1]),
        (sfp.NuclearBall(9.0), [3, 3, 0, 0]),
        (sfp.SpectralBall(2.0), [3, 3, 1, 1]),
        (sfp.SpectralBall(2.0), [3, 3, 0, 0]),
    ],
)
def test_the_derivative_is_right_at_repeated_values(region, values, is_complex):
    is_square = isinstance(region, sfp.PositiveSemidefinite)
    y = with_values(values, (4, 4) if is_square else (4, 5), is_complex, is_square)
    assert torch.autograd.gradcheck(region, y.requires_grad_())


@pytest.mark.parametrize("y", [[0, 0, 0], [1, 0, 0], [-1, 0, 0]])
def test_the_derivative_is_right_on_the_cones_axis(y):
    assert torch.autograd.gradcheck(sfp.SecondOrderCone(), tensor(y).requires_grad_())


@pytest.mark.parametrize(
    "make", [sfp.NuclearBall, sfp.SpectralBall, lambda r: sfp.Sphere(0.0, r), sfp.Modulus]
)
def test_a_parameter_has_its_derivative(make):
    y = with_values([3, 3, 1], (3, 3), False)
    assert torch.autograd.gradcheck(lambda r: make(r)(y), tensor(2.0).requires_grad_())


@each_set
@each_kind
def test_the_curvature_is_that_of_the_distance(region, shape, is_complex):
    from torchsfp.basics.layout import Layout

    y = 2 * sample(region, shape, is_complex, 6)
    layout = Layout(y, y.real)
    flat, y = region.laid_out(layout), layout.flatten(y)
    true = torch.autograd.functional.jacobian(lambda v: v - flat.project(v), y)
    values, vectors = torch.linalg.eigh(true)
    with torch.no_grad():
        root = flat.binding_curvature(y, y - flat.project(y)).root_times(torch.eye(len(y)).to(y))
    assert_close(root.T @ root, vectors * values.relu() @ vectors.T, 1e-6)


@each_set
@pytest.mark.parametrize(("is_complex", "as_domain"), [(False, False), (True, True)])
def test_the_nearest_point_is_found_in_a_batch(region, shape, is_complex, as_domain):
    target = sample(region, shape, is_complex, 8)
    starts = region(target) + 0.02 * sample(region, (2, *shape), is_complex, 9)
    stated = ([], region) if as_domain else (sfp.Constraint(region), None)
    problem = pickle.loads(pickle.dumps(sfp.Problem(*stated, shape=shape)))
    result = sfp.minimize(lambda x: (x - target).abs().square().sum(), problem, starts)
    assert result.optimal.all() and (result.x - region(target)).abs().max() < 1e-5


@pytest.mark.parametrize(
    ("name", "solver"),
    [pair for k, pair in enumerate(itertools.product(SETS, SOLVERS)) if k % 3 == 0],
)
@pytest.mark.parametrize("as_domain", [False, True])
def test_solvers_find_a_point(name, solver, as_domain):
    region, shape = SETS[name]
    inside = region(randn(*shape, seed=2))
    near = [sfp.Constraint(sfp.Ball(inside, 0.2))]
    stated = (near, region) if as_domain else ([*near, sfp.Constraint(region)], None)
    start = inside + 0.2 * randn(*shape, seed=5)
    result = sfp.solve(sfp.Problem(*stated, shape=shape), start, SOLVERS[solver], tol=1e-5)
    assert result.status == "feasible" and (region(result.x) - result.x).norm() <= 1e-5


def test_each_item_has_its_own_radius_for_a_stack():
    problem = sfp.Problem(sfp.Constraint(sfp.SpectralBall([1.0, 2.0])), shape=(3, 4, 4))
    result = sfp.solve(problem, 5 * randn(2, 3, 4, 4), sfp.StringAveraging())
    assert_close(torch.linalg.matrix_norm(result.x, 2), [[1, 1, 1], [2, 2, 2]])
    with pytest.raises(ValueError, match="radius has shape"):
        sfp.solve(problem, randn(3, 3, 4, 4))


@pytest.mark.parametrize("t", [tensor(0.5), tensor([0.5, -9, 9])])
def test_a_cone_takes_a_pair(t):
    u = sample(None, (3, 2), True)
    problem = sfp.Problem(sfp.Constraint(sfp.SecondOrderCone()))
    found = sfp.solve(problem, (t, u), sfp.StringAveraging()).x
    length = u.reshape(*t.shape, -1).norm(dim=-1)
    assert_close(found[0], ((t + length) / 2).relu().maximum(t))
    assert_close(found[1].reshape(*t.shape, -1).norm(dim=-1), found[0].minimum(length))


@pytest.mark.parametrize("region", [sfp.PositiveSemidefinite(), sfp.Rank(1)])
def test_a_matrix_with_nan_gives_nan_and_spares_the_rest(region):
    y = randn(2, 3, 3)
    y[0, 0, 0] = torch.nan
    assert region(y)[0].isnan().all() and region(y)[1].isfinite().all()


@pytest.mark.parametrize(
    ("make", "shape", "message"),
    [
        (sfp.PositiveSemidefinite, (2, 3), "square matrix"),
        (lambda: sfp.Rank(1), (6,), "needs a matrix"),
        (lambda: sfp.Rank(1.5), (2, 3), "Rank: k"),
        (lambda: sfp.NuclearBall(-1), (2, 3), "must not be negative"),
        (lambda: sfp.Modulus([1, -1]), (2,), "not negative"),
        (lambda: sfp.SemiContinuous(2, 1), (2,), "no interval"),
        (lambda: sfp.GroupSparsity(1, [[0, 1], [1]]), (2,), "overlap"),
        (lambda: sfp.GroupSparsity(1, [[0], [5]]), (2,), "do not suit"),
        (lambda: sfp.GroupSparsity(1, 4), (6,), "do not suit"),
    ],
)
def test_bad_input_is_named(make, shape, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sfp.solve(sfp.Problem(sfp.Constraint(make()), shape=shape), randn(*shape))
