"""Another plan's dose, on a case's grid."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torchsfp.basics.inputs import as_real
from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.grid import interpolated, within
from torchsfp.radiotherapy.formats.errors import reading
from torchsfp.radiotherapy.formats.npy import NPY_MAGIC, ArrayStream


def load_dose(path: str | os.PathLike[str], case: Case) -> np.ndarray:
    """Read an RTDOSE or an `.npy` file as one dose in Gy for each row of `case`.

    Args:
        path: The file.
        case: The case whose grid the dose is put on.

    Returns:
        An array with a dose in Gy for each row.

    Raises:
        ValueError: If the file is damaged, or does not fit the case.

    Examples:
        >>> import numpy as np, torchsfp.radiotherapy as rt
        >>> case = rt.Case(np.array([[1.0, 0.0], [0.5, 1.0]]), {"PTV": [0], "Cord": [1]})
        >>> np.save("dose.npy", [2.0, 1.0])
        >>> rt.load_dose("dose.npy", case).tolist()
        [2.0, 1.0]
    """
    path = Path(path)
    with reading(path), path.open("rb") as file:
        if file.read(len(NPY_MAGIC)) == NPY_MAGIC:
            file.seek(0)
            values = ArrayStream(file, path.stat().st_size, "the array").read_all()
            if values.dtype.kind not in "fiu":
                raise ValueError("the dose must hold real numbers")
            return checked_dose(values.astype(np.float64), case)
    return _resampled_rtdose(path, case)


def checked_dose(dose: Any, case: Case) -> np.ndarray:
    values = as_real(dose, "the dose").double().numpy(force=True)
    shapes = list(filter(None, [case.shape[:1], case.grid_shape]))
    if values.shape not in shapes:
        wanted = " or ".join(map(str, shapes))
        raise ValueError(f"the dose must have the shape {wanted}, not {values.shape}")
    if values.min() < 0:
        raise ValueError(f"the dose must not be negative, but falls to {values.min():g} Gy")
    return values.ravel()


def _resampled_rtdose(path: Path, case: Case) -> np.ndarray:
    from torchsfp.radiotherapy.formats.dicom.dose import dose_type, read_rtdose
    from torchsfp.radiotherapy.formats.dicom.files import is_dicom

    if not is_dicom(path):
        raise ValueError(f"{path}: not a dose: expected an RTDOSE or an .npy file")
    if (grid := case.grid) is None:
        raise ValueError(
            f"{path}: the case does not say where its grid lies in the patient, so an RTDOSE "
            "cannot be placed on it; give an .npy file with a dose for each row"
        )
    frame = case.anatomy.source.get("FrameOfReferenceUID") if case.anatomy else None
    cube, axes, kind = read_rtdose(path, frame)
    if kind != dose_type(case):
        message = f"{path} holds {kind.lower()} dose, and the case {case.dose_label}"
        warnings.warn(message, stacklevel=3)
    z, y, x = np.meshgrid(*map(within, axes, grid.axes), indexing="ij", sparse=True)
    covered = (z & y & x).ravel()
    if cut := [name for name, voxels in case.structures.items() if not covered[voxels].all()]:
        message = f"{path} does not cover all of {', '.join(cut)}; the rest counts as 0 Gy"
        warnings.warn(message, stacklevel=3)
    with reading(path):
        return checked_dose(interpolated(cube, axes, grid.axes), case)
