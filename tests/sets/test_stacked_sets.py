import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsfp as sfp
from tests.helpers import assert_close, randn, tensor

PARTS = [sfp.PercentViolation(upper=0.0, fraction=0.4), sfp.Box(-0.5, 0.5), sfp.Point([1.0, 2.0])]


@given(st.integers(0, 10**6))
def test_quotas_project_as_their_parts_do(seed):
    y, sizes = randn(3, 10, seed=seed), [5, 3, 2]
    parts = [part.project(v) for part, v in zip(PARTS, y.split(sizes, -1), strict=True)]
    assert torch.equal(sfp.Quotas(PARTS, sizes).project(y), torch.cat(parts, -1))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sfp.Quotas(PARTS, [5, 3]), "a size for each"),
        (lambda: sfp.Quotas(PARTS, [5, 3, 4]), "has 4 entries"),
        (lambda: sfp.Quotas([sfp.Ball()], [2]), "takes Box"),
        (lambda: sfp.Penalized(sfp.Ball()), "needs a Box"),
        (lambda: sfp.Penalized(sfp.Box(0.0), 0.0), "positive"),
    ],
)
def test_bad_parts_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@pytest.mark.parametrize("solver", [None, sfp.LBFGS(), sfp.WorkingSet(sfp.LBFGS())])
@pytest.mark.parametrize("power", [2, 4])
@pytest.mark.parametrize("start", [np.zeros(2), np.zeros((2, 2))], ids=["one", "batch"])
def test_a_penalized_box_is_its_sum_in_the_objective(solver, power, start):
    weights, far = tensor([3.0, 5.0]), tensor([2.0, 0.5])
    soft = sfp.Problem(sfp.Constraint(sfp.Penalized(sfp.Box(upper=1.0), weights)))

    def own(x):
        return (x - far).pow(power).sum() + x @ x / 10

    result = sfp.minimize(own, soft, start, solver)
    plain = sfp.minimize(
        lambda x: own(x) + weights @ (x - 1).relu() ** 2 / 2, sfp.Problem([]), start
    )
    assert_close(result.x, plain.x, 1e-4)
    assert_close(result.objective, plain.objective, 1e-7)
