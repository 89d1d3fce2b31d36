"""A dose-influence matrix stored by its non-empty rows, so that memory ignores the grid's size."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from torchsfp.basics.inputs import refuse_mask
from torchsfp.radiotherapy.case.size_limits import MAX_BEAMLETS, MAX_ENTRIES, MAX_VOXELS, check_size


@dataclass(frozen=True, eq=False)
class CompactMatrix:
    """Row `i` of `rows` is row `voxels[i]` of the matrix; one more, empty row ends `rows`."""

    shape: tuple[int, int]
    voxels: np.ndarray
    rows: scipy.sparse.csr_array

    def full_height(self) -> scipy.sparse.csr_array:
        """The matrix with its empty rows put back. It shares the entries."""
        starts = np.zeros(self.shape[0] + 1, dtype=np.int32)
        starts[self.voxels + 1] = np.diff(self.rows.indptr[:-1])
        np.cumsum(starts, out=starts)
        return scipy.sparse.csr_array((self.rows.data, self.rows.indices, starts), shape=self.shape)

    def take_columns(self, columns: np.ndarray) -> "CompactMatrix":
        kept = self.rows[:, columns]
        shape = (self.shape[0], len(columns))
        return from_rows(shape, self.voxels, kept.indptr[:-1], kept.indices, kept.data)

    def take_shard(self, shard: tuple[int, int]) -> "CompactMatrix":
        """The same matrix with every row outside the shard emptied."""
        if shard[1] == 1:
            return self
        first, last = shard_rows(self.rows.indptr[:-1], shard)
        kept = self.rows[first:last]
        return from_rows(self.shape, self.voxels[first:last], kept.indptr, kept.indices, kept.data)


def shard_rows(starts: np.ndarray, shard: tuple[int, int]) -> tuple[int, int]:
    """The half-open range of non-empty rows that holds a rank's even share of the entries."""
    rank, world_size = shard
    entries = int(starts[-1])
    first, last = np.searchsorted(starts, [entries * r // world_size for r in (rank, rank + 1)])
    return int(first), int(last)


def compact(matrix: Any) -> CompactMatrix:
    """Check a SciPy, NumPy or torch matrix. The entries of a sorted CSR matrix are not copied."""
    if isinstance(matrix, CompactMatrix):
        return matrix
    refuse_mask(matrix, "the matrix")
    if hasattr(matrix, "detach"):
        matrix = _from_tensor(matrix)
    if not scipy.sparse.issparse(matrix):
        matrix = as_doses(np.asarray(matrix))
    shape = checked_shape(matrix.shape)
    if getattr(matrix, "format", None) not in ("csr", "csc"):
        matrix = scipy.sparse.coo_array(matrix)
        return from_coordinates(shape, matrix.row, matrix.col, matrix.data)
    if matrix.format == "csc":
        return from_columns(shape, matrix.indptr, matrix.indices, matrix.data)
    return from_rows(shape, None, matrix.indptr, matrix.indices, matrix.data)


def from_rows(
    shape: tuple[int, int],
    voxels: np.ndarray | None,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> CompactMatrix:
    """Build from the CSR arrays of the rows `voxels` (ascending), or of all rows."""
    check_starts(starts, shape[0] if voxels is None else len(voxels), columns, values)
    entries = int(starts[-1])
    columns, values = columns[:entries], as_doses(values[:entries])
    check_indices(columns, shape[1], "the matrix's column indices")
    _check_doses(values)
    used = np.flatnonzero(starts[1:] != starts[:-1])
    used_starts = np.concatenate([starts[used].astype(np.int64), [entries, entries]])
    rows = scipy.sparse.csr_array(
        (values, columns.astype(np.int32, copy=False), used_starts.astype(np.int32)),
        shape=(len(used) + 1, shape[1]),
    )
    if not rows.has_canonical_format:
        rows = rows.copy()  # the arrays may be the caller's
        rows.sum_duplicates()
    return CompactMatrix(shape, (used if voxels is None else voxels[used]).astype(np.int64), rows)


def from_columns(
    shape: tuple[int, int], starts: np.ndarray, rows: np.ndarray, values: np.ndarray
) -> CompactMatrix:
    """Build from CSC arrays, whose rows may come in any order."""
    check_starts(starts, shape[1], rows, values)
    entries = int(starts[-1])
    voxels, rows, height = _renumber(rows[:entries], shape[0])
    by_row = scipy.sparse.csc_array(
        (as_doses(values[:entries]), rows, starts.astype(np.int32)), shape=(height, shape[1])
    ).tocsr()
    return from_rows(shape, voxels, by_row.indptr, by_row.indices, by_row.data)


def from_coordinates(
    shape: tuple[int, int], rows: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> CompactMatrix:
    """Build from COO arrays; entries at one place add up."""
    if values.ndim != 1 or not rows.shape == columns.shape == values.shape:
        raise ValueError("the matrix's rows, columns and values differ in length")
    check_size(len(values), MAX_ENTRIES, "matrix entries")
    check_indices(columns, shape[1], "the matrix's column indices")
    voxels, rows, height = _renumber(rows, shape[0])
    by_row = scipy.sparse.coo_array(
        (as_doses(values), (rows, columns.astype(np.int32, copy=False))), shape=(height, shape[1])
    ).tocsr()
    return from_rows(shape, voxels, by_row.indptr, by_row.indices, by_row.data)


def locate(listed: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """Where each of `voxels` is in the ascending `listed`; `len(listed)` if it is not there."""
    rows = np.searchsorted(listed, voxels)
    if not len(listed):
        return rows
    return np.where(listed.take(rows, mode="clip") == voxels, rows, len(listed))


def checked_shape(shape: Any) -> tuple[int, int]:
    sizes = tuple(int(size) for size in shape)
    if len(sizes) != 2 or min(sizes) < 1:
        raise ValueError(f"the matrix must be voxels by beamlets, but its shape is {sizes}")
    check_size(sizes[0], MAX_VOXELS, "voxels")
    check_size(sizes[1], MAX_BEAMLETS, "beamlets")
    return sizes[0], sizes[1]


def check_indices(indices: np.ndarray, count: int, what: str, first: int = 0) -> None:
    """Refuse anything but integers that number `count` things from `first`."""
    if indices.size == 0:
        return
    if indices.dtype.kind not in "iu":
        raise ValueError(f"{what} must be integers, not {indices.dtype}")
    for index in (int(indices.min()), int(indices.max())):
        if not first <= index < first + count:
            raise ValueError(
                f"{what} include {index}, which is out of the range {first} to {first + count - 1}"
            )


def check_starts(starts: np.ndarray, count: int, indices: np.ndarray, values: np.ndarray) -> None:
    """Check a compressed matrix's index pointer, which SciPy's kernels follow blindly."""
    if values.ndim != 1 or indices.shape != values.shape:
        raise ValueError(f"the matrix has {values.size} values but {indices.size} indices")
    if starts.shape != (count + 1,):
        raise ValueError(
            f"the matrix's shape needs an index pointer of length {count + 1}, not {starts.size}"
        )
    check_size(len(values), MAX_ENTRIES, "matrix entries")
    check_indices(starts, len(values) + 1, "the matrix's index pointers")
    if starts[0] != 0 or (starts[1:] < starts[:-1]).any():
        raise ValueError("the matrix's index pointer must start at 0 and never fall")


def _renumber(rows: np.ndarray, height: int) -> tuple[np.ndarray | None, np.ndarray, int]:
    """Number only the rows in use, where one pointer per grid row would outweigh the entries."""
    check_indices(rows, height, "the matrix's row indices")
    if height <= max(len(rows), 1_000_000):
        return None, rows.astype(np.int32, copy=False), height
    voxels, rows = np.unique(rows, return_inverse=True)
    return voxels, rows.astype(np.int32), len(voxels)


def as_doses(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "fiub":
        raise ValueError(f"the matrix must hold real numbers, not {values.dtype}")
    is_narrow = values.dtype.kind == "f" and values.dtype.itemsize <= 4
    return values.astype(np.float32 if is_narrow else np.float64, copy=False)


def _check_doses(values: np.ndarray) -> None:
    lowest, highest = values.min(initial=0), values.max(initial=0)
    if np.isnan(lowest):
        raise ValueError("the matrix holds NaN")
    if np.isinf(lowest) or np.isinf(highest):
        raise ValueError("the matrix holds an infinite value")
    if lowest < 0:
        raise ValueError(f"the matrix holds a negative dose ({lowest:g})")


def _from_tensor(tensor: Any) -> Any:
    shape = checked_shape(tensor.shape)
    tensor = tensor.detach().cpu()
    if tensor.is_floating_point() and tensor.element_size() < 4:
        tensor = tensor.float()  # NumPy has no bfloat16
    layout = str(tensor.layout)
    if layout == "torch.strided":
        return tensor.numpy()
    if layout == "torch.sparse_csr":
        parts = (tensor.values(), tensor.col_indices(), tensor.crow_indices())
        return scipy.sparse.csr_array(tuple(part.numpy() for part in parts), shape=shape)
    tensor = tensor.to_sparse_coo().coalesce()
    return scipy.sparse.coo_array((tensor.values().numpy(), tensor.indices().numpy()), shape=shape)
