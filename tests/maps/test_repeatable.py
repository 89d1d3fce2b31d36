"""Maps that are not functions of their input, and torch's modes around a solve."""

import copy
import itertools

import numpy as np
import pytest
import torch
from torch import nn

import torchsfp as sfp
from tests.helpers import assert_close, every_solver, mixed_problem, randn
from torchsfp.applications import regression

INPUTS = randn(5, 4).float()
NOISE, CALLS = np.random.default_rng(0), itertools.count(1)


def around(layer):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 4), layer, nn.Linear(4, 4))


USES = {
    "map": lambda net: (net, INPUTS, (5, 4)),
    "closure": lambda net: (lambda x: 2 * net(x), INPUTS, (5, 4)),
    "method": lambda net: (net.forward, INPUTS.expand(2, 5, 4), (5, 4)),
    "unknown": lambda net: (lambda m: m(INPUTS), net, None),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    ("layer", "cause"),
    [
        (nn.Dropout(0.2), "random: Dropout is in training mode"),
        (nn.Dropout(1e-6), "random: Dropout is in training mode"),
        (nn.RReLU(), "random: RReLU"),
        (nn.BatchNorm1d(4), r"changes its own state \(BatchNorm1d.running_mean\)"),
    ],
)
def test_training_mode_is_refused_and_leaves_no_trace(layer, cause, use):
    net = around(copy.deepcopy(layer))
    before, seeds = copy.deepcopy(net.state_dict()), torch.get_rng_state()
    function, start, shape = USES[use](net)
    problem = sfp.Problem(sfp.Constraint(sfp.Ball(0.0, 2.0), function, name="out"), shape=shape)
    with pytest.raises(ValueError, match=rf"'out': the map .*{cause}.*\.eval\(\)"):
        sfp.solve(problem, start)
    torch.testing.assert_close(net.state_dict(), before, rtol=0, atol=0)
    assert net.training and torch.equal(seeds, torch.get_rng_state())
    net.eval()
    assert set(np.atleast_1d(sfp.solve(problem, start).status)) == {"feasible"}


class Remembering(nn.Module):
    def __init__(self):
        super().__init__()
        self.hidden, self.calls = torch.zeros(1), 0

    def forward(self, x):
        self.hidden += x.detach()
        self.calls += 1
        return x + self.hidden


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x + 1e-6 * torch.randn_like(x),
        lambda x: (x, x * NOISE.uniform()),
        lambda x: x * next(CALLS),
        Remembering(),
    ],
)
def test_other_sources_of_change_are_refused_in_maps_and_objectives(function):
    with pytest.raises(ValueError, match=r"constraint 0: .*random"):
        sfp.solve(sfp.Problem(sfp.Constraint(sfp.Point(0.0), function)), [1.0])
    with pytest.raises(ValueError, match=r"objective: .*random"):
        sfp.minimize(function, sfp.Problem(sfp.Constraint(sfp.Ball())), [1.0])
    assert getattr(function, "hidden", 0) == getattr(function, "calls", 0) == 0


def test_a_draw_that_does_not_show_yet_gets_a_warning():
    problem = sfp.Problem(sfp.Constraint(sfp.Point(0.0), nn.functional.dropout))
    with pytest.warns(RuntimeWarning, match="draws random numbers"):
        sfp.solve(problem, [0.0, 0.0])


@pytest.mark.filterwarnings("error")
def test_lazy_and_self_seeding_maps_are_functions():
    def seeded(x):
        torch.manual_seed(1)
        return x + torch.randn(4)

    for function in (seeded, nn.LazyLinear(2), around(nn.Dropout(0.0))):
        problem = sfp.Problem(sfp.Constraint(sfp.Point(0.0), function))
        assert sfp.solve(problem, INPUTS[0]).status == "feasible"


def test_a_map_that_passes_over_its_argument_is_told_so():
    net = around(nn.Tanh())
    for function in (lambda _: net(INPUTS), net):
        with pytest.raises((TypeError, ValueError), match="gets a copy of the module"):
            sfp.solve(sfp.Problem(sfp.Constraint(sfp.Point(0.0), function)), net)


def test_a_compiled_caller_may_solve():
    problem = sfp.Problem(sfp.Constraint(sfp.Point(2.0), torch.exp))
    root = torch.compile(lambda x: sfp.solve(problem, x, sfp.CQ()).x, backend="eager")
    assert_close(root(randn(2)), [np.log(2)] * 2, 1e-7)


@every_solver
def test_autocast_changes_nothing(solver):
    problem, start = mixed_problem(torch.float32), randn(6).float()
    with torch.autocast("cpu", torch.bfloat16):
        inside, value = sfp.solve(problem, start, solver, max_iter=5), problem(start)
        assert torch.is_autocast_enabled("cpu")
    assert torch.equal(inside.x, sfp.solve(problem, start, solver, max_iter=5).x)
    assert torch.equal(value, problem(start))


def test_autocast_spares_the_other_drivers_and_the_backward_pass():
    def outcomes():
        data = INPUTS[:, 0].square().requires_grad_()
        problem = sfp.Problem(sfp.Constraint(sfp.Point(data), INPUTS))
        solution = sfp.solve(problem, INPUTS[0], differentiable=True).x
        assert torch.autograd.grad(solution.sum(), data, retain_graph=True)[0].isfinite().all()
        with torch.autocast("cpu", enabled=False):  # torch's own backward passes obey it
            solution.sum().backward()
        lowest = sfp.minimize(INPUTS[1].matmul, sfp.Problem(sfp.Constraint(sfp.Ball())), INPUTS[0])
        return data.grad, lowest.x, regression(INPUTS, data.detach()).x

    with torch.autocast("cpu", torch.bfloat16):
        inside = outcomes()
    torch.testing.assert_close(inside, outcomes())


@pytest.mark.parametrize("solver", [None, sfp.MM(), sfp.LBFGS()])
def test_a_compiled_module_that_has_been_trained(solver):
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    torch.compiler.reset()
    plain, start = around(nn.Sequential(nn.LayerNorm(4), nn.Tanh())).double(), randn(4)
    compiled = torch.compile(plain, backend=backend)
    compiled(start.clone().requires_grad_()).sum().backward()
    band = sfp.Ball(plain(start + randn(4, seed=1) / 3).detach(), 0.01)
    results = [
        sfp.solve(sfp.Problem(sfp.Constraint(band, m)), start, solver) for m in (compiled, plain)
    ]
    assert results[0].status == "feasible" and len(graphs) == 1
    assert_close(results[0].x, results[1].x)
    compiled(randn(2, 4))
    assert len(graphs) == 2  # it compiles again afterwards
