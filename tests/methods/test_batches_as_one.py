"""`InteriorPoint` on a batch, against a loop over its items."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsfp as sfp
from tests.helpers import assert_close, randn, tensor
from torchsfp.basics.data import Data
from torchsfp.linalg import dense_saddles

METHOD = sfp.InteriorPoint()
A, G, ROOT = randn(3, 40), randn(9, 40, seed=1), randn(40, 40, seed=2) / 6
UNITS, FLOOR = torch.logspace(-2, 2, 40, dtype=torch.float64), tensor([0.5] + [-math.inf] * 39)


def family(objective, constraints, start, data, domain=None):
    """`constraints` are pairs of a set and a matrix, or a function of `x` and the item."""

    def minimized(item=None, x0=start, **options):
        def own(f):
            return f if item is None or not callable(f) else lambda x: f(x, item)

        problem = sfp.Problem([sfp.Constraint(s, own(f)) for s, f in constraints], domain)
        if item is None:
            options = {"data": data, **options}
        return sfp.minimize(
            own(objective), problem, x0, method=METHOD, **{"max_iter": 60, **options}
        )

    minimized.data, minimized.start = Data.checked(data), start
    return minimized


def chain(x, d):
    return x[1:] - x[:-1] - 0.1 * (d[0] - x[:-1].sin())


FAMILIES = {
    "shared quadratic": family(
        lambda x, d: (ROOT @ x).square().sum() + x @ x + d[3:] @ x,
        [(sfp.Point(0.0), lambda x, d: A @ x - d[:3]), (sfp.Box(upper=0.3), G)],
        np.zeros(40), randn(6, 43), sfp.Box(-0.4, 0.5),
    ),
    "shared, with a fixed unknown, soft rows and unlike units": family(
        lambda x, d: (UNITS * x - d[3:]).square().sum(),
        [
            (sfp.Point(0.0), lambda x, d: A @ (UNITS * x) - d[:3]),
            (sfp.Penalized(sfp.Box(upper=0.3), 2.0), G * UNITS),
        ],
        np.zeros(40), randn(6, 43), sfp.Box(FLOOR / UNITS, 0.5 / UNITS),
    ),
    "own quadratic": family(
        lambda x, d: (d[0] @ x - 1).square().sum() + x @ x,
        [(sfp.Point(1.0), lambda x, d: d[1] @ x), (sfp.Box(-0.2, 0.2), lambda x, d: d[2] @ x)],
        np.zeros(30), (randn(5, 8, 30), randn(5, 2, 30, seed=1), randn(5, 6, 30, seed=2)),
    ),
    "linear": family(
        lambda x, d: d @ x, [(sfp.Box(upper=1.0), G)], np.ones(40), randn(7, 40), sfp.Simplex(5.0)
    ),
    "dependent equations": family(
        lambda x, d: (x - d).cosh().sum(), [(sfp.Point(0.0), torch.cat([A, 2 * A[:1]]))],
        np.zeros(40), randn(4, 40),
    ),
    "not convex, from own starts": family(
        lambda x, d: (x * x / 10 + (x + d).sin()).sum(),
        [(sfp.Point(0.5), A), (sfp.Box(upper=30.0), lambda x, d: (x - d) @ x)],
        randn(5, 40, seed=7), randn(5, 40),
    ),
    "tiny": family(
        lambda x, d: x[0] * x[3] * x[:3].sum() + d[0] * x[2],
        [(sfp.Box(25.0), lambda x, d: x.prod()), (sfp.Point(40.0), lambda x, d: x @ x + d[1])],
        np.array([1.0, 5, 5, 1]), 1 + randn(9, 2), sfp.Box(1.0, 5.0),
    ),
    "sparse": family(
        lambda x, d: (x[:, None] - d[1]).square().sum() + (x[1:] * x[:-1]).cos().sum(),
        [(sfp.Point(0.0), lambda x, d: chain(x, d)[::2]),
         (sfp.Box(-0.05, 0.05), lambda x, d: chain(x, d)[1::2])],
        np.zeros(300), randn(4, 2) / 2, sfp.Box(upper=1.0),
    ),
    "sparse quadratic": family(
        lambda x, d: (x - d).square().sum() + (d[1:] * x.diff()).square().sum(),
        [(sfp.Box(-0.3, 0.3), lambda x, d: x.diff()),
         (sfp.Box(0.0), lambda x, d: x[::2] * d[::2].sign())],
        np.zeros(300), randn(4, 300),
    ),
    "fixed unknown": family(
        lambda x, d: (x - d).square().sum() + x[0] * x[1].exp(),
        [(sfp.Point(1.0), lambda x, d: x[0] * x[2] + x[1])],
        np.ones(3), randn(4, 3), sfp.Box([2, -9, -9], [2, 9, 9]),
    ),
    "restoration for some": family(
        lambda x, d: x[0],
        [(sfp.Point(0.0), lambda x, d: torch.stack([x[0] ** 2 - x[1], x[0] - x[2]]) - d)],
        tensor([[-2.0, 3, 1], [2, 1, 1], [-2, 3, 1]]), tensor([[1, 0.5], [1, 0.5], [0.9, 0.6]]),
        sfp.Box([-math.inf, 0, 0]),
    ),
    "saddles for some": family(
        lambda x, d: x[0] ** 2 + d[0] * x[1] ** 2 + x[1] ** 4, [], np.zeros(2),
        tensor([[-1.0], [1], [-3], [2]]),
    ),
    "soft rows": family(
        lambda x, d: (x - d).square().sum(), [(sfp.Penalized(sfp.Box(0.0, 0.1), 3.0), G)],
        np.zeros(40), randn(3, 40),
    ),
}  # fmt: skip
# Their active rows depend on each other, so the multipliers are not unique.
DEGENERATE = ("dependent equations", "sparse quadratic")


@pytest.mark.parametrize("name", FAMILIES)
def test_a_batch_gives_what_a_loop_gives(name):
    minimized = FAMILIES[name]
    batch = minimized()
    assert batch.optimal.all()
    for k, x in enumerate(batch.x):
        start = minimized.start[k] if minimized.start.ndim == 2 else minimized.start
        single = minimized(minimized.data.for_items(k).tree, start)
        assert_close(x, single.x, 1e-6)
        assert abs(batch.iterations[k] - single.iterations) <= 1
        for ours, theirs in zip(batch.multipliers, single.multipliers, strict=True):
            if name not in DEGENERATE:
                assert_close(ours[k], theirs, 1e-5)


@pytest.mark.parametrize(
    "name", [name for name in FAMILIES if name not in ("linear", "saddles for some")]
)
def test_gradients_agree_with_differences(name):
    minimized = FAMILIES[name]
    leaves = [t.clone().requires_grad_() for t in minimized.data.tensors]
    changes = [randn(*t.shape, seed=5) * (t != 0) for t in leaves]

    def outputs(step, **options):
        data = [t + step * change for t, change in zip(leaves, changes, strict=True)]
        result = minimized(data=tuple(data) if len(data) > 1 else data[0], **options)
        parts = [result.x, result.objective[:, None]]
        parts += [] if name in DEGENERATE else [y.reshape(len(y), -1) for y in result.multipliers]
        return torch.stack([(p * randn(*p.shape, seed=6)).sum() for p in parts])

    step = tensor(0.0).requires_grad_()
    found = [
        torch.autograd.grad(v, step, retain_graph=True)[0]
        for v in outputs(step, differentiable=True)
    ]
    with torch.no_grad():
        assert_close(torch.stack(found), (outputs(1e-5) - outputs(-1e-5)) / 2e-5, 2e-3)


@pytest.mark.parametrize("name", ["shared quadratic", "tiny", "sparse", "restoration for some"])
def test_a_resumed_batch_makes_the_same_iterates(name, tmp_path):
    minimized = FAMILIES[name]
    unbroken = minimized()
    minimized(max_iter=int(unbroken.iterations.max()) - 1, checkpoint=tmp_path / "run.pt")
    resumed = minimized(checkpoint=tmp_path / "run.pt")
    assert_close(resumed.x, unbroken.x, 1e-13)
    assert torch.equal(resumed.iterations, unbroken.iterations)


def test_a_warm_batch_needs_few_iterations():
    minimized = FAMILIES["sparse"]
    cold = minimized()
    warm = minimized(x0=cold, data=minimized.data.tree + 1e-5)
    assert warm.optimal.all() and 2 * warm.iterations.sum() < cold.iterations.sum()


def test_the_functions_are_called_for_the_batch_and_finished_items_drop_out(monkeypatch):
    sizes, factor = [], dense_saddles.DenseSaddles.factor
    monkeypatch.setattr(
        dense_saddles.DenseSaddles,
        "factor",
        lambda self, top, *rest: sizes.append(top.shape[1]) or factor(self, top, *rest),
    )

    def calls_for(count):
        calls = []
        result = sfp.minimize(
            lambda x, d: calls.append(1) or (x - d).cosh().sum(), sfp.Problem([]), [0.0],
            data=torch.linspace(0, 9, count).double(),
        )  # fmt: skip
        assert result.optimal.all()
        return len(calls)

    assert calls_for(10) * 2 > calls_for(1000)
    assert sizes[-1] < 500 < max(sizes)


def test_items_may_differ_in_their_infinite_and_equal_bounds():
    lower = tensor([[0, -math.inf], [0, 0], [1, 0], [0, 0], [0, -math.inf], [0, 0]])
    upper = tensor([[1, 1], [1, 1], [1, 1], [1, 2], [1, 0], [0.5, 0.5]])
    targets = (2 * randn(6, 2)).requires_grad_()
    for problem in (
        sfp.Problem([], sfp.Box(lower, upper)),
        sfp.Problem(sfp.Constraint(sfp.Box(lower, upper), torch.eye(2))),
    ):
        result = sfp.minimize(
            lambda x, t: (x - t).cosh().sum(), problem, [0.0, 0], data=targets, differentiable=True
        )
        exact = targets.clamp(lower, upper)
        assert (result.optimal.all(), result.method) == (True, "InteriorPoint")
        assert_close(result.x, exact, 1e-7)
        assert_close(*(torch.autograd.grad(x.sum(), targets)[0] for x in (result.x, exact)), 1e-7)


def test_each_item_has_its_own_ending():
    def objective(x, d):
        return d[0] * x[0] + (x[1] - 1).cosh() + 0 * d[2]

    rows = sfp.Constraint(sfp.Box(0.0), lambda x, d: torch.stack([x[0], x[1] - d[1], 2 - x[1]]))
    data = tensor(
        [[1.0, 0, 0], [-1, 0, 0], [1, 3, 0], [1, 1.5, 0], [1, math.nan, 0]]
    ).requires_grad_()
    with pytest.warns(RuntimeWarning, match="not optimal"):
        result = sfp.minimize(
            objective, sfp.Problem(rows), [1.0, 1], data=data, differentiable=True
        )
    assert result.optimal.tolist() == [True, False, False, True, False]
    assert result.unbounded.tolist() == [False, True, False, False, False]
    assert result.infeasible.tolist() == [False, False, True, False, False]
    assert result.status[4] == "nonfinite"
    assert_close(result.x[[0, 2, 3], 1], [1, 2.5, 1.5], 1e-6)
    assert_close(torch.autograd.grad(result.x[[0, 3], 1].sum(), data)[0][:4, 1], [0, 0, 0, 1], 1e-7)


def test_rows_that_only_look_affine():
    def bent(x, d):
        return x - d + (x - 20).relu().pow(3)

    problem = sfp.Problem(sfp.Constraint(sfp.Box(upper=0.0), bent))
    result = sfp.minimize(
        lambda x: -x.sum(), problem, [0.0], data=tensor([[1.0], [22], [30]]), method=METHOD
    )
    assert result.optimal.all()
    assert_close(result.x[:, 0], [1, 21, 22], 1e-7)


def test_the_items_may_differ_in_their_patterns_and_their_units():
    def objective(x, d):
        pairs = x.roll(1) if d[0] > 0 else x.roll(7)
        return ((x / d[1] - 1).square() + (x * pairs / d[1] ** 2).square()).sum()

    data = tensor([[1.0, 1], [-1, 1e3], [1, 1e-2]])
    result = sfp.minimize(objective, sfp.Problem([]), data[:, 1:] * torch.ones(90), data=data)
    root = np.roots([2, 0, 1, -1]).real.max()
    assert (result.optimal.all(), result.method) == (True, "InteriorPoint")
    assert_close(result.x / data[:, 1:], np.full((3, 90), root), 1e-7)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(0, 3), st.booleans())
def test_quadratic_programs_meet_the_kkt_conditions(seed, equations, is_shared):
    roots, rows = randn(5, 6, 6, seed=seed), randn(5, equations + 4, 6, seed=seed + 1)
    roots, rows = (
        (roots[:1].expand(5, -1, -1), rows[:1].expand(5, -1, -1)) if is_shared else (roots, rows)
    )
    linear = randn(5, 6, seed=seed + 2) * 10.0 ** torch.arange(-2, 3)[:, None]
    lower = tensor([1.0] * equations + [-math.inf] * 4)
    result = sfp.minimize(
        lambda x, d: ((d[0] @ x).square().sum() + x @ x) / 2 + d[1] @ x,
        sfp.Problem(sfp.Constraint(sfp.Box(lower, 1.0), rows)), np.zeros(6), data=(roots, linear),
    )  # fmt: skip
    x, y = result.x.unsqueeze(-1), result.multipliers[0].unsqueeze(-1)
    assert result.optimal.all() and (y[:, equations:] >= 0).all()
    gradient = roots.mT @ roots @ x + x + linear.unsqueeze(-1) + rows.mT @ y
    assert gradient.abs().max() < 1e-6 and (y * (rows @ x - 1)).abs().max() < 1e-6
