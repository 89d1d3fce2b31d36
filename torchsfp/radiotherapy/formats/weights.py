"""Read and write beamlet weights."""

import os
import warnings
from pathlib import Path

import numpy as np

from torchsfp.basics.files import replaced_atomically
from torchsfp.basics.inputs import refuse_mask
from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.size_limits import MAX_WEIGHTS_TEXT_BYTES
from torchsfp.radiotherapy.formats.cort import angles_in_name, beam_files
from torchsfp.radiotherapy.formats.errors import reading
from torchsfp.radiotherapy.formats.mat import HEADER_BYTES, is_mat, open_mat
from torchsfp.radiotherapy.formats.mat.values import field
from torchsfp.radiotherapy.formats.npy import NPY_MAGIC, ArrayStream
from torchsfp.radiotherapy.formats.text import read_text
from torchsfp.radiotherapy.formats.weight_table import parse_weights

_MAT_VARIABLES = ("w", "resultGUI.w", "beamx")
_CORT_SOLUTION = "beamletSol"


def load_weights(path: str | os.PathLike[str], case: Case) -> np.ndarray:
    """Read one weight for each column of a case.

    Args:
        path: An `.npy` file, CSV or plain text, a MAT file with `w`, `resultGUI.w` or `beamx`, or a
            CORT folder with a `beamletSol` file for each beam.
        case: If it is a selection of beams, the file may also hold a weight for every beamlet of
            the original.

    Returns:
        A float64 array.

    Raises:
        ValueError: If the file is damaged, or has another number of weights.

    Examples:
        >>> import numpy as np, torchsfp.radiotherapy as rt
        >>> case = rt.Case(np.array([[1.0, 0.0], [0.5, 1.0]]), {"PTV": [0], "Cord": [1]})
        >>> np.save("weights.npy", [2.0, 0.0])
        >>> rt.load_weights("weights.npy", case).tolist()
        [2.0, 0.0]
    """
    path = Path(path)
    with reading(path):
        weights = _read_cort_folder(path, case) if path.is_dir() else _read_vector(path)
        _check_cort_beam(path, case)
        if len(weights) == case.original_column_count:
            if dropped := np.count_nonzero(np.delete(weights, case.columns)):
                message = f"{path}: {dropped} weights above 0 are left out with their beams"
                warnings.warn(message, stacklevel=2)
            weights = weights[case.columns]
        _check_count(weights, case.shape[1], "the case")
    return weights


def save_weights(weights: np.ndarray, case: Case, folder: str | os.PathLike[str]) -> None:
    """Write `weights.npy`, `weights.csv` and `weights.mat` into a folder.

    Each has one entry per column of the file that the case came from, with 0 for beams left out.

    Args:
        weights: One for each column of `case`.
        case: The case that they are for.
        folder: Files of the same names in it are replaced.

    Examples:
        >>> import numpy as np, torchsfp.radiotherapy as rt
        >>> case = rt.Case(np.array([[1.0, 0.0], [0.5, 1.0]]), {"PTV": [0], "Cord": [1]})
        >>> _ = rt.save_weights([2.0, 0.0], case, "run")
    """
    import scipy.io  # slow to import

    refuse_mask(weights, "the vector of weights")
    weights = _as_weights(np.asarray(weights))
    _check_count(weights, case.shape[1], "the case")
    full = np.zeros(case.original_column_count)
    full[case.columns] = weights
    folder = Path(folder)
    with replaced_atomically(folder / "weights.npy") as file:
        np.save(file, full)
    rows = (f"{column},{weight!r}\n" for column, weight in enumerate(full.tolist()))
    with replaced_atomically(folder / "weights.csv") as file:
        file.write(("beamlet,weight\n" + "".join(rows)).encode())
    # A column, since matRad would broadcast a row. It has no resultGUI, which loading the file
    # would put in place of the user's own.
    with replaced_atomically(folder / "weights.mat") as file:
        scipy.io.savemat(file, {"w": full[:, None]})


def _read_vector(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        header = file.read(HEADER_BYTES)
        if header.startswith(NPY_MAGIC):
            file.seek(0)
            return _as_weights(ArrayStream(file, path.stat().st_size, "the array").read_all())
    if is_mat(header):
        return _read_mat(path)
    return _as_weights(np.array(parse_weights(read_text(path, MAX_WEIGHTS_TEXT_BYTES))))


def _read_mat(path: Path) -> np.ndarray:
    with open_mat(path) as variables:
        stored = {name: field(variables, name) for name in _MAT_VARIABLES}
    found = {name: _as_weights(np.asarray(w)) for name, w in stored.items() if w is not None}
    if not found:
        raise ValueError(f"the file has none of the variables {', '.join(_MAT_VARIABLES)}")
    first, *others = found.values()
    if not all(np.array_equal(first, other) for other in others):
        raise ValueError(f"{' and '.join(found)} hold different weights; save the one to use alone")
    return first


def _read_cort_folder(folder: Path, case: Case) -> np.ndarray:
    files = beam_files(folder, _CORT_SOLUTION)
    if not files or not case.beams:
        raise ValueError("a folder of weights needs a CORT case and its beamletSol files")
    weights = np.zeros(case.shape[1])
    for beam in case.beams:
        if case.beam_angles.get(beam) not in files:
            raise ValueError(f"no beamletSol file holds the weights of beam {beam}")
        path, columns = files[case.beam_angles[beam]], case.beam_columns([beam])
        with reading(path.name):
            of_beam = _read_vector(path)
            _check_count(of_beam, len(columns), f"beam {beam}")
        weights[columns] = of_beam
    return weights


def _check_cort_beam(path: Path, case: Case) -> None:
    """Beams often have equally many beamlets, so the length does not show a mix-up."""
    angles = angles_in_name(path, _CORT_SOLUTION)
    if angles and case.beam_angles and [case.beam_angles.get(b) for b in case.beams] != [angles]:
        raise ValueError("it holds one beam's weights; choose that beam alone, or give the folder")


def _as_weights(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "fiu":
        raise ValueError("the weights must be real numbers")
    if values.squeeze().ndim > 1:
        raise ValueError(f"the weights must be a vector, not of shape {values.shape}")
    weights = values.astype(np.float64).ravel()
    if (bad := np.flatnonzero(~np.isfinite(weights) | (weights < 0))).size:
        raise ValueError(
            f"beamlet {bad[0]} has the weight {weights[bad[0]]:g}; "
            "weights must be finite and not negative"
        )
    return weights


def _check_count(weights: np.ndarray, beamlets: int, owner: str) -> None:
    if len(weights) != beamlets:
        raise ValueError(f"there are {len(weights)} weights, but {owner} has {beamlets} beamlets")
