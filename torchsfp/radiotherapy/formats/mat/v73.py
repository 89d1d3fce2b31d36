"""Read the MAT container of MATLAB 7.3, which is HDF5."""

import math
from functools import partial
from typing import Any

import h5py
import numpy as np

from torchsfp.radiotherapy.case.size_limits import MAX_ARRAY_BYTES, MAX_CELLS, check_size
from torchsfp.radiotherapy.formats.mat.values import (
    MAX_NESTING,
    Opaque,
    Sparse,
    Struct,
    cell_array,
    struct_array,
    text_array,
)


def read_variables(file: h5py.File) -> Struct:
    return _Reader(file).fields(file, depth=0)


class _Reader:
    def __init__(self, file: h5py.File) -> None:
        self._file = file
        self._cells_read = 0  # over the whole file, since references can share their targets

    def fields(self, group: h5py.Group, depth: int) -> Struct:
        names = [name for name in group if not name.startswith("#")]
        return Struct({name: partial(self._member, group, name, depth) for name in names})

    def _member(self, group: h5py.Group, name: str, depth: int) -> Any:
        return self._value(_child(group, name), depth)

    def _target(self, reference: h5py.Reference, depth: int) -> Any:
        return self._value(self._file[reference], depth)

    def _value(self, node: h5py.Group | h5py.Dataset, depth: int) -> Any:
        if depth > MAX_NESTING:
            raise TypeError("an array is nested too deeply")
        kind = _class_of(node)
        if "MATLAB_object_decode" in node.attrs:
            return Opaque(kind)
        if "MATLAB_sparse" in node.attrs:
            return _sparse(node)
        if isinstance(node, h5py.Group):
            return self._structs(node, depth + 1)
        if node.attrs.get("MATLAB_empty", 0):  # the content is then the shape, not data
            return "" if kind == "char" else np.empty((0, 0))
        if h5py.check_ref_dtype(node.dtype):
            items = [self._target(reference, depth + 1) for reference in self._references(node)]
            return cell_array(items, node.shape[::-1])
        if node.dtype.kind not in "fiub":
            return Opaque("complex")
        values = np.atleast_2d(_read(node)).T
        return text_array(values) if kind == "char" else values

    def _structs(self, group: h5py.Group, depth: int) -> Any:
        members = {name: _child(group, name) for name in group}
        # The fields of a struct array are datasets of references with no class of their own.
        if not members or any(_class_of(member) for member in members.values()):
            return self.fields(group, depth)
        columns = [self._references(member) for member in members.values()]
        items = [
            Struct({n: partial(self._target, r, depth) for n, r in zip(members, row, strict=True)})
            for row in zip(*columns, strict=True)
        ]
        return struct_array(items, next(iter(members.values())).shape[::-1])

    def _references(self, node: Any) -> np.ndarray:
        if not isinstance(node, h5py.Dataset) or not h5py.check_ref_dtype(node.dtype):
            raise TypeError(f"{node.name} has no MATLAB class")
        check_size(node.size, MAX_CELLS, "cells")
        self._cells_read += node.size
        check_size(self._cells_read, 10 * MAX_CELLS, "cells in the file")
        return _read(node).ravel()


def _sparse(group: h5py.Group) -> Sparse | Opaque:
    if "data" in group and getattr(_child(group, "data"), "dtype", np.dtype(float)).names:
        return Opaque("complex")
    starts = _read(_child(group, "jc")).ravel()
    entries = int(starts[-1])

    def read() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if entries == 0:  # such a matrix has no other arrays
            return starts, np.empty(0, np.int32), np.empty(0)
        # HDF5 narrows the 64-bit rows as it reads. It clips those too large, which the range
        # check on the rows then catches.
        rows = _read(_child(group, "ir"), np.int32)
        return starts, rows.ravel()[:entries], _read(_child(group, "data")).ravel()[:entries]

    return Sparse((int(group.attrs["MATLAB_sparse"]), len(starts) - 1), entries, read)


def _child(group: h5py.Group, name: str) -> Any:
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"{name!r} is missing or is a link, which MATLAB never writes")
    return group[name]


def _class_of(node: h5py.Group | h5py.Dataset) -> str:
    kind = node.attrs.get("MATLAB_class", "")
    return kind.decode("latin-1") if isinstance(kind, bytes) else str(kind)


def _read(dataset: Any, dtype: type | None = None) -> np.ndarray:
    if not isinstance(dataset, h5py.Dataset):
        raise TypeError(f"{dataset.name} is not an array")
    if dataset.external or dataset.is_virtual:
        raise ValueError(f"{dataset.name} keeps its data in another file, which is never opened")
    check_size(dataset.size * dataset.dtype.itemsize, MAX_ARRAY_BYTES, f"bytes in {dataset.name}")
    if not _is_whole(dataset):  # HDF5 would fill the gaps with zeros
        raise EOFError(f"{dataset.name} does not hold the values that it declares")
    return np.asarray((dataset if dtype is None else dataset.astype(dtype))[()])


def _is_whole(dataset: h5py.Dataset) -> bool:
    if dataset.chunks is None:
        return bool(dataset.size == 0 or dataset.id.get_storage_size() > 0)
    per_axis = (-(-size // step) for size, step in zip(dataset.shape, dataset.chunks, strict=True))
    return bool(dataset.id.get_num_chunks() >= math.prod(per_axis))
