"""Sets under maps whose images are shaped, complex, or in parts."""

import cvxpy
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsfp as sfp
from tests.helpers import assert_close, randn, solve_cvxpy, tensor

Z = torch.complex(randn(2, 3), randn(2, 3, seed=1))
W = torch.complex(randn(3, seed=2), randn(3, seed=3))


def nearest(region, y):
    """A solve puts its start into the domain."""
    shape = y.shape if isinstance(y, torch.Tensor) else None
    problem = sfp.Problem(sfp.Constraint(sfp.Ball(0, 1e9)), region, shape=shape)
    return sfp.solve(problem, y, max_iter=0).x


@given(st.lists(st.tuples(st.integers(1, 3), st.booleans()), min_size=1, max_size=4), st.data())
def test_parameters_broadcast_as_in_torch(axes, data):
    y = randn(*(size for size, _ in axes))
    kept = [size if keep else 1 for size, keep in axes][data.draw(st.integers(0, len(axes) - 1)) :]
    bound = randn(*kept, seed=1)
    assert_close(nearest(sfp.Box(upper=bound), y), torch.minimum(y, bound))
    assert_close(nearest(sfp.Ball(bound, 0.0), y), bound.expand_as(y))


@pytest.mark.parametrize(
    ("region", "holds"),
    [
        (sfp.Point(W), lambda v: v == W.expand(2, 3).numpy()),
        (sfp.Point(2.0), lambda v: v == 2),
        (sfp.Ball(W, 0.7), lambda v: cvxpy.norm(v - W.expand(2, 3).numpy(), "fro") <= 0.7),
        (sfp.L1Ball(W, 2.0), lambda v: cvxpy.sum(cvxpy.abs(v - W.expand(2, 3).numpy())) <= 2),
        (sfp.L1Ball(), lambda v: cvxpy.sum(cvxpy.abs(v)) <= 1),
        (sfp.Halfspace(W, -9.0), lambda v: cvxpy.real(cvxpy.sum(v @ W.numpy().conj())) <= -9),
    ],
)
def test_complex_projections_agree_with_cvxpy(region, holds):
    v = cvxpy.Variable((2, 3), complex=True)
    solve_cvxpy(cvxpy.sum_squares(v - Z.numpy()), [holds(v)])
    torch.testing.assert_close(nearest(region, Z), torch.from_numpy(v.value), atol=1e-5, rtol=0)
    torch.testing.assert_close(region.project(Z[0]), nearest(region, Z[0]))


def test_sparsity_counts_a_complex_entry_once():
    y = torch.tensor([3 + 3j, 4, 1j], dtype=torch.complex128)
    assert nearest(sfp.Sparsity(1), y).tolist() == [3 + 3j, 0, 0]


def test_a_normal_may_have_empty_rows_unless_they_are_items():
    plane = sfp.Hyperplane([[0, 0], [1, 1]], 2.0)
    assert_close(nearest(plane, tensor([[5, 6], [0, 0]])), [[5, 6], [1, 1]])
    with pytest.raises(ValueError, match="non-zero vector for each item"):
        sfp.solve(sfp.Problem(sfp.Constraint(plane)), randn(2, 2))


def test_a_users_set_gets_the_image_in_its_own_form():
    class RankOne(sfp.Set):
        def project(self, y):
            u, s, vh = torch.linalg.svd(y)
            return s[0] * u[:, :1] @ vh[:1]

    starts = torch.stack([Z, Z.flip(0) + 1])
    problem = sfp.Problem(sfp.Constraint(RankOne(), torch.t), shape=(2, 3))
    result = sfp.solve(problem, starts, sfp.CQ(step=1.0))
    assert result.status == ["feasible"] * 2
    values = torch.linalg.svdvals(result.x)
    assert_close(values, torch.linalg.svdvals(starts) * tensor([1, 0]), 1e-7)


@pytest.mark.parametrize(
    "region",
    [
        sfp.Point((tensor([[1, 2], [1, 2]]), 3.0)),
        sfp.Point(([1, 2], 3)),
        sfp.Point([1, 2, 1, 2, 3]),
        sfp.Box(([1, 2], 3), (tensor([[1, 2]]), tensor(3))),
        sfp.Ball([tensor([1, 2]), tensor(3)], 0.0),
        (sfp.Point([1, 2]), sfp.Ball(3.0, 0.0)),
    ],
)
def test_an_image_in_parts(region):
    problem = sfp.Problem(sfp.Constraint(region, lambda x: (x[:4].reshape(2, 2), x[4] ** 3 * 3)))
    assert_close(sfp.solve(problem, [0.0, 0, 0, 0, 2]).x, [1, 2, 1, 2, 1], 1e-7)
    assert_close(problem(tensor([[1, 2, 1, 2, 0], [1, 2, 1, 2, 1]])), [4.5, 0])


def test_parts_may_be_named_complex_batched_and_differentiated():
    wanted = randn(3, 2).requires_grad_()
    region = sfp.Point({"turned": wanted * 1j, "sum": wanted.sum(-1, keepdim=True)})
    problem = sfp.Problem(sfp.Constraint(region, lambda x: {"sum": x.sum(), "turned": x * 1j}))
    result = sfp.solve(problem, randn(3, 2, seed=1), differentiable=True)
    assert_close(result.x, wanted, 1e-7)
    result.x.sum().backward()
    assert_close(wanted.grad, torch.ones(3, 2), 1e-6)


def test_a_divergence_serves_a_shaped_image():
    counts = randn(2, 3).abs() + 1
    fit = sfp.Constraint(sfp.Point(counts), lambda x: x.expand(2, 3), 1, sfp.BetaDivergence(1))
    assert_close(sfp.solve(sfp.Problem(fit), [1.0, 1, 1]).x, counts.mean(0), 1e-6)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (
            (sfp.Point([1, 2, 3]), torch.diag),
            r"shape \(3,\), which does not broadcast to shape \(2",
        ),
        ((sfp.Point(torch.ones(3, 2, 2)), torch.diag), "batch axis, but x is a single vector"),
        ((sfp.Point(torch.ones(1, 1, 2)),), "too many axes"),
        ((sfp.Point(1j),), "value is complex, but what it constrains is real"),
        ((sfp.Simplex(), torch.fft.fft), r"Simplex needs real numbers.*\.abs\(\)"),
        ((sfp.Point(1.0), torch.fft.fft, 1, sfp.BetaDivergence(1)), "needs a real image"),
        ((sfp.Point({"a": 1}), lambda x: (x, x)), r"has the parts \['a'\]"),
        ((sfp.Box(([1, 1], 0), 0.5), lambda x: (x, x)), "Box is empty"),
        ((sfp.Point(0.0), lambda x: (x, None)), "returned a NoneType"),
    ],
)
def test_a_set_that_does_not_suit_the_image_is_named(arguments, cause):
    with pytest.raises((TypeError, ValueError), match=f"constraint 0: .*{cause}"):
        sfp.solve(sfp.Problem(sfp.Constraint(*arguments)), [1.0, 2.0])
