"""Read and write cases, goals, beamlet weights and doses."""

from torchsfp.radiotherapy.formats.cases import load_case
from torchsfp.radiotherapy.formats.doses import load_dose
from torchsfp.radiotherapy.formats.goal_files import load_goals
from torchsfp.radiotherapy.formats.npz import save_case
from torchsfp.radiotherapy.formats.text import spreadsheet_text
from torchsfp.radiotherapy.formats.weights import load_weights, save_weights

__all__ = [
    "load_case",
    "load_dose",
    "load_goals",
    "load_weights",
    "save_case",
    "save_weights",
    "spreadsheet_text",
]
