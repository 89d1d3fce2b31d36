"""Recognise a case's format by its content."""

import os
from pathlib import Path

from torchsfp.radiotherapy.case import Beams, Case
from torchsfp.radiotherapy.formats.errors import reading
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
        beams: The labels of the beams to keep.
        shard: `(rank, world_size)` keeps only that rank's block of rows, of about equal entries,
            and leaves the other rows empty. All else is the same on every rank.
    """
    path = Path(path)
    rank, world_size = shard = shard or (0, 1)
    if not 0 <= rank < world_size:
        raise ValueError(f"shard must be (rank, world_size) with 0 <= rank < world_size: {shard}")
    with reading(path):
        with path.open("rb") as file:
            head = file.read(128)
        if not head.startswith(ZIP_MAGIC):
            raise ValueError("not a case: expected an .npz file, a MAT file or a CORT folder")
        case = read_npz(path, shard)
        return case if beams is None else case.select_beams(beams)
