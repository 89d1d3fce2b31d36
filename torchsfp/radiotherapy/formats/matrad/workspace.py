"""Assemble a case from the variables `dij`, `cst`, `stf` and `pln`."""

import math
from pathlib import Path

import numpy as np

from torchsfp.radiotherapy.case import compact
from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.formats.mat import open_mat
from torchsfp.radiotherapy.formats.mat.values import Struct, field
from torchsfp.radiotherapy.formats.matrad.beams import read_beams
from torchsfp.radiotherapy.formats.matrad.cst import Structure, read_structures
from torchsfp.radiotherapy.formats.matrad.dose_scale import read_dose_scale
from torchsfp.radiotherapy.formats.matrad.grids import read_grids
from torchsfp.radiotherapy.formats.matrad.objectives import read_entries
from torchsfp.radiotherapy.formats.matrad.scenarios import first_matrix
from torchsfp.radiotherapy.formats.voxel_order import to_c_order

_ENTRIES_SAMPLED = 200_000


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

        stored = first_matrix(dij, pln, math.prod(grid.shape), notes)
        shape = compact.checked_shape(stored.shape)
        starts, rows, values = stored.read()
        compact.check_starts(starts, shape[1], rows, values)
        compact.check_indices(rows, shape[0], "the matrix's row indices")
        rows = rows.astype(np.int32, copy=False)
        slice_shape = grid.shape[1], grid.shape[2]
        if from_pyradplan:
            slice_shape = _pyradplan_slice_shape(rows, values, slice_shape, structures, notes)
        values = compact.as_doses(values)
        with np.errstate(over="ignore", invalid="ignore"):  # the matrix's own check names these
            values *= scale.factor
        matrix = compact.from_columns(shape, starts, to_c_order(rows, slice_shape), values)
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
        **beams,
    )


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
