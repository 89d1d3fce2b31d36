"""Which beam each column of a matRad matrix belongs to, and where its beamlet lies."""

from typing import Any

import numpy as np

from torchsfp.radiotherapy.case.compact import check_indices
from torchsfp.radiotherapy.formats.mat.values import (
    Struct,
    elements,
    field,
    integers,
    number,
    numbers,
)


def read_beams(dij: Struct, stf: Any, width: int, first: int, notes: list[str]) -> dict[str, Any]:
    """`Case`'s arguments about beams, labelled from 1. The file numbers them from `first`."""
    if field(dij, "beamNum") is None:
        return {}
    beam = _per_column(dij, "beamNum", width) - first
    details: dict[str, Any] = {"beam": beam + 1}
    if beams := elements(stf):
        try:
            check_indices(beam, len(beams), "the beam numbers")
            ray = _per_column(dij, "rayNum", width) - first
            details["beamlet_position_mm"] = _positions(beams, beam, ray)
            details["beam_angles"] = {i: _angles(each) for i, each in enumerate(beams, start=1)}
        except ValueError as error:  # the dose does not depend on these
            notes.append(f"The beam geometry is left out, since stf does not fit dij: {error}.")
    return details


def _per_column(dij: Struct, name: str, width: int) -> np.ndarray:
    values = integers(field(dij, name), f"dij.{name}")
    if len(values) != width:
        raise ValueError(f"dij.{name} has {len(values)} entries for {width} columns")
    return values


def _angles(beam: Any) -> tuple[float, ...]:
    return tuple(number(field(beam, name), name) for name in ("gantryAngle", "couchAngle"))


def _positions(beams: list[Any], beam: np.ndarray, ray: np.ndarray) -> np.ndarray:
    positions = np.empty((len(beam), 2))
    for index, stored in enumerate(beams):
        rays = [
            numbers(field(r, "rayPos_bev"), "rayPos_bev") for r in elements(field(stored, "ray"))
        ]
        if any(len(position) != 3 or not np.isfinite(position).all() for position in rays):
            raise ValueError("rayPos_bev must be three finite numbers")
        columns = beam == index
        check_indices(ray[columns], len(rays), "the ray numbers")
        positions[columns] = np.reshape(rays, (-1, 3))[ray[columns]][:, [0, 2]]
    return positions
