"""What the papers' planning experiments take from a case: its structures, and smaller matrices."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from torchsfp.radiotherapy import Case

OPENKBP_TARGETS = {"PTV70": 70.0, "PTV63": 63.0, "PTV56": 56.0}


class Roles(NamedTuple):
    targets: dict[str, float]
    """Each one's prescription in Gy, highest first."""
    cord: str
    parotids: list[str]


def roles(case: Case) -> Roles:
    """The structures of an OpenKBP patient, or those that stand in for them in TG-119."""
    names = case.structures.keys()
    if names >= {"OuterTarget", "Core", "BODY"}:
        return Roles({"OuterTarget": 50.0}, "Core", [])
    if names >= {"PTV70", "SpinalCord", "BODY"}:
        targets = {name: dose for name, dose in OPENKBP_TARGETS.items() if name in names}
        return Roles(targets, "SpinalCord", sorted(names & {"LeftParotid", "RightParotid"}))
    raise SystemExit(
        "the case must be TG-119, or an OpenKBP patient with PTV70, SpinalCord and BODY; "
        f"it has {', '.join(names)}"
    )


def evenly(voxels: np.ndarray, most: int) -> np.ndarray:
    """At most so many of the voxels, evenly spaced in the grid's order."""
    return voxels[np.linspace(0, len(voxels) - 1, min(most, len(voxels))).round().astype(int)]


def beamlet_groups(case: Case, side: int) -> scipy.sparse.csr_array:
    """A matrix from the weights of squares of `side` x `side` beamlets to the beamlets' own."""
    if case.beam is None or case.beamlet_position_mm is None:
        raise SystemExit("the case must give each beamlet's beam and position")
    places = [np.unique(p.round(3), return_inverse=True)[1] for p in case.beamlet_position_mm.T]
    beams = np.unique(case.beam, return_inverse=True)[1]
    squares = np.column_stack([beams, places[0] // side, places[1] // side])
    group = np.unique(squares, axis=0, return_inverse=True)[1].ravel()
    return scipy.sparse.csr_array((np.ones(len(group), "float32"), (np.arange(len(group)), group)))


def dose_rows(case: Case, voxels: np.ndarray) -> scipy.sparse.csr_array:
    return case.influence[case.locate(voxels)]
