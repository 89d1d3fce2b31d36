"""An aperture, and the limits that a collimator sets on it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from torchsfp.basics.inputs import number, whole_number


@dataclass(frozen=True, eq=False)
class Aperture:
    """One segment of a step-and-shoot beam. Lengths are in mm, in the frame of the case's
    `beamlet_position_mm`, and leaves travel along its first column.

    Attributes:
        beam: The beam's label.
        weight: What it adds to the weight of each beamlet that it leaves open.
        edges: The borders of the leaf pairs, ascending.
        left: For each pair, the tip of its lower leaf.
        right: That of its upper leaf. The two are equal where the pair is closed.

    Examples:
        >>> import numpy as np, torchsfp.radiotherapy as rt
        >>> edges, left, right = np.array([0.0, 10.0]), np.array([-5.0]), np.array([15.0])
        >>> rt.Aperture(0, 1.0, edges, left, right).area_cm2
        2.0
    """

    beam: int | str
    weight: float
    edges: np.ndarray = field(repr=False)
    left: np.ndarray = field(repr=False)
    right: np.ndarray = field(repr=False)

    @property
    def area_cm2(self) -> float:
        return float(np.diff(self.edges) @ (self.right - self.left)) / 100


@dataclass(frozen=True)
class LeafLimits:
    """At most `count` apertures, each of at least `min_weight`, whose open pairs have a gap of
    at least `min_opening_mm`. Without `interdigitation`, no leaf passes its opposite neighbours."""

    count: int
    min_weight: float = 0.0
    min_opening_mm: float = 0.0
    interdigitation: bool = True


def leaf_limits(
    count: int | None, min_weight: float, min_opening_mm: float, interdigitation: bool
) -> LeafLimits | None:
    """The user's arguments, checked. None if no apertures are asked for."""
    weight = number(min_weight, "the least aperture weight", 0, closed=True)
    opening = number(min_opening_mm, "the least opening in mm", 0, closed=True)
    if not np.isfinite(weight + opening):
        raise ValueError("the least aperture weight and the least opening must be finite")
    if count is not None:
        count = whole_number(count, "the number of apertures", least=1)
        return LeafLimits(count, weight, opening, bool(interdigitation))
    if weight or opening or not interdigitation:
        raise ValueError("limits on the leaves need apertures: give their number too")
    return None


def by_beam(apertures: Sequence[Aperture]) -> dict[int | str, list[Aperture]]:
    beams: dict[int | str, list[Aperture]] = {}
    for aperture in apertures:
        beams.setdefault(aperture.beam, []).append(aperture)
    return beams
