"""From the matrices that users have to the ones that the solvers use."""

import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.basics.inputs import as_real, as_tensor
from torchsfp.linalg.dense import Dense
from torchsfp.linalg.matrix import Matrix
from torchsfp.linalg.operator import Operator
from torchsfp.linalg.sparse import Sparse
from torchsfp.linalg.vectors import dot, norm, probe


def is_linear_operator(value: Any) -> bool:
    """SciPy's, and PyLops's, which has the same methods but is no subclass."""
    return all(hasattr(value, name) for name in ("matvec", "rmatvec", "shape"))


def is_complex(matrix: Any) -> bool:
    if isinstance(matrix, Tensor):
        return matrix.is_complex()
    dtype = getattr(matrix, "dtype", None)
    return isinstance(dtype, np.dtype | str | type) and np.dtype(dtype).kind == "c"


def on_real_vectors(operator: Any, *, takes_pairs: bool = False) -> Operator:
    """A linear operator of NumPy's world. Complex vectors pass as pairs of real numbers."""
    gives_pairs, (height, width) = is_complex(operator), map(int, operator.shape)
    is_single = np.dtype(getattr(operator, "dtype", None)) in (np.float32, np.complex64)
    return Operator(
        (height * (1 + gives_pairs), width * (1 + takes_pairs)),
        torch.empty(0, dtype=torch.float32 if is_single else torch.float64, device="cpu"),
        functools.partial(_through_numpy, operator.matvec, takes_pairs, gives_pairs),
        functools.partial(_through_numpy, operator.rmatvec, gives_pairs, takes_pairs),
    )


def _through_numpy(
    times: Callable[[np.ndarray], Any], takes_pairs: bool, gives_pairs: bool, x: Tensor
) -> Tensor:
    # A copy goes in and another comes out, since an operator may work in place or reuse a buffer.
    vectors = x.numpy(force=True).reshape(-1, x.shape[-1]).copy()
    vectors = vectors[:, ::2] + 1j * vectors[:, 1::2] if takes_pairs else vectors
    images = np.stack([np.array(times(vector)).ravel() for vector in vectors])
    images = np.stack([images.real, images.imag], -1) if gives_pairs else images.real
    return torch.from_numpy(images.reshape(*x.shape[:-1], -1)).to(x)


def check_adjoint(operator: Operator) -> None:
    """The dot test. It only warns, since tomography codes use rough adjoints on purpose."""
    x = probe(operator.values.new_empty(operator.shape[1]))
    image = operator.product(x)
    y = image + probe(image, 1) * image.abs().mean()
    try:
        transposed = operator.adjoint(y)
    except NotImplementedError as error:
        raise ValueError("the linear operator needs an adjoint: give it rmatvec") from error
    if (dot(image, y) - dot(x, transposed)).abs() > 1e-3 * norm(image) * norm(y):
        message = "the linear operator's rmatvec is not the adjoint of its matvec; solves may stall"
        warnings.warn(message, RuntimeWarning, stacklevel=2)


def as_matrix(matrix: Any) -> Matrix:
    """Wrap a torch, NumPy or SciPy matrix, or an operator. Dense and CSR input keeps its memory."""
    if isinstance(matrix, Matrix):
        return matrix
    if is_linear_operator(matrix):
        if is_complex(matrix):
            raise TypeError(f"the matrix must be real, not {matrix.dtype}")
        check_adjoint(operator := on_real_vectors(matrix))
        return operator
    scipy_sparse = sys.modules.get("scipy.sparse")  # whoever has one has imported it
    is_scipy = scipy_sparse is not None and scipy_sparse.issparse(matrix)
    if not is_scipy:
        matrix = as_tensor(matrix, "the matrix")
    if len(matrix.shape) != 2 or matrix.shape[1] == 0:
        raise ValueError(f"a matrix needs rows and columns, not shape {tuple(matrix.shape)}")
    if is_scipy:
        csr = matrix.tocsr()
        parts = (as_tensor(part, "the matrix") for part in (csr.indptr, csr.indices, csr.data))
        return _from_csr(csr.shape[1], *parts)
    if matrix.layout == torch.strided:
        return Dense(_real_entries(matrix))
    if matrix.requires_grad:
        raise ValueError("a sparse matrix gets no gradient: detach it, or pass a dense one")
    if matrix.layout == torch.sparse_csr:
        parts = (part for part in (matrix.crow_indices(), matrix.col_indices(), matrix.values()))
        return _from_csr(matrix.shape[1], *parts)
    coo = matrix.to_sparse_coo().coalesce()
    rows, columns = coo.indices()
    offsets = torch.searchsorted(rows, torch.arange(coo.shape[0] + 1, device=rows.device))
    return _from_csr(coo.shape[1], offsets, columns, coo.values())


def sharing_checked(csr: Any) -> Sparse:
    """For SciPy's rows whose indices and floats have been checked already, which takes a pass."""
    parts = (csr.indptr.astype(np.int64), csr.indices, csr.data)
    offsets, columns, values = (as_tensor(part, "the matrix").contiguous() for part in parts)
    return Sparse(offsets[:-1], offsets[1:], columns, values, csr.shape[1])


def _real_entries(values: Tensor) -> Tensor:
    values = as_real(values, "the matrix")
    return values if values.dtype in (torch.float32, torch.float64) else values.float()


def _from_csr(width: int, offsets: Tensor, columns: Tensor, values: Tensor) -> Sparse:
    # The kernels trust these indices, so a wrong one must not get past here.
    offsets = offsets.long().contiguous()
    if (
        offsets[0] != 0
        or (offsets.diff() < 0).any()
        or offsets[-1] > min(len(columns), len(values))
    ):
        raise ValueError("the sparse matrix has damaged row offsets")
    if len(columns):
        low, high = torch.aminmax(columns)
        if low < 0 or high >= width:
            raise ValueError(f"the sparse matrix has a column index outside 0..{width - 1}")
    columns = columns.to(torch.int32 if width < 2**31 else torch.int64).contiguous()
    return Sparse(offsets[:-1], offsets[1:], columns, _real_entries(values).contiguous(), width)


def with_values(matrix: Any, values: np.ndarray) -> Any:
    """A SciPy matrix of the same pattern. Its constructor's checks take longer than a product."""
    other = object.__new__(type(matrix))
    vars(other).update(vars(matrix), data=values)
    return other
