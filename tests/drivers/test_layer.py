import copy
import math
import pickle
import warnings

import pytest
import torch
from torch import nn

import torchsfp as sfp
from tests.helpers import assert_close, randn, tensor
from torchsfp.derivatives import sparsity
from torchsfp.linalg import saddle

POINTS = 2 * randn(6, 3)


def distance(x, point):
    return (x - point).square().sum()


def on_ball(radius=1.0, **options):
    problem = sfp.Problem(sfp.Constraint(sfp.Ball(0.0, radius)))
    return sfp.Layer(distance, problem, torch.zeros(3).double(), **options)


class Weighted(nn.Module):
    def __init__(self):
        super().__init__()
        self.weights = nn.Parameter(tensor([1.0, 2, 3]))

    def forward(self, x, point):
        return self.weights @ (x - point).cosh()


def test_gradients_reach_the_data_and_every_parameter():
    inner = nn.Linear(3, 1).double()
    inner.load_state_dict({"weight": tensor([[1.0, 1, 0.5]]), "bias": tensor([0.2])})
    constraints = [
        sfp.Constraint(sfp.Ball(nn.Parameter(tensor([0.1, 0, 0])), nn.Parameter(tensor(1.2)))),
        sfp.Constraint(
            sfp.Box(upper=nn.Parameter(tensor(0.5))), nn.Sequential(inner, nn.Softplus())
        ),
        sfp.Constraint(sfp.Box(-0.9), nn.Parameter(tensor([[0.0, 1, 1]]))),
    ]
    problem = sfp.Problem(constraints, sfp.Box(nn.Parameter(tensor(-0.8))))
    layer, data = sfp.Layer(Weighted(), problem, torch.zeros(3).double()), 2 * randn(20, 3)
    inputs = [data.requires_grad_(), *layer.parameters()]
    assert len(inputs) == 9
    weights = randn(20, 3, seed=1)
    for value, gradient in zip(
        inputs, torch.autograd.grad((layer(data) * weights).sum(), inputs), strict=True
    ):
        change, ends = randn(value.numel(), seed=2).reshape(value.shape), []
        with torch.no_grad():
            for step in (1e-4, -2e-4):
                value += step * change
                ends.append((layer(data) * weights).sum())
            value += 1e-4 * change
        assert abs(ends[0] - ends[1]) > 1e-7, value
        assert_close((gradient * change).sum(), (ends[0] - ends[1]) / 2e-4, 1e-4)


def test_no_objective_means_solve():
    problem = sfp.Problem(sfp.Constraint(sfp.Point(0.0), lambda x, a: x**3 - a))
    cubes = tensor([[8.0], [27]]).requires_grad_()
    roots = sfp.Layer(None, problem, [1.0])(cubes)
    roots.sum().backward()
    assert_close(roots, [[2], [3]], 1e-8)
    assert_close(cubes.grad, [[1 / 12], [1 / 27]], 1e-7)


@pytest.mark.parametrize("count", [1, 6])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_without_gradients_there_is_no_graph(mode, count):
    with mode():
        x = on_ball()(POINTS[:count] * 1)
    assert not x.requires_grad
    assert_close(x, sfp.Ball().project(POINTS[:count]), 1e-7)


@pytest.mark.parametrize("converted", [False, True])
def test_float32(converted):
    layer, data = on_ball(), POINTS.float().requires_grad_()
    x, exact = (layer.float() if converted else layer)(data), sfp.Ball().project(data)
    assert x.dtype == torch.float32 and (layer.result.x.dtype == x.dtype) == converted
    assert_close(x, exact, 1e-3)
    assert_close(*(torch.autograd.grad(v.sin().sum(), data)[0] for v in (x, exact)), 1e-3)


@pytest.mark.parametrize("wrap", ["compiled", "autocast"])
def test_inside_a_model(wrap):
    torch.manual_seed(0)
    first, data = nn.Linear(3, 3), 3 * POINTS.float()
    gradients = []
    for last in (on_ball().float(), sfp.Ball()):
        model = nn.Sequential(first, last)
        if wrap == "compiled":
            x = torch.compile(model, backend="aot_eager")(data)
        else:
            with torch.autocast("cpu"):
                x = model(data)
        gradients.append(torch.autograd.grad(x.float().sin().sum(), first.weight)[0])
    assert_close(*gradients, 2e-3 if wrap == "compiled" else 0.05)


def test_it_pickles_and_copies_after_a_call():
    layer = on_ball(nn.Parameter(tensor(1.0)), warm_start=True)
    x = layer(POINTS)
    for twin in (pickle.loads(pickle.dumps(layer)), copy.deepcopy(layer)):
        assert twin.result.optimal.all()
        assert_close(twin(POINTS), x, 1e-7)
    layer.load_state_dict(layer.state_dict())


def test_a_warm_start_saves_iterations_and_survives_another_batch():
    layer = sfp.Layer(Weighted(), on_ball().problem, [0.0, 0, 0], warm_start=True)
    layer(POINTS)
    cold = layer.result.iterations.sum()
    layer(POINTS + 1e-4)
    assert 2 * layer.result.iterations.sum() < cold
    for data in (-POINTS, POINTS[:2]):
        assert_close(layer(data), sfp.Layer(Weighted(), layer.problem, [0.0, 0, 0])(data), 1e-6)


def test_patterns_and_orderings_are_found_once(monkeypatch):
    def objective(x, item):
        return (x - item).square().sum() + (x[1:] * x[:-1]).cos().sum()

    rows = sfp.Constraint(sfp.Box(upper=1.0), lambda x: x[1:] ** 2 + x[:-1])
    layer, data = (
        sfp.Layer(objective, sfp.Problem(rows), torch.zeros(200).double()),
        randn(3, 200) / 3,
    )
    layer(data.requires_grad_()).sum().backward()
    monkeypatch.setattr(sparsity, "_detect", None)
    monkeypatch.setattr(sparsity.Pattern, "_colour", None)
    monkeypatch.setattr(saddle.SparseFactor, "__init__", None)
    layer(-data).sum().backward()
    assert layer.result.optimal.all()


def between(x, ends):
    return torch.stack([x[0] - ends[0], ends[1] - x[0]])


@pytest.mark.parametrize("bad", [[2.0, 1], [math.nan, 1]])
def test_an_unsolved_item_is_never_silent(bad):
    problem, data = sfp.Problem(sfp.Constraint(sfp.NonNegative(), between)), tensor([[1.0, 2], bad])
    layer = sfp.Layer(torch.sum, problem, [0.0], unsolved="raise")
    with pytest.raises(RuntimeError, match="1 of 2 items were not solved, at 1"):
        layer(data)
    assert layer.result.optimal.tolist() == [True, False]
    with pytest.warns(RuntimeWarning, match="1 of 2 items") as caught:
        sfp.Layer(torch.sum, problem, [0.0])(data.requires_grad_()).sum().backward()
    assert len(caught) == 1
    assert_close(data.grad, [[1, 0], [0, 0]])


def test_a_start_of_several_parts():
    def objective(x, point):
        return distance(x["inside"], point[:2]) + distance(x["free"], point[2])

    start = {"inside": torch.zeros(2).double(), "free": torch.zeros(1, 1).double()}
    layer = sfp.Layer(
        objective, sfp.Problem([], {"inside": sfp.Box(-1, 1)}), start, warm_start=True
    )
    with warnings.catch_warnings(action="error"):
        for x in (layer(POINTS), layer(POINTS)):
            assert_close(x["inside"], POINTS[:, :2].clamp(-1, 1), 1e-7)
            assert x["free"].shape == (6, 1, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"unsolved": "ignore"}, "unsolved"), ({"checkpoint": "a"}, "no checkpoint")],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        on_ball(**options)
