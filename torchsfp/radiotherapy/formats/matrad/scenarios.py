"""Which of `dij`'s matrices is used, and whether it is the nominal scenario."""

import warnings
from typing import Any, TypeGuard

import numpy as np
import scipy.sparse

from torchsfp.radiotherapy.formats.mat.values import (
    Opaque,
    Sparse,
    Struct,
    elements,
    field,
    is_cell,
    is_empty,
    text,
)

_NAME_FIELDS = ("shortName", "name", "model", "TYPE")
_ERROR_FIELDS = ("isoShift", "relRangeShift", "absRangeShift")
_NOMINAL_FLAGS = ("includeNominalScenario", "includeNomScen")


def first_matrix(dij: Struct, pln: Any, voxel_count: int, notes: list[str]) -> Sparse:
    first, *others = elements(field(dij, "physicalDose")) or [None]
    if not isinstance(first, Sparse) and not (_is_numeric(first) and first.ndim == 2):
        raise ValueError("dij.physicalDose holds no real sparse matrix, and no dense one")
    if first.shape[0] != voxel_count:
        raise ValueError(
            f"dij.physicalDose has {first.shape[0]} rows for a dose grid of {voxel_count} voxels"
        )
    count = 1 + sum(not is_empty(other) for other in others)
    used = f"dij holds {count} scenario{'s' * (count > 1)}; only the first"
    model = field(pln, "multScen")
    if doubt := _doubt(model):
        notes.append(f"{used} is used, and {doubt}. For nominal doses, compute dij with nomScen.")
        warnings.warn(notes[-1], stacklevel=2)
    elif count > 1 and model is None:
        notes.append(f"{used} is used. With no pln.multScen, it is not known to be nominal.")
    elif count > 1:
        notes.append(f"{used}, the nominal one, is used.")
    return first if isinstance(first, Sparse) else _from_dense(first)


def _is_numeric(value: Any) -> TypeGuard[np.ndarray]:
    return isinstance(value, np.ndarray) and not is_cell(value) and value.size > 0


def _from_dense(dense: np.ndarray) -> Sparse:
    matrix = scipy.sparse.csc_array(dense.astype(dense.dtype.newbyteorder("="), copy=False))
    return Sparse(matrix.shape, matrix.nnz, lambda: (matrix.indptr, matrix.indices, matrix.data))


def _doubt(model: Any) -> str:
    """Why the first scenario may not be the nominal one, or ""."""
    errors = {name: value for name in _ERROR_FIELDS if _is_numeric(value := field(model, name))}
    # isoShift has a row for each scenario, and the others a number.
    if any((e[0] if name == "isoShift" else e.flat[0]).any() for name, e in errors.items()):
        return "it is NOT the nominal one: pln.multScen gives it a set-up or range error"
    names = model.class_name if isinstance(model, Opaque) else text(model)
    names += " ".join(text(field(model, name)) for name in _NAME_FIELDS)
    if errors or not any(mark in names.lower() for mark in ("rndscen", "random")):
        return ""
    flags = [value for name in _NOMINAL_FLAGS if _is_numeric(value := field(model, name))]
    if any(flag.any() for flag in flags):
        return ""
    unless = "" if flags else " unless includeNominalScenario was set"
    return f"with rndScen it is a random sample, NOT the nominal one{unless}"
