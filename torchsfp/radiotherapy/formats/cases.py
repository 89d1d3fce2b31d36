"""Recognise a case's format by its content."""

import os
from pathlib import Path

from torchsfp.radiotherapy.case.case import Beams, Case
from torchsfp.radiotherapy.formats.cort import read_cort
from torchsfp.radiotherapy.formats.errors import reading
from torchsfp.radiotherapy.formats.mat import HEADER_BYTES, is_mat
from torchsfp.radiotherapy.formats.matrad.workspace import read_matrad
from torchsfp.radiotherapy.formats.npy import ZIP_MAGIC
from torchsfp.radiotherapy.formats.npz import read_npz


def load_case(
    path: str | os.PathLike[str],
    *,
    beams: Beams | None = None,
    shard: tuple[int, int] | None = None,
) -> Case:
    """Read an `.npz` case, a matRad or pyRadPlan workspace, or a CORT folder.

    Args:
        path: The file or folder. Its kind is told by its content.
        beams: The labels of the beams to keep.
        shard: `(rank, world_size)` keeps only that rank's block of rows, of about equal entries,
            and leaves the other rows empty. All else is the same on every rank.

    Returns:
        A `Case`.

    Raises:
        ValueError: If the file is damaged, or is of no known kind.

    Examples:
        >>> import numpy as np, torchsfp.radiotherapy as rt
        >>> case = rt.Case(np.array([[1.0, 0.0], [0.5, 1.0]]), {"PTV": [0], "Cord": [1]})
        >>> _ = rt.save_case(case, "case.npz")
        >>> rt.load_case("case.npz").shape
        (2, 2)
    """
    path = Path(path)
    rank, world_size = shard = shard or (0, 1)
    if not 0 <= rank < world_size:
        raise ValueError(f"shard must be (rank, world_size) with 0 <= rank < world_size: {shard}")
    with reading(path):
        if path.is_dir():
            if any(path.glob("*.[dD][cC][mM]")) and not any(path.glob("*.mat")):
                raise ValueError("it holds DICOM files; make a case of them with torchsfp prepare")
            return read_cort(path, beams).take_shard(shard)
        with path.open("rb") as file:
            header = file.read(HEADER_BYTES)
        if header.startswith(ZIP_MAGIC):
            case = read_npz(path, shard)
            case.is_shard = world_size > 1
        elif is_mat(header):
            case = read_matrad(path).take_shard(shard)
        else:
            raise ValueError("not a case: expected an .npz file, a MAT file or a CORT folder")
        return case if beams is None else case.select_beams(beams)
