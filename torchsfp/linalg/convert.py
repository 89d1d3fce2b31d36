"""From the matrices that users have to the ones that the solvers use."""

import sys
from typing import Any

import torch
from torch import Tensor

from torchsfp.basics.inputs import as_real, as_tensor
from torchsfp.linalg.dense import Dense
from torchsfp.linalg.matrix import Matrix
from torchsfp.linalg.sparse import Sparse


def as_matrix(matrix: Any) -> Matrix:
    """Wrap a torch, NumPy or SciPy matrix. Dense and CSR input keeps its memory."""
    if isinstance(matrix, Matrix):
        return matrix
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
