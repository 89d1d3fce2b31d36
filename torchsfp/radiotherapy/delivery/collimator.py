"""Leaves over a case's beamlets, with their tips counted in whole beamlets."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from torchsfp.radiotherapy.case.case import Case
from torchsfp.radiotherapy.case.fluence import fluence_layout
from torchsfp.radiotherapy.delivery.apertures import Aperture, LeafLimits


@dataclass
class Segments:
    """Pair `i` of segment `k` leaves open the cells `tips[k, i, 0]:tips[k, i, 1]`."""

    beams: np.ndarray
    tips: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.beams)

    def chosen(self, index: np.ndarray) -> Self:
        return type(self)(self.beams[index], self.tips[index], self.weights[index])

    def copy(self) -> Self:
        return self.chosen(np.arange(len(self)))

    def joined(self, other: Self) -> Self:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*map(np.concatenate, pairs))


class Collimator:
    """One leaf pair for each row of beamlets.

    Attributes:
        beamlets: By beam, pair and cell, the matrix's column, or -1 where it has none.
        gaps: For each beam, the fewest cells that an open pair spans.
    """

    def __init__(self, case: Case, limits: LeafLimits) -> None:
        if case.beamlet_position_mm is None:
            raise ValueError("apertures need each beamlet's position, which the case does not give")
        layout = fluence_layout(case)
        is_layered = layout is not None and int(layout.mask.sum()) < len(layout.cells)
        if is_layered or has_ions(case):
            raise ValueError(
                "apertures shape photon beams, but the case has protons or other ions, whose spots "
                "are scanned" + " (several columns share one place in a beam)" * is_layered
            )
        if layout is None:
            raise ValueError(
                "apertures need each beam's beamlet positions on a rectangular lattice"
            )
        self.layout, self.limits, self.size = layout, limits, case.shape[1]
        self.beamlets = np.full(layout.shape, -1)
        self.beamlets.flat[layout.cells] = np.arange(self.size)
        self.counts = np.array([np.argwhere(cells).max(0)[::-1] + 1 for cells in layout.mask])
        # A single row or column has no spacing of its own, so it borrows the largest.
        self.sizes_mm = np.where(self.counts > 1, layout.spacings_mm, layout.spacings_mm.max())
        self.gaps = np.ceil(limits.min_opening_mm / self.sizes_mm[:, 0] - 1e-6).clip(1, 1e6)
        self.gaps = self.gaps.astype(np.int64)
        if not any(map(_has_stretch, layout.mask, self.gaps)):
            raise ValueError(
                f"no row of beamlets is as long as the least opening, {limits.min_opening_mm:g} mm"
            )

    def closed(self, beams: np.ndarray) -> Segments:
        tips = np.zeros((len(beams), self.layout.shape[1], 2), np.int64)
        return Segments(beams, tips, np.zeros(len(beams)))

    def openings(self, segments: Segments) -> tuple[np.ndarray, np.ndarray]:
        """The segment and the beamlet of each open cell."""
        cells, tips = np.arange(self.layout.shape[2]), segments.tips
        segment, pair, cell = np.nonzero((tips[..., :1] <= cells) & (cells < tips[..., 1:]))
        return segment, self.beamlets[segments.beams[segment], pair, cell]

    def fluence(self, segments: Segments) -> np.ndarray:
        segment, beamlet = self.openings(segments)
        return np.bincount(beamlet, segments.weights[segment], self.size).astype(np.float64)

    def in_order(self, segments: Segments) -> Segments:
        """By beam, and the heaviest first."""
        return segments.chosen(np.lexsort((-segments.weights, segments.beams)))

    def apertures(self, segments: Segments) -> tuple[Aperture, ...]:
        apertures = []
        for beam, tips, weight in zip(segments.beams, segments.tips, segments.weights, strict=True):
            size, (cells, pairs) = self.sizes_mm[beam], self.counts[beam]
            corner = self.layout.origins_mm[beam] - size / 2
            left, right = corner[0] + size[0] * tips[:pairs].T.clip(0, cells)
            edges = corner[1] + size[1] * np.arange(pairs + 1)
            apertures.append(Aperture(self.layout.beams[beam], float(weight), edges, left, right))
        return tuple(apertures)


def has_ions(case: Case) -> bool:
    setup = None if case.anatomy is None else case.anatomy.setup
    is_weighted = case.rbe != 1 or "RBE" in case.dose_label or "let_dose" in case.quantity_names
    return is_weighted or (setup is not None and setup.is_protons)


def _has_stretch(mask: np.ndarray, length: int) -> bool:
    if length > mask.shape[1]:
        return False
    return bool(np.lib.stride_tricks.sliding_window_view(mask, length, 1).all(-1).any())
