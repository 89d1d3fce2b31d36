"""One slice of water under scanned protons, from a toy beam: to learn with, not to cite."""

import numpy as np
import scipy.sparse
import scipy.special

from torchsfp.radiotherapy.case.case import Case

_SIDE, _VOXEL_MM, _RADIUS_MM = 56, 2.5, 68.0
_ANGLES, _SPACING_MM, _SPOT_MM, _PEAK_MM = (310.0, 50.0), 5.0, 4.5, 3.0
_ERRORS = {  # the patient's shift along x and y in mm, and the factor on the depth
    "x+": (3, 0, 1),
    "x-": (-3, 0, 1),
    "y+": (0, 3, 1),
    "y-": (0, -3, 1),
    "short": (0, 0, 1.03),
    "long": (0, 0, 0.97),
}


def proton_case() -> Case:
    y, x = (_VOXEL_MM * (axis.ravel() - (_SIDE - 1) / 2) for axis in np.indices((_SIDE, _SIDE)))
    body, target = np.hypot(x, y) <= _RADIUS_MM, np.hypot(x / 24, (y + 4) / 16) <= 1
    spots = [_spots(*_in_beam(x[target], y[target], angle)) for angle in _ANGLES]

    def matrices(dx: float, dy: float, stopping_power: float) -> dict[str, scipy.sparse.csr_array]:
        doses, lets = [], []
        for angle, (places, ranges) in zip(_ANGLES, spots, strict=True):
            across, depth = (each[:, None] for each in _in_beam(x, y, angle))
            across = across + _in_beam(np.array(dx), np.array(dy), angle)[0] - places
            past = (stopping_power * depth - ranges) / _PEAK_MM
            bragg = scipy.special.ndtr(-past) * (1 + 2 / (1 + abs(past) / 3)) + 2 * np.exp(
                -(past**2) / 2
            )
            dose = body[:, None] * bragg * np.exp(-((across / _SPOT_MM) ** 2) / 2)
            doses.append(dose * (dose > 1e-3))
            lets.append(
                0.8 + 3 / (1 + abs(past.clip(max=0)) / 2) + 9 * scipy.special.expit(past - 1)
            )
        dose = np.hstack(doses)
        parts = {"dose": dose, "let_dose": dose * np.hstack(lets)}
        return {name: scipy.sparse.csr_array(values) for name, values in parts.items()}

    nominal = matrices(0, 0, 1)
    return Case(
        nominal.pop("dose"),
        {"Body": body, "CTV": target, "Brainstem": np.hypot(x, y - 27) <= 10},
        grid_shape=(1, _SIDE, _SIDE),
        voxel_size_mm=_VOXEL_MM,
        beam=np.repeat(range(len(spots)), [len(places) for places, _ in spots]),
        beam_angles={label: (angle, 0.0) for label, angle in enumerate(_ANGLES)},
        fractions=30,
        dose_label="physical dose",
        notes=["The matrices are from a toy model of a proton beam in one slice of water."],
        quantities=nominal,
        scenarios={name: matrices(*error) for name, error in _ERRORS.items()},
    )


def _in_beam(x: np.ndarray, y: np.ndarray, angle: float) -> tuple[np.ndarray, np.ndarray]:
    """The distance from the beam's axis, and the depth in water."""
    sine, cosine = np.sin(np.radians(angle)), np.cos(np.radians(angle))
    across, along = x * cosine + y * sine, y * cosine - x * sine
    return across, along + np.sqrt((_RADIUS_MM**2 - across**2).clip(0))


def _spots(across: np.ndarray, depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places and ranges of a lattice, as far as it lies near these points of the target."""
    places, ranges = (a.ravel() for a in np.mgrid[-60:61:_SPACING_MM, 0:140:_PEAK_MM])
    gaps = np.hypot(places[:, None] - across, ranges[:, None] - depth).min(1)
    return places[gaps <= 7], ranges[gaps <= 7]
