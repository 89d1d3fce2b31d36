"""Linear operators and declared functions, against the matrices that they stand for."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from torch import nn

import torchsfp as sfp
from tests.helpers import assert_close, every_solver, randn, slab_problem, slabs
from torchsfp.linalg import operator

MATRIX, LOWER, UPPER = slabs()
COMPLEX = torch.complex(randn(7, 3), randn(7, 3, seed=1))
KINDS = {"scipy": aslinearoperator(MATRIX.numpy()), "declared": sfp.Linear(lambda x: MATRIX @ x)}


@every_solver
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("start", [randn(5, seed=3), randn(3, 5, seed=4)], ids=["one", "batch"])
def test_every_solver_makes_the_iterates_of_the_matrix(kind, solver, start):
    problems = (slab_problem(m, LOWER, UPPER) for m in (MATRIX, KINDS[kind]))
    expected, result = (sfp.solve(p, start, solver, max_iter=3) for p in problems)
    assert_close(result.x, expected.x, 1e-7)


@pytest.mark.parametrize("solver", [sfp.StringAveraging(), sfp.SubgradientProjection(), sfp.MM()])
def test_rows_of_an_operator_that_is_too_large_to_hold(solver, monkeypatch):
    monkeypatch.setattr(operator, "BLOCK_ENTRIES", 24)
    problems = (slab_problem(m, LOWER, UPPER) for m in (MATRIX, KINDS["declared"]))
    expected, result = (sfp.solve(p, randn(5), solver, max_iter=3) for p in problems)
    assert_close(result.x, expected.x)


@pytest.mark.parametrize("solver", [None, sfp.MM(), sfp.CQ(), sfp.GaussNewton()])
def test_a_large_convolution_is_never_stored(solver, monkeypatch):
    monkeypatch.delattr(operator.Operator, "dense")
    gain = 1.5 + torch.cos(torch.arange(65, dtype=torch.float64) / 9)
    blur, truth = sfp.Linear(lambda x: torch.fft.rfft2(x, norm="ortho") * gain), randn(128, 128)
    problem = sfp.Problem(sfp.Constraint(sfp.Point(blur(truth)), blur), shape=(128, 128))
    result = sfp.solve(problem, 0 * truth, solver, tol=1e-6)
    assert result.status == "feasible"
    assert_close(result.x, truth, 1e-5)


@pytest.mark.parametrize("is_real", [True, False])
@pytest.mark.parametrize(
    "matrix",
    [
        COMPLEX,
        COMPLEX.numpy(),
        scipy.sparse.csr_array(COMPLEX.numpy()),
        aslinearoperator(COMPLEX.numpy()),
        sfp.Linear(lambda x: COMPLEX @ x.to(COMPLEX)),
    ],
)
def test_complex_least_squares(matrix, is_real):
    data = torch.complex(randn(7, seed=2), randn(7, seed=3))
    start = torch.zeros(3, dtype=torch.float64 if is_real else torch.complex128)
    result = sfp.solve(sfp.Problem(sfp.Constraint(sfp.Point(data), matrix)), start)
    rows, right = (torch.cat([t.real, t.imag]) if is_real else t for t in (COMPLEX, data))
    expected = np.linalg.lstsq(rows.numpy(), right.numpy())[0]
    np.testing.assert_allclose(result.x.numpy(), expected, atol=1e-7)


def test_a_real_matrix_acts_on_complex_unknowns_and_adjoints_conjugate():
    truth = torch.complex(randn(5), randn(5, seed=1))
    problem = sfp.Problem(sfp.Constraint(sfp.Point(MATRIX.to(truth) @ truth), MATRIX.to_sparse()))
    torch.testing.assert_close(sfp.solve(problem, 0 * truth).x, truth)
    for matrix in (COMPLEX, aslinearoperator(COMPLEX.numpy())):
        torch.testing.assert_close(
            sfp.Linear(matrix).adjoint(COMPLEX[:, 0]), COMPLEX.mH @ COMPLEX[:, 0]
        )


class Transpose:
    """What a PyLops operator offers. It is callable, and no subclass of SciPy's."""

    shape, dims, dimsd, dtype = (6, 6), (2, 3), (3, 2), "float64"

    def matvec(self, x):
        return x.reshape(2, 3).T.ravel()

    def rmatvec(self, y):
        return y.reshape(3, 2).T.ravel()

    __call__ = matvec


@pytest.mark.parametrize("shape", [(3, 2), (6,)])
def test_an_operator_with_dimensions_gives_a_shaped_image(shape):
    data = randn(3, 2)
    problem = sfp.Problem(sfp.Constraint(sfp.Point(data.reshape(shape)), Transpose()), shape=(2, 3))
    assert_close(sfp.solve(pickle.loads(pickle.dumps(problem)), data.T * 0).x, data.T, 1e-7)


def test_an_operator_inside_a_function_has_all_derivatives():
    linear = sfp.Linear(KINDS["scipy"])
    assert torch.autograd.gradgradcheck(lambda x: linear(x).sin(), randn(2, 5).requires_grad_())


def test_a_declared_module_gets_the_gradient_of_a_solution():
    layer, data = nn.Linear(5, 12, bias=False).double(), randn(12)
    problem = sfp.Problem(sfp.Constraint(sfp.Point(data), sfp.Linear(layer)))
    solution = sfp.solve(problem, randn(5), differentiable=True).x
    exact = torch.linalg.pinv(layer.weight) @ data
    assert_close(*(torch.autograd.grad(x.sum(), layer.weight)[0] for x in (solution, exact)), 1e-6)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (nn.Linear(5, 2).double(), "not zero at zero; move its bias"),
        (torch.relu, "not linear"),
        (torch.tanh, "not linear"),
        (lambda x: x.clamp(-50, 50), "not linear"),
        (lambda x: x + x.detach(), "autograd does not see"),
    ],
)
def test_a_false_declaration_is_refused(function, cause):
    with pytest.raises(ValueError, match=f"constraint 0: .*{cause}"):
        sfp.solve(sfp.Problem(sfp.Constraint(sfp.Point(1.0), sfp.Linear(function))), randn(5))


def test_a_missing_or_wrong_adjoint_is_named():
    with pytest.raises(ValueError, match="give it rmatvec"):
        sfp.Linear(LinearOperator((3, 3), np.cumsum))
    with pytest.warns(RuntimeWarning, match="not the adjoint"):
        sfp.Linear(LinearOperator((3, 3), np.cumsum, np.cumsum))
