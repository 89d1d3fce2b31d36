"""Apertures for a given fluence, without regard to the dose."""

import numpy as np

from torchsfp.radiotherapy.delivery.collimator import Collimator, Segments
from torchsfp.radiotherapy.delivery.search import Hinge, Merit, Search, packed
from torchsfp.radiotherapy.delivery.tiles import HEIGHT, Tiles

_SETTLING_ROUNDS = 8


def sequenced(collimator: Collimator, fluence: np.ndarray) -> Segments:
    """Those whose own fluence is near to it, by least squares."""
    size, unit, beams = len(fluence), fluence.max() or 1.0, len(collimator.gaps)
    tiles = Tiles(size)
    for first in range(0, size, HEIGHT):
        tiles.append(np.eye(min(HEIGHT, size - first), size, first, np.float32) / unit)
    zeros = np.zeros(tiles.height)
    hinges = [Hinge(np.arange(size), upper, fluence / unit, 1.0) for upper in (False, True)]
    merit = Merit(tiles, zeros, packed(hinges, zeros, 0.0), np.zeros(size))
    search = Search(collimator, collimator.closed(np.zeros(0, np.int64)), tiles)
    for _ in range(min(collimator.limits.count, size) // beams + _SETTLING_ROUNDS):
        search.add(merit, beams)
        for _ in range(2):
            search.weigh(merit)
            search.move_leaves(merit)
    return search.segments
