"""The project's own case file: an `.npz` that `scipy.sparse.load_npz` opens too."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from torchsfp.basics.files import replaced_atomically
from torchsfp.radiotherapy.case import compact
from torchsfp.radiotherapy.case.case import Case, whole_numbers
from torchsfp.radiotherapy.case.matrices import DOSE, NOMINAL
from torchsfp.radiotherapy.case.size_limits import MAX_ENTRIES, check_size
from torchsfp.radiotherapy.formats.npy import Archive
from torchsfp.radiotherapy.formats.stored_anatomy import anatomy_arrays, read_anatomy
from torchsfp.radiotherapy.formats.stored_text import goals_as_text, penalties_as_text, read_problem
from torchsfp.radiotherapy.goals.notation import parse_goals

VERSION = 2
"""The first format has no number, and no quantities, scenarios or tissue values."""
_STRUCTURES, _TISSUE = "structures/", "tissue/"
_OPTIONAL_ARRAYS = (
    "grid_shape",
    "voxel_size_mm",
    "beam",
    "beamlet_position_mm",
    "fractions",
    "origin_mm",
)
_PROBLEM_ARRAYS = ("stored_constraints", "stored_penalties")
_POINTERS_AT_ONCE = 1 << 20


def read_npz(path: Path, shard: tuple[int, int]) -> Case:
    # A second thread reads the matrix's columns, and needs a position of its own.
    with path.open("rb") as file, path.open("rb") as again:
        archive, twin = Archive(file), Archive(again)
        if (
            "format_version" in archive
            and (version := archive["format_version"].tolist()) != VERSION
        ):
            raise ValueError(f"it has format {version!r:.20}, which needs a newer torchsfp")
        return Case(
            _read_matrix(archive, twin, shard),
            _read_group(archive, _STRUCTURES),
            tissue=_read_group(archive, _TISSUE),
            **_read_further(archive, twin, shard),
            **_read_details(archive),
        )


def save_case(case: Case, path: str | os.PathLike[str], *, compress: bool = False) -> None:
    """Write a case as an `.npz` file.

    A selection of beams becomes a case of its own: weights for the new file have one entry per
    column of that file, and a note in it says so.

    Args:
        case: The case, with its quantities and scenarios.
        path: The file. It is replaced atomically.
        compress: Whether to make it smaller, and slower to read. Default: False.

    Examples:
        >>> import numpy as np, torchsfp.radiotherapy as rt
        >>> case = rt.Case(np.array([[1.0, 0.0], [0.5, 1.0]]), {"PTV": [0], "Cord": [1]})
        >>> _ = rt.save_case(case, "case.npz")
    """
    notes = list(case.notes)
    if case.original_column_count != case.shape[1]:
        notes.append(
            f"This file holds {case.shape[1]} of the original case's "
            f"{case.original_column_count} beamlets; its weights are for these alone."
        )
    arrays: dict[str, Any] = {
        **_matrix_arrays(case.matrix),
        **_further_arrays(case),
        "dose_label": case.dose_label,
        "notes": np.array(notes, dtype=str),
        "stored_goals": goals_as_text(case.stored_goals, case.structures),
    }
    if (problem := case.stored_problem) is not None:
        arrays["stored_constraints"] = goals_as_text(problem.constraints, case.structures)
        arrays["stored_penalties"] = penalties_as_text(problem.penalties)
    for name in _OPTIONAL_ARRAYS:
        if getattr(case, name) is not None:
            arrays[name] = getattr(case, name)
    if case.beams and all(beam in case.beam_angles for beam in case.beams):
        arrays["beam_angles"] = [case.beam_angles[beam] for beam in case.beams]
    for name, rows in case.structures.items():
        if "\0" in name or (os.sep != "/" and os.sep in name):  # zipfile would change the name
            raise ValueError(f"an .npz file cannot hold the structure name {name!r}")
        arrays[_STRUCTURES + name] = rows.astype(np.int32)
    if case.anatomy is not None:
        arrays |= anatomy_arrays(case.anatomy)
    with replaced_atomically(Path(path)) as file:
        (np.savez_compressed if compress else np.savez)(file, **arrays)


def _matrix_arrays(matrix: Any, prefix: str = "") -> dict[str, Any]:
    parts = {name: getattr(matrix, name) for name in ("shape", "data", "indices", "indptr")}
    return {prefix + name: values for name, values in {"format": "csr", **parts}.items()}


def _further_arrays(case: Case) -> dict[str, Any]:
    """Matrices are numbered, since a scenario's name may be any text."""
    arrays: dict[str, Any] = {_TISSUE + name: values for name, values in case.tissue.items()}
    further = list(case.matrices.items())[1:]
    for number, (_, matrix) in enumerate(further):
        arrays |= _matrix_arrays(matrix.full_height(), f"matrices/{number}/")
    if further:
        arrays["matrix_names"] = np.array([key for key, _ in further], dtype=str)
    if case.rbe != 1:
        arrays["rbe"] = case.rbe
    return {"format_version": VERSION, **arrays} if arrays else {}


def _read_group(archive: Archive, prefix: str) -> dict[str, np.ndarray]:
    return {n.removeprefix(prefix): archive[n] for n in archive if n.startswith(prefix)}


def _read_further(archive: Archive, twin: Archive, shard: tuple[int, int]) -> dict[str, Any]:
    names = archive["matrix_names"] if "matrix_names" in archive else np.empty((0, 2), str)
    if names.dtype.kind != "U" or names.shape[1:] != (2,):
        raise ValueError("matrix_names must have a scenario and a quantity, as text, in each row")
    scenarios: dict[str, dict[str, compact.CompactMatrix]] = {}
    for number, (scenario, quantity) in enumerate(names.tolist()):
        own = scenarios.setdefault(scenario, {})
        try:
            if quantity in own or (scenario, quantity) == (NOMINAL, DOSE):
                raise ValueError("the file has it twice")
            own[quantity] = _read_matrix(archive, twin, shard, f"matrices/{number}/")
        except ValueError as error:
            raise ValueError(f"the {quantity} of the scenario {scenario!r}: {error}") from None
    return {"quantities": scenarios.pop(NOMINAL, None), "scenarios": scenarios}


def _read_details(archive: Archive) -> dict[str, Any]:
    details: dict[str, Any] = {name: archive[name] for name in _OPTIONAL_ARRAYS if name in archive}
    details["anatomy"] = read_anatomy(archive)
    if "rbe" in archive:
        if (rbe := archive["rbe"]).size != 1 or rbe.dtype.kind not in "fiu":
            raise ValueError("rbe must be one number")
        details["rbe"] = rbe.item()
    if "dose_label" in archive:
        details["dose_label"] = _read_text(archive, "dose_label")
    if "notes" in archive:
        details["notes"] = archive["notes"].astype(str).ravel().tolist()
    if "stored_goals" in archive:
        details["stored_goals"] = parse_goals(_read_text(archive, "stored_goals"))
    if any(name in archive for name in _PROBLEM_ARRAYS):
        texts = (_read_text(archive, name) if name in archive else "" for name in _PROBLEM_ARRAYS)
        details["stored_problem"] = read_problem(*texts)
    if "beam_angles" in archive:
        beams = dict.fromkeys(archive["beam"].ravel().tolist())
        angles = archive["beam_angles"].astype(float)
        if angles.shape != (len(beams), 2):
            raise ValueError(f"beam_angles must have shape ({len(beams)}, 2), not {angles.shape}")
        details["beam_angles"] = dict(zip(beams, map(tuple, angles.tolist()), strict=True))
    return details


def _read_text(archive: Archive, name: str) -> str:
    return "\n".join(archive[name].astype(str).ravel().tolist())


def _read_matrix(
    archive: Archive, twin: Archive, shard: tuple[int, int], prefix: str = ""
) -> compact.CompactMatrix:
    archive, twin = archive.within(prefix), twin.within(prefix)
    layout = _read_text(archive, "format")
    shape = compact.checked_shape(whole_numbers(archive["shape"], "the matrix's sizes").ravel())
    if layout == "csr":
        return _read_csr_shard(archive, twin, shape, shard)
    if layout == "csc":
        matrix = compact.from_columns(shape, archive["indptr"], archive["indices"], archive["data"])
    elif layout == "coo":
        rows, columns = (
            archive["coords"] if "coords" in archive else (archive["row"], archive["col"])
        )
        matrix = compact.from_coordinates(shape, rows, columns, archive["data"])
    else:
        raise ValueError(f"the matrix's format must be csr, csc or coo, not {layout[:20]!r}")
    return matrix.take_shard(shard)


def _read_csr_shard(
    archive: Archive, twin: Archive, shape: tuple[int, int], shard: tuple[int, int]
) -> compact.CompactMatrix:
    voxels, starts = _read_used_rows(archive, shape[0])
    entries = int(starts[-1])
    check_size(entries, MAX_ENTRIES, "matrix entries")
    for name in ("indices", "data"):
        with archive.open(name) as array:
            if array.shape != (entries,):
                raise ValueError(f"indptr counts {entries} entries, but {name} has {array.size}")
    first, last = compact.shard_rows(starts, shard)
    begin, end = int(starts[first]), int(starts[last])
    with ThreadPoolExecutor(1) as beside:
        later = beside.submit(twin.read_range, "indices", begin, end)
        values, columns = archive.read_range("data", begin, end), later.result()
    starts = starts[first : last + 1] - begin
    return compact.from_rows(shape, voxels[first:last], starts, columns, values)


def _read_used_rows(archive: Archive, height: int) -> tuple[np.ndarray, np.ndarray]:
    """The non-empty rows and their index pointer. The file's pointer is never held whole."""
    with archive.open("indptr") as pointer:
        if pointer.shape != (height + 1,) or pointer.dtype.kind not in "iu":
            raise ValueError(
                f"a shape of {height} rows needs {height + 1} integers in indptr, "
                f"not {pointer.size} of type {pointer.dtype}"
            )
        previous = pointer.read(1).astype(np.int64)
        voxels, starts = [], [previous]
        for row in range(0, height, _POINTERS_AT_ONCE):
            ends = pointer.read(min(_POINTERS_AT_ONCE, height - row)).astype(np.int64)
            lengths = np.diff(ends, prepend=previous)
            if starts[0] != 0 or lengths.min() < 0:
                raise ValueError("indptr must start at 0 and never fall")
            used = np.flatnonzero(lengths)
            voxels.append(row + used)
            starts.append(ends[used])
            previous = ends[-1:]
    return np.concatenate(voxels), np.concatenate(starts)
