"""Read and write cases, goals and beamlet weights."""

from torchsfp.radiotherapy.formats.cases import load_case
from torchsfp.radiotherapy.formats.goal_files import load_goals
from torchsfp.radiotherapy.formats.npz import save_case
from torchsfp.radiotherapy.formats.text import spreadsheet_text
from torchsfp.radiotherapy.formats.weights import load_weights, save_weights

__all__ = [
    "load_case",
    "load_goals",
    "load_weights",
    "save_case",
    "save_weights",
    "spreadsheet_text",
]
