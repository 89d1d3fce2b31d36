"""A folder of the CORT data set (Craft et al., GigaScience 3:37, 2014)."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from torchsfp.radiotherapy.case import compact
from torchsfp.radiotherapy.case.case import Beams, Case, chosen_beams
from torchsfp.radiotherapy.case.size_limits import MAX_ENTRIES, MAX_TEXT_BYTES, check_size
from torchsfp.radiotherapy.formats.errors import reading
from torchsfp.radiotherapy.formats.mat import open_mat
from torchsfp.radiotherapy.formats.mat.values import Sparse, Struct, field, numbers
from torchsfp.radiotherapy.formats.text import read_text
from torchsfp.radiotherapy.formats.voxel_order import structure_voxels, to_c_order

_ANGLE = r"(-?\d+(?:\.\d+)?)"
_BEAM_FILE = re.compile(rf"Gantry{_ANGLE}_Couch{_ANGLE}_(\w+)\.mat", re.IGNORECASE)
_STRUCTURE_FILE = re.compile(r"(?!\._)(.+)_VOILIST\.mat", re.IGNORECASE)  # "._" is macOS metadata
_GRID_FILE = re.compile(r"CTVOXEL_INFO.*\.txt", re.IGNORECASE)
_MM_PER_CM = 10

Angles = tuple[float, float]
Result = TypeVar("Result")


@dataclass(frozen=True)
class _Grid:
    shape: tuple[int, ...]
    voxel_size_mm: tuple[float, ...]


def read_cort(folder: Path, beams: Beams | None) -> Case:
    """Read the matrices of the chosen beams only: a folder may hold hundreds."""
    matrix_files, info_files = beam_files(folder, "D"), beam_files(folder, "BEAMINFO")
    if not matrix_files:
        raise ValueError("not a CORT folder: it has no Gantry<g>_Couch<c>_D.mat file")
    angles = _label_beams(list(matrix_files))
    chosen = list(angles) if beams is None else chosen_beams(beams, list(angles))
    grid, notes = _read_grid(folder), []
    if absent := [path.name for key, path in info_files.items() if key not in matrix_files]:
        notes.append(f"No matrix file goes with {', '.join(absent)}; such beams are left out.")

    positions = {
        label: _read_file(info_files[key], _positions)
        for label, key in angles.items()
        if key in info_files
    }
    # The beams left out still count in the numbering of the columns.
    widths = [
        len(positions[label])
        if label in positions
        else _read_file(matrix_files[key], lambda variables: _sparse(variables).shape[1])
        for label, key in angles.items()
    ]
    labels = np.repeat(np.array(list(angles)), widths)
    columns = np.flatnonzero(np.isin(labels, chosen))
    width_of = dict(zip(angles, widths, strict=True))
    has_positions = all(label in positions for label in chosen)
    case = Case(
        _read_matrix({matrix_files[angles[label]]: width_of[label] for label in chosen}, grid),
        _read_structures(folder, grid),
        grid_shape=grid.shape,
        voxel_size_mm=grid.voxel_size_mm,
        beam=labels[columns],
        beamlet_position_mm=np.vstack([positions[b] for b in chosen]) if has_positions else None,
        beam_angles=angles,
        notes=notes,
    )
    case.columns, case.original_column_count = columns, len(labels)
    return case


def beam_files(folder: Path, kind: str) -> dict[Angles, Path]:
    """The files `Gantry<g>_Couch<c>_<kind>.mat`, by gantry angle and then couch angle."""
    found: dict[Angles, Path] = {}
    for path in folder.iterdir():
        angles = angles_in_name(path, kind)
        if angles is not None and found.setdefault(angles, path) != path:
            raise ValueError(f"{found[angles].name} and {path.name} are the same beam")
    return dict(sorted(found.items()))


def angles_in_name(path: Path, kind: str) -> Angles | None:
    match = _BEAM_FILE.fullmatch(path.name)
    return (
        (float(match[1]), float(match[2])) if match and match[3].lower() == kind.lower() else None
    )


def _label_beams(angles: list[Angles]) -> dict[Any, Angles]:
    """A beam goes by its gantry angle, or by `gantry/couch` where that does not tell it apart."""
    by_gantry = {int(gantry): (gantry, couch) for gantry, couch in angles if gantry.is_integer()}
    if len(by_gantry) == len(angles):
        return by_gantry
    return {f"{gantry:g}/{couch:g}": (gantry, couch) for gantry, couch in angles}


def _read_file(path: Path, read: Callable[[Struct], Result]) -> Result:
    with reading(path.name), open_mat(path) as variables:
        return read(variables)


def _positions(variables: Struct) -> np.ndarray:
    x, y = (numbers(field(variables, name), name) for name in "xy")
    if len(x) != len(y):
        raise ValueError("x and y differ in length")
    return np.column_stack([x, y]) * _MM_PER_CM


def _sparse(variables: Struct) -> Sparse:
    matrix = field(variables, "D")
    if not isinstance(matrix, Sparse):
        raise ValueError("D is missing or is no real sparse matrix")
    compact.checked_shape(matrix.shape)
    return matrix


def _read_matrix(widths: dict[Path, int], grid: _Grid) -> compact.CompactMatrix:
    shape = compact.checked_shape((math.prod(grid.shape), sum(widths.values())))
    lengths: list[np.ndarray] = [np.zeros(1, np.int64)]
    rows, values = [], []
    for path, width in widths.items():
        with reading(path.name), open_mat(path) as variables:
            matrix = _sparse(variables)
            if matrix.shape != (shape[0], width):
                raise ValueError(
                    f"D has shape {matrix.shape}, but the grid has {shape[0]} voxels "
                    f"and the beam {width} beamlets"
                )
            starts, beam_rows, beam_values = matrix.read()
            compact.check_starts(starts, width, beam_rows, beam_values)
            compact.check_indices(beam_rows, shape[0], "the row indices of D")
        lengths.append(np.diff(starts.astype(np.int64)))
        rows.append(to_c_order(beam_rows.astype(np.int32), (grid.shape[1], grid.shape[2])))
        values.append(beam_values.copy())  # frees the file's bytes, of which it is a view
        check_size(sum(map(len, rows)), MAX_ENTRIES, "matrix entries")
    return compact.from_columns(shape, np.cumsum(_join(lengths)), _join(rows), _join(values))


def _join(pieces: list[np.ndarray]) -> np.ndarray:
    """Concatenate, and let go of the pieces."""
    whole = np.concatenate(pieces)
    pieces.clear()
    return whole


def _read_structures(folder: Path, grid: _Grid) -> dict[str, np.ndarray]:
    def voxels(variables: Struct) -> np.ndarray:
        return structure_voxels(variables.get("v"), grid.shape, "the voxel list v")

    matches = ((_STRUCTURE_FILE.fullmatch(path.name), path) for path in sorted(folder.iterdir()))
    return {match[1]: _read_file(path, voxels) for match, path in matches if match}


def _read_grid(folder: Path) -> _Grid:
    grids = set()
    for path in folder.iterdir():
        if _GRID_FILE.fullmatch(path.name):
            with reading(path.name):
                grids.add(_parse_grid(read_text(path, MAX_TEXT_BYTES)))
    if len(grids) != 1:
        raise ValueError(
            "the CTVOXEL_INFO files disagree" if grids else "CTVOXEL_INFO.txt is missing"
        )
    return grids.pop()


def _parse_grid(text: str) -> _Grid:
    lines = [line.lower().partition("=") for line in text.split("\n")]
    stated = [(" ".join(label.split()), value.strip()) for label, _, value in lines]

    def value(pattern: str, what: str) -> float:
        found = {value for label, value in stated if re.match(pattern, label)}
        if len(found) != 1:
            raise ValueError(f"expected one line that gives the {what}, and found {len(found)}")
        typed = found.pop()
        try:
            return float(typed.replace(",", ".").replace("−", "-"))
        except ValueError:
            raise ValueError(f"the {what} must be a number, not {typed[:40]!r}") from None

    counts = [value(rf"number of voxels.*\b{a}\b", f"number of voxels in {a}") for a in "zyx"]
    sizes = [value(rf"{a}\b.*voxel size", f"voxel size in {a}") for a in "zyx"]
    if not all(count >= 1 and count.is_integer() for count in counts):
        raise ValueError("the numbers of voxels must be whole and positive")
    # Sizes are in cm, and the one in y is negative.
    return _Grid(tuple(map(int, counts)), tuple(round(abs(s) * _MM_PER_CM, 9) for s in sizes))
