"""The matrices of `dij` by scenario and quantity, and whether the first is the nominal one."""

import warnings
from typing import Any, TypeGuard

import numpy as np
import scipy.sparse

from torchsfp.radiotherapy.case.matrices import DOSE, NOMINAL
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

_AXES = ("CT", "shift", "range")
_QUANTITIES = {
    "let_dose": ("mLETDose",),
    "alpha_dose": ("mAlphaDose", "alphaDose"),
    "sqrt_beta_dose": ("mSqrtBetaDose", "sqrtBetaDose"),
}
_NAME_FIELDS = ("shortName", "name", "model", "TYPE")
_ERROR_FIELDS = ("isoShift", "relRangeShift", "absRangeShift")
_NOMINAL_FLAGS = ("includeNominalScenario", "includeNomScen")


def stored_matrices(
    dij: Struct, pln: Any, voxel_count: int, notes: list[str]
) -> dict[str, dict[str, Sparse]]:
    """For each scenario, the first of which is taken for nominal, its dose and quantities."""
    cell = field(dij, "physicalDose")
    doses = elements(cell) or [None]
    used = [k for k, matrix in enumerate(doses) if k == 0 or _holds_dose(matrix)]
    shape = cell.shape if is_cell(cell) else (1,)
    names = {k: _name(np.unravel_index(k, shape, order="F")) for k in used}
    found = {names[k]: {DOSE: _checked(doses[k], "physicalDose", voxel_count)} for k in used}
    for quantity, fields in _QUANTITIES.items():
        for source in fields:
            for k, matrix in enumerate(elements(field(dij, source))):
                # An absent matrix is a scalar 0, or has no entries.
                is_given = isinstance(matrix, Sparse) and matrix.entries > 0
                if not is_given or k not in names or (k and quantity not in found[NOMINAL]):
                    continue
                if matrix.shape == found[NOMINAL][DOSE].shape:
                    found[names[k]][quantity] = matrix
                else:
                    notes.append(f"dij.{source} is not read: its shape is not the dose's.")
    _note_scenarios(len(used), field(pln, "multScen"), notes)
    if any(name.startswith("CT") for name in found):
        notes.append(
            "Scenarios on another CT are judged in the voxels of the first CT's structures."
        )
    return found


def _holds_dose(matrix: Any) -> bool:
    """An unused cell is empty, or a matrix with no entries."""
    return matrix.entries > 0 if isinstance(matrix, Sparse) else not is_empty(matrix)


def _name(place: tuple[Any, ...]) -> str:
    """From its place in the cell, as MATLAB counts."""
    parts = [f"{axis} {k + 1}" for axis, k in zip(_AXES, place, strict=False) if k]
    return " ".join(parts) or NOMINAL


def _checked(matrix: Any, source: str, voxel_count: int) -> Sparse:
    if not isinstance(matrix, Sparse) and not (_is_numeric(matrix) and matrix.ndim == 2):
        raise ValueError(f"dij.{source} holds no real sparse matrix, and no dense one")
    if matrix.shape[0] != voxel_count:
        raise ValueError(
            f"dij.{source} has {matrix.shape[0]} rows for a dose grid of {voxel_count} voxels"
        )
    return matrix if isinstance(matrix, Sparse) else _from_dense(matrix)


def _note_scenarios(count: int, model: Any, notes: list[str]) -> None:
    others = ", and the others for robust goals" * (count > 1)
    held = f"dij holds {count} scenario{'s' * (count > 1)}"
    if doubt := _doubt(model):
        notes.append(
            f"{held}; the first is used as nominal{others}, but {doubt}. "
            "For nominal doses, compute dij with nomScen."
        )
        warnings.warn(notes[-1], stacklevel=2)
    elif count > 1:
        unsure = " With no pln.multScen, it is not known to be nominal." * (model is None)
        first = "the first" if unsure else "the first, the nominal one,"
        notes.append(f"{held}; {first} is used for the dose{others}.{unsure}")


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
