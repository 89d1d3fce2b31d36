import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsfp as sfp
from tests.helpers import assert_close, randn, threads
from torchsfp.linalg import dense
from torchsfp.linalg import threads as threading

MATRIX = randn(7, 5).relu()
STORAGES = {
    "torch": lambda a: a,
    "numpy": lambda a: a.numpy(),
    "transposed": lambda a: a.T.contiguous().T,
    "torch-coo": lambda a: a.to_sparse(),
    "torch-csr": lambda a: a.to_sparse_csr(),
    "torch-csc": lambda a: a.to_sparse_csc(),
    "scipy-csr": lambda a: scipy.sparse.csr_array(a.numpy()),
    "scipy-csc": lambda a: scipy.sparse.csc_matrix(a.numpy()),
    "scipy-coo": lambda a: scipy.sparse.coo_array(a.numpy()),
}
pytestmark = pytest.mark.filterwarnings("ignore:Sparse CS. tensor support is in beta")


@pytest.fixture(params=["kernels", "torch"])
def path(request, monkeypatch):
    monkeypatch.setattr(dense, "_COMPILED_FROM_ENTRIES", 0)
    if request.param == "torch":
        request.getfixturevalue("device_path")


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-5), (torch.float64, 1e-12)])
def test_every_way_to_differentiate_a_map_around_it(storage, dtype, error, path):
    linear, plain = sfp.Linear(STORAGES[storage](MATRIX)), MATRIX.to(dtype)
    x, v = randn(5, seed=1).to(dtype), randn(5, seed=2).to(dtype)

    def derivatives(times):
        def function(x):
            return times(x.sin()).tanh()

        leaf = x.clone().requires_grad_()
        function(leaf).square().sum().backward()
        return [
            leaf.grad,
            *torch.func.jvp(function, (x,), (v,)),
            torch.func.jacrev(function)(x),
            torch.func.jacfwd(function)(x),
            torch.func.hessian(lambda x: function(x).sum())(x),
            torch.vmap(function, in_dims=1)(torch.stack([x, v, x + v], 1)),
        ]

    for ours, expected in zip(derivatives(linear), derivatives(plain.mv), strict=True):
        assert ours.dtype == dtype
        assert_close(ours, expected, error)


@given(st.integers(1, 30), st.integers(1, 30), st.floats(0, 1), st.integers(0, 99), st.booleans())
def test_the_adjoint_is_adjoint(rows, columns, density, seed, as_dense):
    matrix = scipy.sparse.random_array(
        (rows, columns), density=density, random_state=np.random.default_rng(seed)
    )
    linear = sfp.Linear(matrix.toarray() if as_dense else matrix)
    x, y = randn(columns, seed=seed), randn(rows, seed=seed + 1).relu()
    assert_close(linear(x), matrix.toarray() @ x.numpy())
    assert_close(linear(x) @ y, x @ linear.adjoint(y))


@pytest.mark.parametrize("storage", ["torch", "scipy-csr"])
@pytest.mark.parametrize("shape", [(40,), (3, 40), (2, 3, 40)])
def test_two_threads_share_the_rows(storage, shape, path, monkeypatch):
    monkeypatch.setattr(threading, "_ENTRIES_WORTH_A_THREAD", 1)
    matrix, x = randn(61, 40).relu(), randn(*shape, seed=1)
    linear = sfp.Linear(STORAGES[storage](matrix.float()))
    with threads(2):
        image = linear(x)
        pulled = linear.adjoint(image.relu())
        assert torch.get_num_threads() == 2
    assert_close(image, x @ matrix.float().double().T, 1e-12)
    assert_close(pulled, image.relu() @ matrix.float().double(), 1e-12)


@pytest.mark.parametrize("storage", ["torch", "scipy-csr"])
def test_nan_is_passed_on(storage, path):
    linear = sfp.Linear(STORAGES[storage](torch.ones(3, 2)))
    assert linear(torch.tensor([1, torch.nan])).isnan().all()
    assert linear.adjoint(torch.tensor([0, torch.nan, 0])).isnan().all()


@pytest.mark.parametrize("solver", [sfp.MM(), sfp.LBFGS(), sfp.ProductSpace()], ids=repr)
def test_a_huge_sparse_matrix_is_never_made_dense(solver):
    size = 200_000  # 320 GB if it were
    matrix = scipy.sparse.diags_array([1.0, 4.0], offsets=[-1, 0], shape=(size, size))
    problem = sfp.Problem(sfp.Constraint(sfp.Point(5.0), matrix))
    result = sfp.solve(problem, np.zeros(size), solver, tol=1e-5)
    assert result.status == "feasible"
    assert_close(result.x[-1], 1.0, 1e-5)


def test_csr_entries_are_shared_rather_than_copied():
    matrix = scipy.sparse.csr_array(np.ones((500, 500), np.float32))
    tracemalloc.start()
    linear = sfp.Linear(matrix)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert linear.matrix.values.data_ptr() == matrix.data.ctypes.data
    assert peak < matrix.data.nbytes / 2


def test_a_dense_parameter_gets_its_gradient():
    weight, x = torch.nn.Parameter(MATRIX.clone()), randn(5)
    sfp.Linear(weight)(x).sum().backward()
    assert_close(weight.grad, x.expand(7, 5))


@pytest.mark.parametrize("storage", ["torch", "scipy-csr"])
def test_casting_and_loading_reach_the_products(storage, path):
    linear, doubled = (sfp.Linear(STORAGES[storage](k * MATRIX)) for k in (1, 2))
    assert_close(linear(randn(5)), MATRIX @ randn(5))
    linear.load_state_dict(doubled.state_dict())
    assert_close(linear(randn(5)), 2 * MATRIX @ randn(5))
    assert_close(linear.float()(randn(5)), 2 * MATRIX.float().double() @ randn(5), 1e-12)


def outside():
    matrix = scipy.sparse.csr_array(np.eye(2))
    matrix.indices[1] = 2
    return matrix


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (lambda: sfp.Linear([1.0, 2.0]), "rows and columns"),
        (lambda: sfp.Linear([[np.nan]]), "NaN"),
        (lambda: sfp.Linear(outside()), "column index outside"),
        (lambda: sfp.Linear(MATRIX)(randn(7)), "7 x 5 matrix"),
        (lambda: sfp.Linear(MATRIX.to_sparse().requires_grad_()), "gets no gradient"),
        (lambda: sfp.Linear.sharded(MATRIX), "init_process_group"),
    ],
)
def test_bad_input(use, cause):
    with pytest.raises(ValueError, match=cause):
        use()
