import cvxpy
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchsfp as sfp
from tests.helpers import assert_close, randn, solve_cvxpy, tensor
from torchsfp.radiotherapy.dose_functions import EUD, Conformity, LowerTail, UpperTail

FUNCTIONS = [UpperTail(3), LowerTail(3), EUD(1), EUD(2.5), Conformity(3), Conformity(3, 1.5)]
BY_HAND = [1 / 3, 13 / 3, 5 / 3, 11, 14 / 3, (27**0.5 + 8**0.5 + 1) / 3]  # at doses 0, 1 and 4
every_function = pytest.mark.parametrize("function", FUNCTIONS, ids=repr)


@pytest.mark.parametrize(("function", "expected"), list(zip(FUNCTIONS, BY_HAND, strict=True)))
def test_values_by_hand(function, expected):
    assert_close(function(tensor([0, 1, 4])), expected)
    assert function(tensor([[0, 1, 4]] * 2, torch.float32)).tolist() == pytest.approx(
        [expected] * 2
    )


@pytest.mark.parametrize("voxels", [[0, 2], np.array([True, False, True])])
def test_voxels_pick_the_structure(voxels):
    assert Conformity(2, 3, voxels=voxels)(tensor([1, 99, 4])) == 4.5


@every_function
def test_gradient_matches_differences_and_is_finite_on_the_kinks(function):
    assert torch.autograd.gradcheck(function, (3 + randn(6)).requires_grad_())
    assert torch.func.grad(function)(tensor([0, 3])).isfinite().all()


@every_function
@given(st.integers(0, 1000))
def test_convexity(function, seed):
    a, b = 4 * randn(2, 5, seed=seed)
    assert function((a + b) / 2) <= (function(a) + function(b)) / 2 + 1e-12


def test_a_small_problem_4_3_agrees_with_cvxpy():
    target, organ = 1 + randn(6, 4).abs().numpy() / 4, randn(5, 4, seed=1).abs().numpy() / 2
    v = cvxpy.Variable(4, nonneg=True)
    least = solve_cvxpy(
        cvxpy.sum_squares(organ @ v) / 5 + cvxpy.sum_squares(target @ v - 60) / 6,
        [target @ v >= 55, target @ v <= 66, organ @ v <= 45],
    )
    target, organ = sfp.Linear(target), sfp.Linear(organ)
    tails = [(target, LowerTail(55)), (target, UpperTail(66)), (organ, UpperTail(45))]
    constraints = [sfp.Constraint(sfp.Box(upper=0.0), nn.Sequential(*tail)) for tail in tails]
    eud, conformity = EUD(), Conformity(60)
    result = sfp.minimize(
        lambda x: eud(organ(x)) + conformity(target(x)),
        sfp.Problem(constraints, sfp.NonNegative()),
        np.zeros(4),
        decrement=0.01,
        relative=True,
        max_iter=100,
        tol=1e-4,
    )
    assert result.status == "feasible"
    assert 0.99 * result.objective <= least <= 1.0001 * result.objective


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: EUD(0.5), "EUD: power"),
        (lambda: EUD(np.inf), "EUD: power"),
        (lambda: UpperTail(np.nan), "UpperTail: the dose"),
        (lambda: LowerTail(1, voxels=[False]), "no voxels"),
        (lambda: EUD(voxels=[3])(torch.ones(3)), "length 4 or more"),
        (lambda: EUD()(torch.ones(0)), "length 1 or more"),
        (lambda: EUD()(np.ones(3)), "as a tensor"),
    ],
)
def test_bad_input_is_named(use, message):
    with pytest.raises((TypeError, ValueError), match=message):
        use()
