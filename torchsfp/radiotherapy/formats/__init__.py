"""Read and write cases, goals and beamlet weights."""

from torchsfp.radiotherapy.formats.cases import load_case
from torchsfp.radiotherapy.formats.npz import save_case

__all__ = ["load_case", "save_case"]
