"""What can be shown about other devices without one, and the comparison for when there is one."""

import collections

import pytest
import torch
from torch.overrides import TorchFunctionMode

import torchsfp as sfp
from tests.helpers import SOLVERS, assert_close, every_solver, mixed_problem, randn, slabs
from tests.sets.test_projections import SETS
from torchsfp.linalg import threads
from torchsfp.linalg.saddle import DenseSaddle

DIVERGENCES = {
    "kl": lambda: sfp.BetaDivergence(1),
    "quartic": lambda: sfp.BetaDivergence(4),
    "mahalanobis": lambda: sfp.Mahalanobis([1.0, 2.0, 3.0]),
    "generator": lambda: sfp.BregmanDivergence(lambda u: torch.cosh(u).sum()),
}


@pytest.fixture
def meta_by_default():
    """A tensor made without a device lands on "meta", and fails when it meets a real one."""
    torch.set_default_device("meta")
    yield
    torch.set_default_device(None)


@every_solver
@pytest.mark.parametrize("shape", [(6,), (3, 6)])
@pytest.mark.parametrize("is_host", [True, False], ids=["kernels", "torch"])
def test_solvers_follow_the_inputs_device(solver, shape, is_host, request, monkeypatch):
    x0 = randn(*shape)
    expected = sfp.solve(mixed_problem(), x0, solver, max_iter=3)
    monkeypatch.setattr(threads, "CPU_IS_HOST", is_host)
    request.getfixturevalue("meta_by_default")
    result = sfp.solve(mixed_problem(), x0, solver, max_iter=3)
    assert result.x.device.type == "cpu"
    assert_close(result.x, expected.x, 1e-7)


@pytest.mark.parametrize("name", SETS)
def test_sets_follow_the_inputs_device_and_read_nothing_back(name):
    # Any readback from a meta tensor raises.
    result = SETS[name]().project(torch.empty(4, 6, device="meta"))
    assert (result.device.type, result.dtype, result.shape) == ("meta", torch.float32, (4, 6))


@pytest.mark.parametrize("name", DIVERGENCES)
@pytest.mark.parametrize("solver", [sfp.MM(), sfp.LBFGS()], ids=repr)
def test_divergences_follow_the_inputs_device(name, solver, meta_by_default):
    constraints = [
        sfp.Constraint(sfp.Hyperplane([1.0, 2.0, 1.0], 9.0), divergence=DIVERGENCES[name]()),
        sfp.Constraint(sfp.Box(upper=2.5), divergence=DIVERGENCES[name]()),
    ]
    result = sfp.solve(sfp.Problem(constraints), [1.0, 1.0, 1.0], solver, tol=1e-4)
    assert result.status == "feasible"


def test_the_other_entry_points_follow_the_inputs_device(meta_by_default, tmp_path):
    problem = sfp.Problem(sfp.Constraint(sfp.Ball([2.0, 2.0, 1.0, 1.0], 1.0)))
    x0 = [0.0, 1.0, 0.0, 2.0]
    assert sfp.minimize(sfp.TotalVariation((2, 2)), problem, x0, decrement=0.1).status == "feasible"
    for _ in range(2):
        result = sfp.solve(problem, x0, checkpoint=tmp_path / "run.pt", differentiable=True)
        assert result.status == "feasible"


class Readbacks(TorchFunctionMode):
    """Counts the calls that make the host wait for a device."""

    WAITING = frozenset(
        {"item", "tolist", "numpy", "cpu", "__bool__", "__int__", "__float__", "__index__"}
        | {"equal", "nonzero", "unique", "coalesce", "linalg_pinv", "linalg_eigvalsh"}
    )

    def __init__(self):
        super().__init__()
        self.calls = collections.Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function.__name__ in self.WAITING:
            self.calls[function.__name__] += 1
        return function(*args, **(kwargs or {}))


MOST_READBACKS = collections.defaultdict(
    lambda: 1,
    {"mm": 3, "mm-cg": 4, "accelerated": 9, "working-set": 13, "superiorized": 2}
    | {"gauss-newton": 9, "default": 3},
)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("rows", [40, 160])
def test_few_readbacks_whatever_the_size(name, rows, device_path):
    matrix, lower, upper = slabs(rows, 20, width=0.0)
    box = sfp.Box(lower - 0.01, upper + randn(rows, seed=5).abs())
    problem = sfp.Problem([sfp.Constraint(box, matrix.to_sparse())], sfp.NonNegative())
    totals = []
    with Readbacks() as counter:
        result = sfp.solve(
            problem, 5 * randn(20), SOLVERS[name], tol=0, max_iter=12,
            callbacks=[lambda run: totals.append(counter.calls.total())],
        )  # fmt: skip
    assert result.iterations >= 3
    assert (totals[-1] - totals[2]) / (len(totals) - 3) <= MOST_READBACKS[name], counter.calls


@pytest.mark.parametrize("rows", [40, 160])
@pytest.mark.parametrize(("method", "most"), [(sfp.AugmentedLagrangian(), 200), (None, 40)])
def test_few_readbacks_in_an_iteration_of_minimize(method, most, rows, device_path, monkeypatch):
    def on_the_host(*arrays, factor=DenseSaddle.factor):
        """It takes NumPy's arrays, so its own tensors are on no device."""
        with torch._C.DisableTorchFunction():
            return factor(*arrays)

    monkeypatch.setattr(DenseSaddle, "factor", on_the_host)
    matrix, lower, upper = slabs(rows, 20)
    problem = sfp.Problem([sfp.Constraint(sfp.Box(lower, upper), matrix.to_sparse())])
    totals = []
    with Readbacks() as counter:
        sfp.minimize(
            lambda x: (x**4).sum(), problem, randn(20), max_iter=4, method=method,
            callbacks=[lambda run: totals.append(counter.calls.total())],
        )  # fmt: skip
    assert (totals[-1] - totals[0]) / (len(totals) - 1) <= most, counter.calls
    if method is None:  # once the first iteration has found the patterns
        assert (totals[-1] - totals[1]) / (len(totals) - 2) <= 15, counter.calls


@pytest.mark.parametrize("name", DIVERGENCES)
@pytest.mark.parametrize("repeats", [1, 100])
def test_divergences_read_back_only_in_the_search_for_a_plane(name, repeats, device_path):
    u, normal = (torch.tensor(v).repeat(repeats) for v in ([1.0, 2.0, 0.5], [1.0, 2.0, 1.0]))
    divergence = sfp.Mahalanobis(u) if name == "mahalanobis" else DIVERGENCES[name]()
    is_own = name == "generator"
    limits = {
        sfp.Box(upper=1.5): is_own,
        sfp.Hyperplane(normal, 9.0 * repeats): 120 if is_own else 10,
    }
    for region, most in limits.items():
        with Readbacks() as counter, torch.no_grad():
            divergence(divergence.project(region, u), u)
        assert counter.calls.total() <= most, counter.calls


@pytest.mark.cuda
@every_solver
@pytest.mark.parametrize("shape", [(6,), (3, 6)])
def test_cuda_agrees_with_cpu(solver, shape):
    x0 = randn(*shape)
    expected = sfp.solve(mixed_problem(), x0, solver, max_iter=3)
    problem = mixed_problem(device="cuda")
    result = sfp.solve(problem, x0.cuda(), solver, max_iter=3)
    assert result.x.is_cuda
    assert_close(result.x, expected.x, 1e-7)
    assert (
        sfp.solve(problem, x0.cuda(), solver).status
        == sfp.solve(mixed_problem(), x0, solver).status
    )
