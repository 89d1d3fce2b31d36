"""Assemble a case from the variables `dij`, `cst`, `stf` and `pln`."""

import math
from pathlib import Path

import numpy as np

from torchsfp.radiotherapy.case import compact
from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.matrices import DOSE, NOMINAL
from torchsfp.radiotherapy.formats.mat import open_mat
from torchsfp.radiotherapy.formats.mat.values import Sparse, Struct, elements, field, is_cell
from torchsfp.radiotherapy.formats.matrad.beams import read_beams
from torchsfp.radiotherapy.formats.matrad.cst import Structure, read_structures
from torchsfp.radiotherapy.formats.matrad.dose_scale import read_dose_scale
from torchsfp.radiotherapy.formats.matrad.grids import read_grids
from torchsfp.radiotherapy.formats.matrad.objectives import read_entries
from torchsfp.radiotherapy.formats.matrad.scenarios import stored_matrices
from torchsfp.radiotherapy.formats.voxel_order import to_c_order

_ENTRIES_SAMPLED = 200_000
_TISSUE = {"alpha_x": ("ax", "alphax"), "beta_x": ("bx", "betax")}


def read_matrad(path: Path) -> Case:
    with open_mat(path) as variables:
        _check_variables(variables)
        dij, notes = variables["dij"], list[str]()
        if not isinstance(dij, Struct):
            raise ValueError("dij must be one struct")
        from_pyradplan = "quantities" in dij or field(dij, "doseGrid.direction") is not None
        pln = field(variables, "pln")
        scale = read_dose_scale(dij, pln, notes)
        ct_grid, grid = read_grids(dij)
        if grid.voxel_size_mm is None:
            notes.append(
                "The dose grid is not spaced by its stated resolution, so volumes in cc are "
                "unknown and every voxel counts the same."
            )
        structures = read_structures(variables["cst"], ct_grid, grid, notes)

        stored = stored_matrices(dij, pln, math.prod(grid.shape), notes)
        slice_shape = grid.shape[1], grid.shape[2]
        if from_pyradplan:
            _, rows, values = _read_columns(stored[NOMINAL][DOSE])
            slice_shape = _pyradplan_slice_shape(rows, values, slice_shape, structures, notes)
        scenarios = {
            scenario: {name: _matrix(m, slice_shape, scale.factor) for name, m in own.items()}
            for scenario, own in stored.items()
        }
        quantities = scenarios.pop(NOMINAL)
        matrix = quantities.pop(DOSE)
        shape, tissue = matrix.shape, _tissue(dij, matrix.shape[0], slice_shape)
        notes += _undosed_targets(structures, matrix.voxels)

        voxels = {structure.name: structure.voxels for structure in structures}
        goals, problem = read_entries(structures, voxels, scale, notes, from_pyradplan)
        first_number = 0 if from_pyradplan else 1
        beams = read_beams(dij, field(variables, "stf"), shape[1], first_number, notes)
    return Case(
        matrix,
        voxels,
        grid_shape=grid.shape,
        voxel_size_mm=grid.voxel_size_mm,
        fractions=scale.fractions,
        dose_label=scale.label,
        stored_goals=goals,
        notes=notes,
        stored_problem=problem,
        quantities=quantities,
        scenarios=scenarios,
        tissue=tissue,
        rbe=scale.factor / (scale.fractions or 1),
        **beams,
    )


def _read_columns(stored: Sparse) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    shape = compact.checked_shape(stored.shape)
    starts, rows, values = stored.read()
    compact.check_starts(starts, shape[1], rows, values)
    compact.check_indices(rows, shape[0], "the matrix's row indices")
    return starts, rows.astype(np.int32, copy=False), values


def _matrix(stored: Sparse, slice_shape: tuple[int, int], factor: float) -> compact.CompactMatrix:
    starts, rows, values = _read_columns(stored)
    values = compact.as_doses(values)
    with np.errstate(over="ignore", invalid="ignore"):  # the matrix's own check names these
        values *= factor
    shape = compact.checked_shape(stored.shape)
    return compact.from_columns(shape, starts, to_c_order(rows, slice_shape), values)


def _tissue(dij: Struct, height: int, slice_shape: tuple[int, int]) -> dict[str, np.ndarray]:
    """Those of the first CT, which are a cell's first item or a matrix's first column."""
    tissue = {}
    for name, sources in _TISSUE.items():
        for first in (each for source in sources for each in elements(field(dij, source))[:1]):
            if isinstance(first, np.ndarray) and not is_cell(first) and height in first.shape:
                rows = to_c_order(np.arange(height, dtype=np.int32), slice_shape)
                tissue[name] = np.empty(height)
                tissue[name][rows] = first.ravel(order="F")[:height]
    return tissue


def _check_variables(variables: Struct) -> None:
    if "D" in variables and "dij" not in variables:
        raise ValueError("this is one beam of a CORT case; give the folder that holds it")
    if "dij" not in variables:
        raise ValueError(
            "the workspace has no dij; compute the dose influence in matRad and save it with cst"
        )
    if "cst" not in variables:
        raise ValueError("the workspace has no cst, which holds the structures")


def _pyradplan_slice_shape(
    rows: np.ndarray,
    values: np.ndarray,
    matrad_shape: tuple[int, int],
    structures: list[Structure],
    notes: list[str],
) -> tuple[int, int]:
    """The slice shape that pyRadPlan numbered the rows by.

    Version 0.5 swaps nx and ny. A later one may not, and files carry no version, so the order
    that puts more dose into the targets is taken.
    """
    notes.append(
        "The file is pyRadPlan's export. Its overlap rule is pyRadPlan's, and its fractions are "
        "matRad's: pyRadPlan's own optimiser does not divide the dose into fractions."
    )
    swapped_shape = matrad_shape[::-1]
    if swapped_shape == matrad_shape:
        return matrad_shape
    targets = [each for each in structures if each.role == "TARGET" and len(each.voxels)]
    aimed_at = np.concatenate([np.empty(0, int), *(each.voxels for each in targets or structures)])
    step = 1 + len(rows) // _ENTRIES_SAMPLED

    def dose_on_target(shape: tuple[int, int]) -> float:
        return values[::step][np.isin(to_c_order(rows[::step].copy(), shape), aimed_at)].sum()

    if dose_on_target(matrad_shape) > dose_on_target(swapped_shape):
        notes.append("Its rows are read in matRad's order, which puts more dose on target.")
        return matrad_shape
    notes.append("Its rows are put back in order, as the export swaps the grid's x and y sizes.")
    return swapped_shape


def _undosed_targets(structures: list[Structure], dosed: np.ndarray) -> list[str]:
    return [
        f"No beamlet reaches the target {each.name}: check that dij and cst belong together."
        for each in structures
        if each.role == "TARGET" and not np.isin(each.voxels, dosed).any()
    ]
