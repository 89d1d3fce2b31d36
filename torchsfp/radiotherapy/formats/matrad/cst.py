"""The structures in matRad's `cst`."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchsfp.radiotherapy.case.regions import distinct_names
from torchsfp.radiotherapy.formats.mat.values import elements, field, is_cell, number, text
from torchsfp.radiotherapy.formats.matrad.grids import Grid, resample
from torchsfp.radiotherapy.formats.voxel_order import structure_voxels

_NOTABLE_CHANGE = 0.1  # of a volume


@dataclass(frozen=True, eq=False)
class Structure:
    """One row of `cst`, with its voxels on the dose grid."""

    name: str
    role: str  # TARGET, OAR, EXTERNAL or IGNORED
    voxels: np.ndarray
    overlap_priority: float | None
    entries: list[Any]  # its objectives and constraints


def read_structures(cst: Any, ct_grid: Grid, dose_grid: Grid, notes: list[str]) -> list[Structure]:
    if not is_cell(cst) or cst.ndim != 2 or cst.shape[1] < 4:
        raise ValueError("cst must be a cell array with a row of 4 or more columns per structure")
    stored_names = [" ".join(text(name).split()) or "unnamed" for name in cst[:, 1]]
    structures, changed = [], []
    for row, stored, name in zip(cst, stored_names, distinct_names(stored_names), strict=True):
        if name != stored:
            notes.append(f"Several structures are named {stored!r}; this one is now {name!r}.")
        scenarios = elements(row[3]) or [np.empty(0)]
        if len(scenarios) > 1:
            notes.append(f"{name} has {len(scenarios)} CT scenarios; only the first is used.")
        voxels = structure_voxels(scenarios[0], ct_grid.shape, f"the indices of {name!r} in cst")
        if not ct_grid.coincides_with(dose_grid):
            before, voxels = voxels, resample(voxels, ct_grid, dose_grid)
            old, new = _volume_cc(before, ct_grid), _volume_cc(voxels, dose_grid)
            if old and new is not None and abs(new / old - 1) > _NOTABLE_CHANGE:
                changed.append(f"{name} ({new / old - 1:+.0%})")
            notes.append(
                f"{name} is resampled from {_size(before, ct_grid)} on the CT grid "
                f"to {_size(voxels, dose_grid)} on the dose grid."
            )
        properties, entries = [*row[4:6], None, None][:2]
        priority = field(properties, "Priority")
        if priority is not None:
            priority = number(priority, f"the Priority of {name!r}")
        structures.append(
            Structure(name, text(row[2]).upper(), voxels, priority, elements(entries))
        )
    if changed:
        notes.append(
            f"Resampling to the dose grid changes volumes by over {_NOTABLE_CHANGE:.0%}: "
            f"{', '.join(changed)}. Goals on these structures need a finer dose grid."
        )
        warnings.warn(notes[-1], stacklevel=2)
    return structures


def trimmed_by(
    structure: Structure, structures: list[Structure], from_pyradplan: bool = False
) -> list[Structure]:
    """The structures that take voxels from this one. In matRad, only those with entries do."""
    return [
        other
        for other in structures
        if (other.entries or from_pyradplan)
        and other.overlap_priority is not None
        and structure.overlap_priority is not None
        and other.overlap_priority < structure.overlap_priority
        and np.isin(other.voxels, structure.voxels, assume_unique=True).any()
    ]


def _volume_cc(voxels: np.ndarray, grid: Grid) -> float | None:
    size = grid.voxel_size_mm
    return None if size is None else float(len(voxels) * np.prod(size) / 1000)


def _size(voxels: np.ndarray, grid: Grid) -> str:
    cc = _volume_cc(voxels, grid)
    volume = "" if cc is None else f" ({cc:,.2f} cc)"
    return f"{len(voxels):,} voxels{volume}"
