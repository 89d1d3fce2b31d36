"""Shaped, nested, complex and module unknowns, against the same problem flattened by hand."""

import collections
import copy
import pickle
import warnings

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchsfp as sfp
from tests.helpers import assert_close, every_solver, randn, tensor
from torchsfp.basics.layout import Layout, leaves, map_tree
from torchsfp.drivers.boundary import Boundary

MIX = randn(4, 6, seed=5) / 3
WANTED = torch.tanh(MIX @ (randn(6, seed=6).abs() + 0.2))
START = randn(6, seed=7).abs()
Pair = collections.namedtuple("Pair", "first rest")

# Each form: from the flat vector, back to it, and the problem's shape.
FORMS = {
    "image": (lambda v: v.reshape(2, 3), torch.flatten, (2, 3)),
    "dict": (
        lambda v: {"a": v[0], "b": {"c": v[1:5].reshape(2, 2), "d": v[5:]}},
        lambda p: torch.cat([p["a"][None], p["b"]["c"].flatten(), p["b"]["d"]]),
        None,
    ),
    "tuple": (lambda v: (v[:3], v[3:]), torch.cat, None),
    "named": (lambda v: Pair(v[:2], v[2:]), lambda p: torch.cat([p.first, p.rest]), None),
    "complex": (
        lambda v: torch.complex(v[::2], v[1::2]),
        lambda z: torch.view_as_real(z).flatten(),
        None,
    ),
}
every_form = pytest.mark.parametrize(("shaped", "flat", "shape"), FORMS.values(), ids=FORMS)


def problem_for(flat, shape=None, wanted=WANTED):
    fit = sfp.Constraint(sfp.Ball(wanted, 0.01), lambda x: torch.tanh(MIX @ flat(x)))
    return sfp.Problem([fit, sfp.Constraint(sfp.Ball(0.0, 5.0))], shape=shape)


def with_objective(solver, flat):
    if not isinstance(solver, sfp.Superiorized):
        return solver
    return sfp.Superiorized(solver.solver, lambda x: flat(x).square().sum(), 0.5)


def network(dtype=torch.float64):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1)).to(dtype)


trees = st.recursive(
    st.tuples(st.lists(st.integers(1, 3), max_size=3), st.booleans()).map(
        lambda leaf: (
            randn(*leaf[0]) * (1 + 2j if leaf[1] else 1)
            if leaf[0]
            else tensor(0.5) * (1j if leaf[1] else 1)
        )
    ),
    lambda inner: (
        st.lists(inner, min_size=1, max_size=3).map(tuple)
        | st.dictionaries(st.sampled_from("abc"), inner, min_size=1)
    ),
    max_leaves=5,
)


@given(trees)
def test_flattening_keeps_lengths_and_is_undone(tree):
    layout = Layout(tree, tensor(0))
    vector = layout.flatten(tree)
    assert_close(vector @ vector, sum(t.abs().square().sum() for _, t in leaves(tree)))
    torch.testing.assert_close(layout.unflatten(vector), tree)
    doubled = layout.unflatten(torch.stack([vector, 2 * vector]))
    torch.testing.assert_close(doubled, map_tree(lambda _, t: torch.stack([t, 2 * t]), tree))


@every_solver
@every_form
def test_every_solver_makes_the_iterates_of_the_flat_problem(solver, shaped, flat, shape):
    seen, expected = [], []
    by_hand = sfp.solve(
        problem_for(torch.clone), START, with_objective(solver, torch.clone), max_iter=4,
        callbacks=[lambda run: expected.append(run.x)],
    )  # fmt: skip
    result = sfp.solve(
        problem_for(flat, shape), shaped(START), with_objective(solver, flat), max_iter=4,
        callbacks=[lambda run: seen.append(flat(run.x))],
    )  # fmt: skip
    torch.testing.assert_close(result.x, shaped(by_hand.x))
    assert type(result.x) is type(shaped(START))
    assert_close(torch.stack(seen), torch.stack(expected))


@every_form
def test_calling_the_problem_takes_the_same_forms(shaped, flat, shape):
    x = START.clone().requires_grad_()
    value = problem_for(flat, shape)(shaped(x))
    expected = ((torch.tanh(MIX @ x) - WANTED).norm() - 0.01) ** 2 / 2
    assert_close(value, expected)
    assert_close(*(torch.autograd.grad(v, x)[0] for v in (value, expected)))


@every_form
def test_a_checkpoint_resumes_and_finish_gets_the_form(shaped, flat, shape, tmp_path):
    class Last(sfp.Callback):
        def finish(self, run, result):
            self.x = result.x

    arguments, last = (problem_for(flat, shape), shaped(START), sfp.CQ()), Last()
    sfp.solve(*arguments, max_iter=3, checkpoint=tmp_path / "run.pt")
    resumed = sfp.solve(*arguments, max_iter=6, checkpoint=tmp_path / "run.pt", callbacks=[last])
    assert torch.equal(flat(resumed.x), flat(sfp.solve(*arguments, max_iter=6).x))
    assert torch.equal(flat(last.x), flat(resumed.x))


@every_form
def test_gradients_of_a_solution_agree_with_the_closed_form(shaped, flat, shape):
    matrix, data = randn(8, 6), randn(2, 4, seed=1).requires_grad_()
    fit = sfp.Constraint(sfp.Point(data), lambda x: (matrix @ flat(x)).reshape(2, 4))
    result = sfp.solve(sfp.Problem(fit, shape=shape), shaped(START), differentiable=True)
    (flat(result.x) @ START).backward()
    assert_close(data.grad.flatten(), START @ torch.linalg.pinv(matrix), 1e-6)


@every_form
def test_the_level_set_scheme_takes_and_gives_the_form(shaped, flat, shape):
    seen = []
    result = sfp.minimize(
        lambda x: flat(x).sum(), sfp.Problem(sfp.Constraint(sfp.Ball()), shape=shape),
        shaped(START), decrement=1e-3, callbacks=[lambda run: seen.append(type(run.x))],
    )  # fmt: skip
    assert float(flat(result.x).sum()) == pytest.approx(-(6**0.5), abs=5e-3)
    assert set(seen) == {type(result.x)}


def test_a_flat_problem_passes_the_boundary_untouched():
    problem = sfp.Problem([*problem_for(torch.clone).constraints], sfp.NonNegative())
    flat = Boundary(problem, START).problem
    assert list(flat.constraints) == list(problem.constraints) and flat.domain is problem.domain


def test_a_leading_axis_beyond_the_shape_is_a_batch():
    targets, starts = randn(3, 2, 4), randn(3, 2, 4, seed=1)
    problem = sfp.Problem(sfp.Constraint(sfp.Point(targets), torch.sinh), shape=(2, 4))
    result = sfp.solve(problem, starts)
    assert result.status == ["feasible"] * 3 and problem(starts).shape == (3,)
    assert_close(result.x, targets.asinh(), 1e-7)


def test_a_scalar_and_a_list_take_a_shape():
    root = sfp.solve(sfp.Problem(sfp.Constraint(sfp.Point(2.0), torch.square), shape=()), 1.0)
    assert root.x.shape == () and root.x.item() == pytest.approx(2**0.5)
    layer = sfp.Problem(sfp.Constraint(sfp.Point(0.0), nn.Linear(2, 1)), shape=(2, 2))
    assert sfp.solve(layer, [[1.0, 2.0], [3.0, 4.0]]).x.dtype == torch.float32


@pytest.mark.parametrize("start", [(1.0, 2.0), ([1, 2], [3, 4]), [tensor([1, 2]), tensor([3, 4])]])
def test_what_numpy_reads_as_an_array_remains_one(start):
    result = sfp.solve(sfp.Problem(sfp.Constraint(sfp.Box(upper=9))), start)
    assert_close(result.x, np.array(start))


def test_named_parameters_with_bounds_agree_with_scipy():
    times = torch.linspace(0, 3, 25, dtype=torch.float64)
    data = 2 * torch.exp(-1.5 * times) - 0.2 + randn(25) / 50

    def model(p):
        return p["gain"] * torch.exp(-p["rate"] * times) + p["floor"]

    domain = {"floor": sfp.NonNegative(), "gain": sfp.Box(0, 1.7)}
    problem = sfp.Problem(sfp.Constraint(sfp.Point(data), model), domain)
    result = sfp.solve(problem, {"gain": 1, "rate": 1.0, "floor": 0.5})
    expected = scipy.optimize.least_squares(
        lambda v: (model(dict(zip(result.x, v, strict=True))) - data).numpy(), [1, 1, 0.5],
        bounds=([0, -np.inf, 0], [1.7, np.inf, np.inf]), xtol=1e-14, ftol=1e-14, gtol=1e-14,
    )  # fmt: skip
    assert result.status == "stationary"
    assert_close(torch.stack(list(result.x.values())), expected.x, 1e-6)
    copied = pickle.loads(pickle.dumps(sfp.Problem(sfp.Constraint(sfp.Point(-1.0)), domain)))
    assert sfp.solve(copied, {"gain": 1, "floor": 1}).x == {"gain": 0, "floor": 0}


def test_each_entry_has_its_own_kind_of_domain_and_passes_gradients():
    radius = tensor(2.0).requires_grad_()
    far = (tensor([[3, 0], [0, 4]]), tensor([5, -1]), tensor([7]))
    problem = sfp.Problem(
        sfp.Constraint(sfp.Point(far)), (sfp.Ball(0, radius), sfp.Simplex(), None)
    )
    result = sfp.solve(problem, tuple(map(torch.ones_like, far)), differentiable=True)
    torch.testing.assert_close(result.x, (far[0] * 0.4, tensor([1, 0]), far[2]))
    result.x[0].sum().backward()
    assert_close(radius.grad, 7 / 5, 1e-6)


def test_entries_keep_their_dtypes_and_the_coarsest_sets_the_tolerance():
    start = {"a": torch.ones(2), "b": tensor([1.0]), "z": torch.ones((), dtype=torch.complex64)}
    problem = sfp.Problem(sfp.Constraint(sfp.Point(0.1), lambda p: (p["a"] ** 3, p["b"], p["z"])))
    result = sfp.solve(problem, start)
    assert result.status == "feasible"
    assert {k: v.dtype for k, v in result.x.items()} == {k: v.dtype for k, v in start.items()}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_module_is_trained_only_by_loading_the_result(dtype):
    net, inputs = network(dtype), torch.linspace(-1, 1, 9, dtype=dtype)[:, None]
    before = copy.deepcopy(net.state_dict())
    band = sfp.Constraint(sfp.Box(inputs**2 - 0.05, inputs**2 + 0.05), lambda m: m(inputs))
    problem = sfp.Problem(band, {"2.weight": sfp.Box(-2, 2)})
    result = sfp.solve(problem, net)
    torch.testing.assert_close(net.state_dict(), before, rtol=0, atol=0)
    assert all(p.grad is None and type(p) is nn.Parameter for p in net.parameters())
    problem(net).backward()
    assert net[0].weight.grad.any()
    net.load_state_dict(result.x)
    assert result.status == "feasible" and net[2].weight.abs().max() <= 2
    assert (net(inputs) - inputs**2).abs().max() <= 0.05 + 1e-4


def tied():
    net = nn.Sequential(nn.Linear(3, 3), nn.Tanh(), nn.Linear(3, 3))
    net[2].weight = net[0].weight
    return net


def frozen():
    net = nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3), nn.Dropout(), nn.Linear(3, 3)).eval()
    net[0].requires_grad_(False)
    return net


class Recurrent(nn.GRU):
    def forward(self, x):
        return super().forward(x)[0]


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "build",
    [
        tied,
        frozen,
        lambda: Recurrent(3, 3),
        lambda: nn.utils.parametrizations.weight_norm(nn.Linear(3, 3)),
        lambda: nn.utils.weight_norm(nn.Linear(3, 3)),
        lambda: torch.jit.script(nn.Linear(3, 3)),
        lambda: torch.compile(nn.Linear(3, 3), backend="aot_eager"),
        lambda: nn.TransformerEncoderLayer(3, 1, 4).eval(),
    ],
)
def test_the_result_loads_strictly_into_any_kind_of_module(build):
    torch.manual_seed(0)
    net, inputs, wanted = build().double(), randn(2, 3), randn(2, 3, seed=1) / 9
    fixed = {n: p.clone() for n, p in net.named_parameters() if not p.requires_grad}
    result = sfp.solve(
        sfp.Problem(sfp.Constraint(sfp.Ball(wanted, 0.01), lambda m: m(inputs))), net
    )
    assert (net(inputs) - wanted).norm() > 0.1
    net.load_state_dict(result.x)
    assert result.status == "feasible" and (net(inputs) - wanted).norm() <= 0.01 + 1e-7
    assert all(torch.equal(result.x[name], value) for name, value in fixed.items())


def test_a_module_may_be_an_entry_and_be_compared_with_its_old_self():
    net, inputs = network(), randn(4, 1)

    def change(p):
        slope = torch.autograd.grad(
            p["net"](x := inputs.clone().requires_grad_()).sum(), x, create_graph=True
        )[0]
        return p["net"](inputs) - net(inputs) - p["shift"], p["shift"], slope[0]

    problem = sfp.Problem(sfp.Constraint(sfp.Point((0.0, 0.5, 0.3)), change))
    result, old = sfp.solve(problem, {"net": net, "shift": 0.0}), net(inputs)
    net.load_state_dict(result.x["net"])
    assert_close(net(inputs), old + 0.5, 1e-7)


@pytest.mark.parametrize("wrap", [lambda tv: tv, lambda tv: sfp.Subvector(tv)])
def test_total_variation_lowers_an_image_as_it_lowers_the_vector(wrap):
    matrix, image = randn(6, 12), randn(3, 4, seed=1).relu()
    solver = sfp.Accelerated(sfp.Superiorized(sfp.CQ(), wrap(sfp.TotalVariation((3, 4))), 0.9))
    fit = sfp.Constraint(sfp.Point(matrix @ image.flatten()), matrix)
    flat = sfp.solve(sfp.Problem(fit), image.flatten() * 0, solver, max_iter=15)
    shaped = sfp.solve(sfp.Problem(fit, shape=(3, 4)), image * 0, solver, max_iter=15)
    assert torch.equal(shaped.x, flat.x.reshape(3, 4))


def test_total_variation_of_a_complex_image():
    variation, image = sfp.TotalVariation((3, 4)), randn(3, 4)
    assert_close(variation(image * (3 + 4j)), 5 * variation(image.flatten()))
    problem = sfp.Problem(sfp.Constraint(sfp.Ball(image * 1j, 1.0)), shape=(3, 4))
    result = sfp.solve(problem, image * 1j, sfp.Superiorized(sfp.CQ(), variation, 0.8))
    assert result.objective == pytest.approx(float(variation(result.x)))
    assert result.objective < 0.9 * variation(image)


@pytest.mark.parametrize(
    ("options", "start", "cause"),
    [
        ({}, torch.ones(2, 2, 2), r"give Problem\(shape=\(2, 2, 2\)\)"),
        ({"shape": (2, 3)}, torch.ones(3, 2), r"problem's shape \(2, 3\).*not \(3, 2\)"),
        ({"shape": (2,)}, {"a": 1.0}, "shape= is for one tensor"),
        ({"shape": (2, 0)}, [1.0], "a size in shape"),
        ({}, {"a": [1.0, np.nan]}, r"x0\['a'\] contains NaN"),
        ({}, {"a": "text"}, r"x0\['a'\] must be an array"),
        ({}, {}, "no entries"),
        ({}, {"a": torch.ones(2).half()}, "float32 or float64"),
        ({}, nn.Tanh(), "no trainable parameters"),
        ({}, nn.LazyLinear(2), "lazy"),
        (
            {"domain": {"b": sfp.Ball()}},
            {"a": 1.0},
            r"domain: there is no entry \['b'\] in \['a'\]",
        ),
        ({"domain": {"a": sfp.Ball()}}, [1.0], "domain: a dict of sets does not suit"),
        ({"domain": (sfp.Ball(),)}, (tensor(1), tensor(1)), "a tuple of 1 of sets"),
        ({"domain": {"a": 3}}, {"a": 1.0}, "domain must be a Set"),
        ({"domain": {"a": sfp.Box([0, 0])}}, {"a": [1.0] * 3}, "domain: .*lower has shape"),
        ({"domain": sfp.NonNegative()}, [1j], "NonNegative needs real numbers"),
    ],
)
def test_a_bad_start_or_domain_is_named(options, start, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        sfp.solve(sfp.Problem(sfp.Constraint(sfp.Point(0.0)), **options), start)


@pytest.mark.parametrize(
    "constraint",
    [
        sfp.Constraint(sfp.Point(0.0), lambda x: x.reshape(6, 6).sum(0)),
        sfp.Constraint(sfp.Point(0.0), lambda x: x[1:, 1:]),
        sfp.Constraint(sfp.Point(0.0), torch.fft.fft2),
        sfp.Constraint(sfp.Point(0.0), torch.ones(2, 36)),
        sfp.Constraint(sfp.Point(torch.ones(36))),
        sfp.Constraint(sfp.Box(upper=1.0), sfp.TotalVariation((6, 6))),
    ],
)
def test_an_image_that_was_read_as_a_batch_is_explained(constraint):
    with pytest.raises(ValueError, match=r"read as a batch of 6 vectors.*shape=\(6, 6\)"):
        sfp.solve(sfp.Problem(constraint), torch.ones(6, 6))
    assert sfp.solve(sfp.Problem(constraint, shape=(6, 6)), randn(6, 6)).status == "feasible"


PAIR = (torch.tensor([3.0, 0]), torch.tensor([0.0, 4]))


@pytest.mark.parametrize("function", [torch.eye(2), lambda x: x * 1.0])
def test_a_tuple_of_like_tensors_is_a_batch_where_only_that_fits(function):
    with warnings.catch_warnings(action="error"):
        result = sfp.solve(sfp.Problem(sfp.Constraint(sfp.Ball(0.0, 1.0), function)), PAIR)
    assert result.status == ["feasible"] * 2
    assert_close(result.x, [[1, 0], [0, 1]], 1e-3)


def test_the_objective_has_a_say_in_how_a_tuple_is_read():
    problem = sfp.Problem(sfp.Constraint(sfp.Ball(0.0, 1.0)))
    with warnings.catch_warnings(action="error"):
        assert sfp.minimize(lambda x: x.sum(), problem, PAIR).x.shape == (2, 2)
        assert isinstance(sfp.minimize(lambda x: x[0] @ x[1], problem, PAIR).x, tuple)


def test_a_tuple_that_fits_both_ways_is_unknowns_with_a_warning():
    with pytest.warns(UserWarning, match=r"batch give torch.stack.*a dict") as caught:
        result = sfp.solve(sfp.Problem(sfp.Constraint(sfp.Ball(0.0, 1.0))), PAIR)
    assert caught[0].filename == __file__
    assert_close(torch.stack(result.x), [[0.6, 0], [0, 0.8]], 1e-4)
